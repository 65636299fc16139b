"""Reaches a manifest's entries under the output folder without ever following a symlink."""

import errno
import os
import stat
from contextlib import AbstractContextManager, suppress

from ncbroadcast.storage.descriptors import closing
from ncbroadcast.storage.format.manifest import PERMISSIONS, TOP, Manifest

FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_ENTER = stat.S_IRUSR | stat.S_IXUSR


class OutputTree:
    """Opens entries by descriptor, a name at a time. The folders of the last walk stay open for the next.

    An earlier transfer may have left modes that shut us out, such as a read-only folder's. We then grant
    ourselves access, and restore the mode on closing.
    """

    def __init__(self, root: int, manifest: Manifest, *, overwrite: bool) -> None:
        self._entries = manifest.entries
        self._overwrite = overwrite
        self._open = {TOP: root}
        self._original_modes: dict[int, int] = {}  # of the folders that we have granted ourselves access to

    def folder(self, index: int) -> int:
        if index not in self._open:
            entry = self._entries[index]
            parent = self.folder(entry.parent)
            self._close_below(entry.parent)
            if os.stat(entry.name, dir_fd=parent, follow_symlinks=False).st_mode & _ENTER != _ENTER:
                self.grant_access(index)
            self._open[index] = os.open(entry.name, FOLDER_FLAGS, dir_fd=parent)
        return self._open[index]

    def existing(self, index: int) -> os.stat_result | None:
        """Whatever has the entry's name now."""
        entry = self._entries[index]
        try:
            return os.stat(entry.name, dir_fd=self.folder(entry.parent), follow_symlinks=False)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                return None
            raise

    def is_same_symlink(self, index: int) -> bool:
        entry = self._entries[index]
        return os.readlink(entry.name, dir_fd=self.folder(entry.parent)) == entry.target

    def opened(self, index: int) -> AbstractContextManager[int]:
        """Opens an existing file for reading, even one of ours whose mode forbids that."""
        entry = self._entries[index]
        try:
            return open_regular(entry.name, os.O_RDONLY, self.folder(entry.parent))
        except PermissionError:
            status = self.existing(index)
            if not (status and status.st_nlink == 1 and self.may_chmod(index, status)):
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

    def grant_access(self, index: int) -> bool:
        """Gives us full access to a folder until `close`, and says whether that changed anything."""
        status = None if index == TOP else self.existing(index)
        if not status or status.st_mode & stat.S_IRWXU == stat.S_IRWXU or not self.may_chmod(index, status):
            return False
        self._chmod(index, status.st_mode | stat.S_IRWXU)
        self._original_modes.setdefault(index, status.st_mode)
        return True

    def keep_mode(self, index: int) -> None:
        """The caller is setting this folder's final mode, so `close` must not restore the old one."""
        self._original_modes.pop(index, None)

    def close(self) -> None:
        # Restore the deepest first. Reaching one may need access to its parents again, which then follow.
        while self._original_modes:
            for index in sorted(self._original_modes, reverse=True):
                with suppress(OSError):
                    self._chmod(index, self._original_modes.pop(index))
        self._close_below(TOP)

    def _close_below(self, index: int) -> None:
        while (deepest := next(reversed(self._open))) != index:
            os.close(self._open.pop(deepest))

    def _chmod(self, index: int, mode: int) -> None:
        entry = self._entries[index]
        try:
            os.chmod(entry.name, stat.S_IMODE(mode), dir_fd=self.folder(entry.parent), follow_symlinks=False)
        except (NotImplementedError, ValueError):  # it is a symlink by now, or the system cannot tell
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES)) from None


def open_descriptor(name: bytes, flags: int, folder: int) -> int:
    descriptor = os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600, dir_fd=folder)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise OSError("it is not an ordinary file")
    return descriptor


def open_regular(name: bytes, flags: int, folder: int) -> AbstractContextManager[int]:
    return closing(open_descriptor(name, flags, folder))
