"""Finds the names that a file system refuses, or takes for the same, by asking it. Inodes prove nothing."""

import errno
import os
import shutil
import string
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ncbroadcast.storage.format.manifest import Entry
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.omissions import Cause
from ncbroadcast.storage.sink.tree import FOLDER_FLAGS, Tree, open_regular

_PORTABLE = frozenset(string.ascii_letters + string.digits + "._-")
_PORTABLE_LENGTH = 100
_PORTABLE_SIZE = (1 << 31) - 1
_REFUSALS = (errno.EINVAL, errno.EILSEQ, errno.ENOENT, errno.ENAMETOOLONG, errno.EPERM, errno.EACCES)
_NO_SYMLINKS = (errno.EPERM, errno.ENOSYS, errno.ENOTSUP, errno.EACCES, errno.EINVAL, errno.EIO)
_REHEARSAL = "rehearsal"
_REMEMBERED_LISTINGS = 128


def folded(name: bytes) -> bytes:
    """The same for names that some file system takes for one: by case, accents' encoding or a last dot."""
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
        self._longest, self._largest = _PORTABLE_LENGTH, _PORTABLE_SIZE
        self._symlinks: bool | None = None
        self._hard_links: bool | None = None

    def objection(self, entry: Entry, lookalikes: list[bytes]) -> Cause | None:
        if entry.target and not self._takes_symlinks():
            return omissions.NO_SYMLINKS
        characters = set(os.fsdecode(entry.name))
        proven = characters <= self._characters and len(entry.name) <= self._longest
        if proven and entry.size <= self._largest and not lookalikes and entry.name[-1] not in b". ":
            return None
        with self._scratch() as folder:
            for name in lookalikes:
                _try_to_create(name, 0, folder)
            if cause := _try_to_create(entry.name, entry.size, folder):
                return cause
        self._characters |= characters
        self._longest, self._largest = max(self._longest, len(entry.name)), max(self._largest, entry.size)
        return None

    def _takes_symlinks(self) -> bool:
        if self._symlinks is None:
            with self._scratch() as folder:
                try:
                    os.symlink("target", "link", dir_fd=folder)
                    self._symlinks = True
                except OSError as error:
                    if error.errno not in _NO_SYMLINKS:
                        raise
                    self._symlinks = False
        return self._symlinks

    def takes_hard_links(self) -> bool:
        if self._hard_links is None:
            with self._scratch() as folder:
                _try_to_create(b"file", 0, folder)
                try:
                    os.link("file", "link", src_dir_fd=folder, dst_dir_fd=folder)
                    self._hard_links = True
                except OSError:
                    self._hard_links = False
        return self._hard_links

    @contextmanager
    def _scratch(self) -> Iterator[int]:
        shutil.rmtree(_REHEARSAL, ignore_errors=True, dir_fd=self._staging)  # a crash may have left it
        os.mkdir(_REHEARSAL, 0o700, dir_fd=self._staging)
        folder = os.open(_REHEARSAL, FOLDER_FLAGS, dir_fd=self._staging)
        try:
            yield folder
        finally:
            os.close(folder)
            shutil.rmtree(_REHEARSAL, ignore_errors=True, dir_fd=self._staging)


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


class Listings:
    """The last word on collisions, as names are placed: rules can differ by folder, or be unknown to us."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._names: dict[int, set[bytes]] = {}

    def is_anothers(self, entry: Entry, placed_lookalikes: list[bytes]) -> bool:
        """Whether what answers to an entry's name is really some other entry."""
        needed = {entry.name, *placed_lookalikes}
        if not placed_lookalikes and entry.name in self._names.get(entry.parent, ()):
            return False
        if len(self._names) >= _REMEMBERED_LISTINGS:
            self._names.clear()
        listed = self._names[entry.parent] = set(
            map(os.fsencode, os.listdir(self._tree.folder(entry.parent)))
        )
        if needed <= listed:
            return False
        # Alone of its kind, it may be there from before in another spelling.
        return bool(placed_lookalikes) or folded(entry.name) not in map(folded, listed)
