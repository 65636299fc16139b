"""Lists and reads the files that are already inside the top-level entries of a transfer."""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from ncbroadcast import limits
from ncbroadcast.storage.descriptors import closing
from ncbroadcast.storage.format.manifest import RESERVED_PREFIX, TOP, Manifest
from ncbroadcast.storage.sink.output_tree import FOLDER_FLAGS, open_descriptor
from ncbroadcast.storage.volumes import Volume

# A name and its folder's path, so that paths which end alike sort together. The output folder's is empty.
ReversedPath = tuple[()] | tuple[bytes, "ReversedPath"]


class OldFile(NamedTuple):
    size: int
    mtime_ns: int
    path: ReversedPath
    inode: int


class OldTree:
    """Follows no symlink, enters no mount, opens only ordinary files, and changes nothing, not even a mode.

    What it cannot read is taken not to be there. The file read last stays open, and so does its folder.
    """

    def __init__(self, out: int, manifest: Manifest, heartbeat: Callable[[], None]) -> None:
        self._out = out
        self._manifest = manifest
        self._heartbeat = heartbeat
        self._folder: tuple[ReversedPath, int] | None = None
        self._file: tuple[OldFile, int] | None = None

    def files(self, most_entries: int, *, replaceable_only: bool) -> list[OldFile]:
        """With `replaceable_only`, those in folders that we cannot write in are left out."""
        return [each for each in islice(self._walk_all(replaceable_only), most_entries) if each]

    def read(self, file: OldFile, offset: int, length: int) -> bytes:
        self._heartbeat()
        with suppress(OSError):
            return os.pread(self._open(file), length, offset)
        return b""

    def close(self) -> None:
        self._close_file()
        self._close_folder()

    def _walk_all(self, replaceable_only: bool) -> Iterator[OldFile | None]:
        """Yields once for each entry, so that the caller can bound the work."""
        for entry in self._manifest.entries:
            if entry.parent == TOP:
                with suppress(OSError):
                    status = os.stat(entry.name, dir_fd=self._out, follow_symlinks=False)
                    if stat.S_ISDIR(status.st_mode) and stat.S_ISDIR(entry.mode):
                        yield from self._walk(self._out, entry.name, (), None, 1, replaceable_only)
                    else:
                        yield _old_file(status, (entry.name, ()))

    def _walk(
        self,
        parent: int,
        name: bytes,
        above: ReversedPath,
        top: Volume | None,
        depth: int,
        replaceable_only: bool,
    ) -> Iterator[OldFile | None]:
        path = name, above
        with closing(os.open(name, FOLDER_FLAGS, dir_fd=parent)) as folder, os.scandir(folder) as children:
            volume = Volume.of(folder)
            if top not in (None, volume):
                return
            may_list = not replaceable_only or _may_write_in(folder)
            for child in children:
                self._heartbeat()
                found = None
                child_name = os.fsencode(child.name)
                with suppress(OSError):
                    status = child.stat(follow_symlinks=False)
                    if not stat.S_ISDIR(status.st_mode):
                        found = _old_file(status, (child_name, path)) if may_list else None
                    elif depth < limits.MAX_FOLDER_DEPTH and not child_name.startswith(RESERVED_PREFIX):
                        yield from self._walk(folder, child_name, path, volume, depth + 1, replaceable_only)
                yield found

    def _open(self, file: OldFile) -> int:
        if self._file is None or self._file[0] is not file:
            self._close_file()
            assert file.path
            name, above = file.path
            folder = self._enter(above)
            status = os.stat(name, dir_fd=folder, follow_symlinks=False)
            if not stat.S_ISREG(status.st_mode) or status.st_ino != file.inode:
                raise OSError("it has been replaced")
            self._file = file, open_descriptor(name, os.O_RDONLY, folder)
        return self._file[1]

    def _enter(self, path: ReversedPath) -> int:
        if self._folder is None or self._folder[0] != path:
            self._close_folder()
            self._folder = path, self._open_folder(path)
        return self._folder[1]

    def _open_folder(self, path: ReversedPath) -> int:
        if not path:
            return os.dup(self._out)
        with closing(self._open_folder(path[1])) as parent:
            return os.open(path[0], FOLDER_FLAGS, dir_fd=parent)

    def _close_file(self) -> None:
        if self._file:
            with suppress(OSError):
                os.close(self._file[1])
        self._file = None

    def _close_folder(self) -> None:
        if self._folder:
            with suppress(OSError):
                os.close(self._folder[1])
        self._folder = None


def _old_file(status: os.stat_result, path: ReversedPath) -> OldFile | None:
    if stat.S_ISREG(status.st_mode) and status.st_size:
        return OldFile(status.st_size, status.st_mtime_ns, path, status.st_ino)
    return None


def _may_write_in(folder: int) -> bool:
    """A read-only folder of our own counts, since a transfer would unlock it."""
    return os.fstat(folder).st_uid == os.geteuid() or os.access(".", os.W_OK, dir_fd=folder)
