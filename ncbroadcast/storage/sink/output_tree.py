"""Reaches a manifest's entries under the output folder without ever following a symlink."""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from ncbroadcast.platform.filesystems import is_immutable
from ncbroadcast.storage.descriptors import closing
from ncbroadcast.storage.format.manifest import PERMISSIONS, TOP, Manifest
from ncbroadcast.storage.holes import CHUNK_BYTES
from ncbroadcast.storage.sink.node import Node
from ncbroadcast.storage.volumes import Volume

FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_READ_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY


class OutputTree:
    """Opens entries by descriptor, a name at a time. The folders of the last walk stay open for the next.

    An earlier transfer may have left modes that shut us out, such as a read-only folder's. We then grant
    ourselves access, and restore the mode later. A dry run does not.
    """

    def __init__(self, root: int, manifest: Manifest, *, overwrite: bool) -> None:
        self._entries = manifest.entries
        self._devices = manifest.devices
        self._dry_run = manifest.options.dry_run
        self._overwrite = overwrite
        self._open = {TOP: root}
        self._original_modes: dict[int, int] = {}  # of the folders that we have granted ourselves access to

    def folder(self, index: int) -> int:
        if index not in self._open:
            entry = self._entries[index]
            parent = self.folder(entry.parent)
            self._close_below(entry.parent)
            if not os.access(entry.name, os.R_OK | os.X_OK, dir_fd=parent):
                self._grant_access(index)
            self._open[index] = os.open(entry.name, FOLDER_FLAGS, dir_fd=parent)
        return self._open[index]

    def existing(self, index: int) -> os.stat_result | None:
        """Whatever has the entry's name now."""
        entry = self._entries[index]
        try:
            folder = self._open.get(entry.parent) or self.folder(entry.parent)
            return os.stat(entry.name, dir_fd=folder, follow_symlinks=False)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                return None
            raise

    def require_existing(self, index: int) -> os.stat_result:
        """What has the entry's name, which must be of the entry's kind."""
        found = self.existing(index)
        if not found or stat.S_IFMT(found.st_mode) != stat.S_IFMT(self._entries[index].mode):
            raise OSError("it was changed here during the transfer")
        return found

    def is_same_node(self, index: int, found: os.stat_result) -> bool:
        """For a symlink or a special file, where `found` is of the same kind."""
        entry = self._entries[index]
        if entry.target:
            return os.readlink(entry.name, dir_fd=self.folder(entry.parent)) == entry.target
        return found.st_rdev == self._devices.get(index, found.st_rdev)

    def xattr(self, index: int, name: bytes) -> bytes:
        """Of what has the entry's name, or of the output folder. Empty if there is none."""
        with suppress(OSError):
            if index == TOP:
                return Node(self.folder(TOP)).xattr(name)
            entry = self._entries[index]
            return Node(self.folder(entry.parent), entry.name).xattr(name)
        return b""

    def is_empty_folder(self, index: int) -> bool:
        """And so one that can be removed, which a mount point cannot."""
        entry = self._entries[index]
        with suppress(OSError):
            parent = self.folder(entry.parent)
            with closing(os.open(entry.name, FOLDER_FLAGS, dir_fd=parent)) as folder:
                return not os.listdir(folder) and Volume.of(folder) == Volume.of(parent)
        return False

    def is_readable(self, index: int) -> bool:
        with suppress(OSError), self.opened(index):
            return True
        return False

    def read(self, index: int, offset: int, length: int) -> bytes:
        """It does not ask whether the name is still a file's: the caller checks the bytes."""
        entry = self._entries[index]
        folder = self._open.get(entry.parent) or self.folder(entry.parent)
        try:
            descriptor = os.open(entry.name, _READ_FLAGS, dir_fd=folder)
        except PermissionError:
            with self.opened(index) as descriptor:
                return os.pread(descriptor, length, offset)
        try:
            return os.pread(descriptor, length, offset)
        finally:
            os.close(descriptor)

    def has_bytes(self, index: int, other: int, heartbeat: Callable[[], None]) -> bool:
        """Whether an existing file equals one that has just been opened."""
        with self.opened(index) as descriptor:
            while (chunk := os.read(other, CHUNK_BYTES)) == os.read(descriptor, CHUNK_BYTES):
                if not chunk:
                    return True
                heartbeat()
        return False

    @contextmanager
    def node(self, index: int, found: os.stat_result) -> Iterator[Node]:
        """A file or a folder is opened if it can be, so that nothing can take its name meanwhile."""
        entry = self._entries[index]
        folder = self.folder(entry.parent)
        descriptor = None
        if stat.S_ISREG(found.st_mode) or stat.S_ISDIR(found.st_mode):
            with suppress(PermissionError):
                descriptor = os.open(entry.name, _READ_FLAGS, dir_fd=folder)
        if descriptor is None:
            yield Node(folder, entry.name)
        else:
            with closing(descriptor):
                yield Node(descriptor)

    def opened(self, index: int) -> AbstractContextManager[int]:
        """Opens an existing file for reading, even one of ours whose mode forbids that."""
        entry = self._entries[index]
        try:
            return open_regular(entry.name, os.O_RDONLY, self.folder(entry.parent))
        except PermissionError:
            status = self.existing(index)
            if self._dry_run or not (status and status.st_nlink == 1 and self.may_chmod(index, status)):
                raise
            self._chmod(index, status.st_mode | stat.S_IRUSR)
            try:
                return open_regular(entry.name, os.O_RDONLY, self.folder(entry.parent))
            finally:
                self._chmod(index, status.st_mode)

    def may_chmod(self, index: int, status: os.stat_result) -> bool:
        """Whether its mode is ours to set: it is the one that we would give it, or we may overwrite."""
        mode = self._entries[index].mode
        ours = status.st_uid == os.geteuid() and stat.S_IFMT(status.st_mode) == stat.S_IFMT(mode)
        return ours and (self._overwrite or status.st_mode & PERMISSIONS == mode & PERMISSIONS)

    def make_writable(self, index: int) -> None:
        """Unlocks a folder until `restore_modes`, if that is needed and allowed."""
        if not os.access(".", os.W_OK, dir_fd=self.folder(index)):
            self._grant_access(index)

    def original_mode(self, index: int, found: os.stat_result) -> int:
        """A folder's mode, as it would be had we not unlocked it."""
        return self._original_modes.get(index, found.st_mode)

    def keep_mode(self, index: int) -> None:
        """The caller has set this folder's final mode, so the old one must not be restored."""
        self._original_modes.pop(index, None)

    def restore_modes(self) -> None:
        # Restore the deepest first. Reaching one may need access to its parents again, which then follow.
        while self._original_modes:
            for index in sorted(self._original_modes, reverse=True):
                with suppress(OSError):
                    self._chmod(index, self._original_modes.pop(index))
        self.close_folders()

    def close_folders(self) -> None:
        self._close_below(TOP)

    def _grant_access(self, index: int) -> None:
        status = None if index == TOP or self._dry_run else self.existing(index)
        if status and status.st_mode & stat.S_IRWXU != stat.S_IRWXU and self.may_chmod(index, status):
            self._chmod(index, status.st_mode | stat.S_IRWXU)
            self._original_modes.setdefault(index, status.st_mode)

    def _close_below(self, index: int) -> None:
        while (deepest := next(reversed(self._open))) != index:
            os.close(self._open.pop(deepest))

    def _chmod(self, index: int, mode: int) -> None:
        entry = self._entries[index]
        Node(self.folder(entry.parent), entry.name).chmod(stat.S_IMODE(mode))


def write_error(folder: int) -> int:
    """The error that making or removing a name in a folder would give, or 0."""
    if os.access(".", os.W_OK | os.X_OK, dir_fd=folder):
        return 0
    return errno.EROFS if os.fstatvfs(folder).f_flag & os.ST_RDONLY else errno.EACCES


def is_removal_forbidden(folder: int, name: bytes) -> bool:
    """Whether a sticky folder, or a flag of chattr, would keep us from removing or replacing a name."""
    status, user = os.fstat(folder), os.geteuid()
    if status.st_mode & stat.S_ISVTX and user not in (0, status.st_uid, Node(folder, name).status().st_uid):
        return True
    return is_immutable(folder, name) or is_immutable(folder, b".")


def open_descriptor(name: bytes, flags: int, folder: int) -> int:
    descriptor = os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600, dir_fd=folder)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise OSError("it is not an ordinary file")
    return descriptor


def open_regular(name: bytes, flags: int, folder: int) -> AbstractContextManager[int]:
    return closing(open_descriptor(name, flags, folder))
