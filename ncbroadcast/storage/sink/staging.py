"""Where a transfer's files grow, on one volume, until they are whole and on the disk."""

import os
import stat
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.platform.filesystems import has_reliable_syncfs, release_cache, sync_file_system
from ncbroadcast.storage.descriptors import write_all
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.holes import LEAST_HOLE, data_chunks, is_zeros, nonzero_runs
from ncbroadcast.storage.sink.node import Node
from ncbroadcast.storage.sink.omissions import write_failure
from ncbroadcast.storage.sink.output_tree import open_descriptor, open_regular
from ncbroadcast.storage.sink.partial_folder import PartialFolder, StagedNames, is_staged_name
from ncbroadcast.storage.volumes import Volume, attempt, sync_if_possible

_OWNER_ACCESS = stat.S_IRUSR | stat.S_IWUSR
_SYNCED_ONE_BY_ONE = 16  # more files than this are quicker to sync all at once
_MOST_OPEN = 64
_CREATE_FLAGS = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_WRITE_BEHIND_BYTES = 1 << 18  # start writeback after a write this large, to keep the last sync short


class Staging:
    """The unfinished files in one partial folder, by the index of their entries.

    The kernel may forget that a write failed once nobody has the file open, so a file stays open until it
    is synced. With `uses_syncfs`, the file system remembers failures, and files are closed freely.
    """

    def __init__(self, parent: int, manifest: Manifest, owner: str, heartbeat: Callable[[], None]) -> None:
        volume = Volume.of(parent)
        self.uses_syncfs = len(manifest.entries) > _SYNCED_ONE_BY_ONE and has_reliable_syncfs(volume.mount)
        self.lengths: dict[int, int] = {}  # of the files begun
        self._partial = PartialFolder(parent, manifest, owner)
        self.folder = self._partial.descriptor
        self.name_of = StagedNames(manifest).__getitem__
        self._manifest = manifest
        self._heartbeat = heartbeat
        self._open: dict[int, int] = {}
        self._recovered_lengths: dict[int, int] = {}  # of the files that an earlier transfer left
        self._closed = False

    def recover(self) -> None:
        """Resumes the files that an earlier transfer left."""
        begun = set(map(os.fsencode, filter(is_staged_name, os.listdir(self.folder))))
        for index in range(len(self._manifest.entries)) if begun else ():
            if (name := self.name_of(index)) in begun:
                if (length := self._recover(name)) is None:
                    os.unlink(name, dir_fd=self.folder)
                else:
                    self.lengths[index] = self._recovered_lengths[index] = length
                self._heartbeat()

    def allocated_bytes(self) -> int:
        total = 0
        for index in self.lengths:
            with suppress(OSError):
                total += 512 * os.stat(self.name_of(index), dir_fd=self.folder).st_blocks
            self._heartbeat()
        return total

    def opened(self, index: int) -> AbstractContextManager[int]:
        return open_regular(self.name_of(index), os.O_RDONLY, self.folder)

    def node(self, index: int) -> Node:
        """Valid until the next call."""
        return Node(self.descriptor(index))

    def set_mode_and_time(self, index: int, mode: int, mtime_ns: int) -> None:
        if self.uses_syncfs:  # these file systems keep both, and the file need not be opened to be synced
            name = self.name_of(index)
            os.chmod(name, mode, dir_fd=self.folder)
            os.utime(name, ns=(mtime_ns, mtime_ns), dir_fd=self.folder)
        else:
            node = self.node(index)
            attempt(node.chmod, mode)
            attempt(node.set_time, mtime_ns)

    def descriptor(self, index: int) -> int:
        """Valid until the next call. If a begun file has vanished, this raises rather than make it anew."""
        if index not in self._open:
            if len(self._open) >= _MOST_OPEN:
                self._close_files()
            flags = os.O_RDWR | (0 if index in self.lengths else os.O_CREAT)
            self._open[index] = open_descriptor(self.name_of(index), flags, self.folder)
            self.lengths.setdefault(index, 0)
        return self._open[index]

    def write(self, index: int, offset: int, data: bytes | memoryview) -> None:
        """Long runs of zeros are left as holes."""
        if self.uses_syncfs and len(data) < LEAST_HOLE and index not in self.lengths:
            self._begin_with(index, offset, data)
            return
        view = memoryview(data)
        done = 0
        for start, stop in (*nonzero_runs(view, offset), (len(view), len(view))):
            self.clear(index, offset + done, offset + start)
            write_all(self.descriptor(index), view[start:stop], offset + start)
            self.lengths[index] = max(self.lengths[index], offset + stop if start < stop else 0)
            done = stop
        if done >= _WRITE_BEHIND_BYTES:
            release_cache(self.descriptor(index), offset, done)

    def clear(self, index: int, start: int, stop: int) -> None:
        """Makes a range read as zeros, as it does already unless an earlier transfer wrote there."""
        if start < (stop := min(stop, self._recovered_lengths.get(index, 0))):
            for offset, chunk in data_chunks(self.descriptor(index), start, stop):
                if not is_zeros(chunk):
                    write_all(self.descriptor(index), bytes(len(chunk)), offset)
                self._heartbeat()

    def read(self, index: int, offset: int, length: int) -> bytes:
        return os.pread(self.descriptor(index), length, offset)

    def set_length(self, index: int, length: int) -> None:
        """Also makes a file that has had no write."""
        if self.lengths.get(index) != length:
            os.ftruncate(self.descriptor(index), length)
            self.lengths[index] = length

    def discard(self, index: int) -> None:
        """Frees the entry's staged name."""
        self._recovered_lengths.pop(index, None)
        self.lengths.pop(index, None)
        with suppress(OSError):
            if index in self._open:
                os.close(self._open.pop(index))
            os.unlink(self.name_of(index), dir_fd=self.folder)

    def sync(self) -> None:
        """Puts all that was written on the disk, and closes the files."""
        self._close_files()
        if self.uses_syncfs:
            sync_file_system(self.folder)

    def require_ours(self) -> None:
        if not self._partial.is_still_ours():
            reason = "the partial folder was removed, or taken by a like receiver: give each its own --name"
            raise TransferError(Status.IO_ERROR, reason)

    def close(self, *, keep: bool) -> None:
        if not self._closed:
            self._closed = True
            while self._open:
                with suppress(OSError):
                    os.close(self._open.popitem()[1])
            self._partial.close(keep=keep)

    def _recover(self, name: bytes) -> int | None:
        """Makes a file like a new one again, and gives its length. None if it is not fit to write to."""
        status = os.stat(name, dir_fd=self.folder, follow_symlinks=False)
        if not stat.S_ISREG(status.st_mode) or status.st_nlink > 1:
            return None  # writing to a link would change a file that is not ours
        # The transfer that left it may have given it attributes already, which this one may not want.
        try:
            if stat.S_IMODE(status.st_mode) != _OWNER_ACCESS:
                attempt(lambda: os.chmod(name, _OWNER_ACCESS, dir_fd=self.folder))
            with open_regular(name, os.O_RDWR, self.folder) as descriptor:
                if (status.st_uid, status.st_gid) != self._partial.new_files_owner:
                    os.chown(descriptor, *self._partial.new_files_owner)
                Node(descriptor).replace_xattrs({})
                release_cache(descriptor)  # after a failed sync, the cache has bytes that the disk lacks
        except PermissionError:
            return None
        return status.st_size

    def _begin_with(self, index: int, offset: int, data: bytes | memoryview) -> None:
        """The short way, for the small files that are most of a large tree."""
        descriptor = os.open(self.name_of(index), _CREATE_FLAGS, _OWNER_ACCESS, dir_fd=self.folder)
        self.lengths[index] = offset + len(data)
        try:
            write_all(descriptor, data, offset)
        finally:
            os.close(descriptor)

    def _close_files(self) -> None:
        if not self.uses_syncfs and len(self._open) > _SYNCED_ONE_BY_ONE:
            for descriptor in self._open.values():  # so that the disk has them all to work on at once
                release_cache(descriptor)
        for index in list(self._open):
            # The kernel reports a failed write once, so this must end the transfer whoever is calling.
            try:
                if not self.uses_syncfs:
                    sync_if_possible(self._open[index])
                    self._heartbeat()
                os.close(self._open.pop(index))
            except OSError as error:
                raise write_failure(self._manifest, index, error) from None
