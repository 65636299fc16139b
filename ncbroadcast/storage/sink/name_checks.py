"""Finds the names that a file system refuses, or takes for the same, by trying them on it."""

import errno
import os
import shutil
import string
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property

from ncbroadcast.storage.format.manifest import Entry
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.omissions import Cause
from ncbroadcast.storage.sink.output_tree import FOLDER_FLAGS, OutputTree, open_regular

_PORTABLE = frozenset(string.ascii_letters + string.digits + "._-")
_PORTABLE_LENGTH = 100
_PORTABLE_SIZE = (1 << 31) - 1
_REFUSALS = (errno.EINVAL, errno.EILSEQ, errno.ENOENT, errno.ENAMETOOLONG, errno.EPERM, errno.EACCES)
_NO_SYMLINKS = (errno.EPERM, errno.ENOSYS, errno.ENOTSUP, errno.EACCES, errno.EINVAL, errno.EIO)
_SCRATCH = "probe"
_REMEMBERED_LISTINGS = 128


def folded(name: bytes) -> bytes:
    """Equal for names that some file system confuses: by case, Unicode form, or a trailing dot or space."""
    if name.isascii():
        return name.lower().rstrip(b". ")
    text = unicodedata.normalize("NFKD", os.fsdecode(name)).upper().casefold()
    return text.encode(errors="surrogatepass").rstrip(b". ")


def find_lookalikes(entries: Sequence[Entry]) -> dict[int, list[int]]:
    """For each entry that has any, the earlier ones in its folder whose names fold alike."""
    counts = Counter(hash((entry.parent, folded(entry.name))) for entry in entries)
    if len(counts) == len(entries):
        return {}
    groups: dict[tuple[int, bytes], list[int]] = {}
    lookalikes = {}
    for index, entry in enumerate(entries):
        key = entry.parent, folded(entry.name)
        if counts[hash(key)] > 1:
            group = groups.setdefault(key, [])
            if group:
                lookalikes[index] = group[:8]  # bounds the work, whatever a manifest holds
            group.append(index)
    return lookalikes


class FilesystemProbe:
    """Tries out entries in a scratch folder, before any data is sent. What has worked is not tried again."""

    def __init__(self, staging: int) -> None:
        self._staging = staging
        self._characters = set(_PORTABLE)
        self._longest = _PORTABLE_LENGTH
        self._largest = _PORTABLE_SIZE

    def check(self, entry: Entry, lookalikes: list[bytes]) -> Cause | None:
        if entry.target and not self._takes_symlinks:
            return omissions.NO_SYMLINKS
        characters = set(os.fsdecode(entry.name))
        known_good = characters <= self._characters and len(entry.name) <= self._longest
        if known_good and entry.size <= self._largest and not lookalikes and entry.name[-1] not in b". ":
            return None
        with self._scratch() as folder:
            for name in lookalikes:
                _try_to_create(name, 0, folder)
            if cause := _try_to_create(entry.name, entry.size, folder):
                return cause
        self._characters |= characters
        self._longest = max(self._longest, len(entry.name))
        self._largest = max(self._largest, entry.size)
        return None

    @cached_property
    def _takes_symlinks(self) -> bool:
        with self._scratch() as folder:
            try:
                os.symlink("target", "link", dir_fd=folder)
            except OSError as error:
                if error.errno not in _NO_SYMLINKS:
                    raise
                return False
        return True

    @cached_property
    def takes_hard_links(self) -> bool:
        with self._scratch() as folder:
            _try_to_create(b"file", 0, folder)
            with suppress(OSError):
                os.link("file", "link", src_dir_fd=folder, dst_dir_fd=folder)
                return True
        return False

    @contextmanager
    def _scratch(self) -> Iterator[int]:
        shutil.rmtree(_SCRATCH, ignore_errors=True, dir_fd=self._staging)  # a crash may have left it
        os.mkdir(_SCRATCH, 0o700, dir_fd=self._staging)
        folder = os.open(_SCRATCH, FOLDER_FLAGS, dir_fd=self._staging)
        try:
            yield folder
        finally:
            os.close(folder)
            shutil.rmtree(_SCRATCH, ignore_errors=True, dir_fd=self._staging)


def _try_to_create(name: bytes, size: int, folder: int) -> Cause | None:
    try:
        with open_regular(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, folder) as descriptor:
            try:
                os.lseek(descriptor, size, os.SEEK_SET)  # fails past the largest file, and takes no space
            except (OSError, OverflowError):
                return omissions.TOO_LARGE
    except FileExistsError:
        return omissions.COLLIDES
    except OSError as error:
        if error.errno not in _REFUSALS:
            raise
        return omissions.BAD_NAME
    return None


class CollisionCheck:
    """Checks for collisions again as names are placed: rules can differ by folder, or be unknown to us."""

    def __init__(self, tree: OutputTree) -> None:
        self._tree = tree
        self._names: dict[int, set[bytes]] = {}

    def collides(self, entry: Entry, placed_lookalikes: list[bytes]) -> bool:
        """Whether the file found under an entry's name is really another entry, by the folder's listing."""
        needed = {entry.name, *placed_lookalikes}
        if not placed_lookalikes and entry.name in self._names.get(entry.parent, ()):
            return False
        if len(self._names) >= _REMEMBERED_LISTINGS:
            self._names.clear()
        names = os.listdir(self._tree.folder(entry.parent))
        listed = self._names[entry.parent] = set(map(os.fsencode, names))
        if needed <= listed:
            return False
        # With no lookalike in this transfer, it may be an older copy under another spelling, which is fine.
        return bool(placed_lookalikes) or folded(entry.name) not in map(folded, listed)
