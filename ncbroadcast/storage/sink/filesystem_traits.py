"""What a file system can hold: which names, sizes, links and modes."""

import errno
import os
import shutil
import stat
import string
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property

from ncbroadcast.platform.filesystems import type_of
from ncbroadcast.storage.format.manifest import Entry
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.omissions import Cause
from ncbroadcast.storage.sink.output_tree import FOLDER_FLAGS, open_regular
from ncbroadcast.storage.volumes import Volume

_FAT = {"vfat", "msdos", "exfat"}
_LIKE_FAT = {*_FAT, "fuseblk"}  # exFAT or NTFS, through FUSE
_PORTABLE = (string.ascii_letters + string.digits + "._-").encode()
_PORTABLE_LENGTH = 100
_PORTABLE_SIZE = (1 << 31) - 1
_REFUSALS = (*omissions.NAME_ERRORS, errno.ENOENT, errno.EPERM, errno.EACCES)
_NO_SYMLINKS = (errno.EPERM, errno.ENOSYS, errno.ENOTSUP, errno.EACCES, errno.EINVAL, errno.EIO)
_SCRATCH = "probe"


class FilesystemTraits:
    """What the file system's type alone tells. It writes nothing, so it serves a dry run."""

    def __init__(self, volume: Volume) -> None:
        self._type = type_of(volume.mount)

    def check(self, entry: Entry, lookalikes: Sequence[bytes]) -> Cause | None:
        """Why an entry cannot be made beside these names, if it cannot."""
        if entry.target and self._type in _FAT:
            return omissions.NO_SYMLINKS
        if self._type in _FAT and entry.name.lower() in map(bytes.lower, lookalikes):
            return omissions.COLLIDES
        return None

    def takes_hard_links(self) -> bool:
        return self._type not in _LIKE_FAT

    def keeps_modes(self) -> bool:
        return self._type not in _LIKE_FAT


class FilesystemProbe(FilesystemTraits):
    """Tries out entries in a scratch folder, before any data is sent. What has worked is not tried again."""

    def __init__(self, volume: Volume, staging: int) -> None:
        super().__init__(volume)
        self._staging = staging
        self._characters = set(_PORTABLE.decode())
        self._longest = _PORTABLE_LENGTH
        self._largest = _PORTABLE_SIZE
        self._tells_case_apart = False

    def check(self, entry: Entry, lookalikes: Sequence[bytes]) -> Cause | None:
        name = entry.name
        if entry.target and not self._takes_symlinks:
            return omissions.NO_SYMLINKS
        is_known = not name.translate(None, _PORTABLE) or self._characters.issuperset(os.fsdecode(name))
        fits = len(name) <= self._longest and entry.size <= self._largest and name[-1] not in b". "
        by_case = bool(lookalikes) and all(each.lower() == name.lower() for each in lookalikes)
        if is_known and fits and (not lookalikes or (by_case and self._tells_case_apart)):
            return None
        with self._scratch() as folder:
            made = [_try_to_create(each, 0, folder) is None for each in lookalikes]
            if cause := _try_to_create(name, entry.size, folder):
                return cause
        self._characters.update(os.fsdecode(name))
        self._longest = max(self._longest, len(name))
        self._largest = max(self._largest, entry.size)
        self._tells_case_apart |= by_case and any(made)
        return None

    def takes_hard_links(self) -> bool:
        return self._takes_hard_links

    def keeps_modes(self) -> bool:
        return self._keeps_modes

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
    def _takes_hard_links(self) -> bool:
        with self._scratch() as folder:
            _try_to_create(b"file", 0, folder)
            with suppress(OSError):
                os.link("file", "link", src_dir_fd=folder, dst_dir_fd=folder)
                return True
        return False

    @cached_property
    def _keeps_modes(self) -> bool:
        unusual = 0o614
        with self._scratch() as folder, suppress(OSError):
            _try_to_create(b"file", 0, folder)
            os.chmod("file", unusual, dir_fd=folder)
            return stat.S_IMODE(os.stat("file", dir_fd=folder).st_mode) == unusual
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
