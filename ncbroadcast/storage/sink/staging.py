"""Where a transfer's files grow, on one volume, until they are whole and on the disk."""

import os
import stat
from collections.abc import Callable
from contextlib import suppress

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.platform.filesystems import has_reliable_syncfs, release_cache, sync_file_system
from ncbroadcast.storage.descriptors import write_all
from ncbroadcast.storage.failures import failing_to
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.holes import data_chunks, is_zeros, nonzero_runs
from ncbroadcast.storage.sink.output_tree import open_descriptor, open_regular
from ncbroadcast.storage.sink.partial_folder import LOCAL_OWNER, PartialFolder, is_staged_name, staged_name
from ncbroadcast.storage.volumes import Volume, sync_if_possible

_OWNER_ACCESS = stat.S_IRUSR | stat.S_IWUSR
_SYNCED_ONE_BY_ONE = 16  # more files than this are quicker to sync all at once
_MOST_OPEN = 64
_WRITE_BEHIND_BYTES = 1 << 18  # start writeback after a write this large, to keep the last sync short


class Staging:
    """The unfinished files in one partial folder, by the index of their entries.

    The kernel may forget that a write failed once nobody has the file open, so a file stays open until it
    is synced. With `uses_syncfs`, the file system remembers failures, and files are closed freely.
    """

    def __init__(self, parent: int, manifest: Manifest, owner: str, heartbeat: Callable[[], None]) -> None:
        volume = Volume.of(parent)
        self.uses_syncfs = len(manifest.entries) > _SYNCED_ONE_BY_ONE and has_reliable_syncfs(volume.mount)
        self._lengths: dict[int, int] = {}  # of the files begun
        self._partial = PartialFolder(parent, manifest, LOCAL_OWNER if volume.is_local() else owner)
        self.folder = self._partial.descriptor
        self._manifest = manifest
        self._heartbeat = heartbeat
        self._open: dict[int, int] = {}
        self._recovered_lengths: dict[int, int] = {}  # of the files that an earlier transfer left
        self._closed = False

    def name_of(self, index: int) -> bytes:
        return staged_name(self._manifest, index).encode()

    def recover(self) -> dict[int, int]:
        """Resumes the files that an earlier transfer left, and gives the disk space that each has already."""
        allocated = {}
        begun = set(filter(is_staged_name, os.listdir(self.folder)))
        for index in range(len(self._manifest.entries)) if begun else ():
            if (name := staged_name(self._manifest, index)) not in begun:
                continue
            status = os.stat(name, dir_fd=self.folder, follow_symlinks=False)
            if not stat.S_ISREG(status.st_mode) or status.st_nlink > 1:
                os.unlink(name, dir_fd=self.folder)  # writing to a link would change a file that is not ours
                continue
            if status.st_mode & _OWNER_ACCESS != _OWNER_ACCESS:
                os.chmod(name, _OWNER_ACCESS, dir_fd=self.folder)
            with open_regular(os.fsencode(name), os.O_RDONLY, self.folder) as descriptor:
                release_cache(descriptor)  # after a failed sync, the cache has bytes that the disk lacks
            self._lengths[index] = self._recovered_lengths[index] = status.st_size
            allocated[index] = 512 * status.st_blocks
            self._heartbeat()
        return allocated

    def descriptor(self, index: int) -> int:
        """Valid until the next call. If a begun file has vanished, this raises rather than make it anew."""
        if index not in self._open:
            if len(self._open) >= _MOST_OPEN:
                self._close_files()
            flags = os.O_RDWR | (0 if index in self._lengths else os.O_CREAT)
            self._open[index] = open_descriptor(self.name_of(index), flags, self.folder)
            self._lengths.setdefault(index, 0)
        return self._open[index]

    def write(self, index: int, offset: int, data: bytes | memoryview) -> None:
        """Long runs of zeros are left as holes."""
        view = memoryview(data)
        done = 0
        for start, stop in (*nonzero_runs(view, offset), (len(view), len(view))):
            self.clear(index, offset + done, offset + start)
            write_all(self.descriptor(index), view[start:stop], offset + start)
            self._lengths[index] = max(self._lengths[index], offset + stop if start < stop else 0)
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

    def length(self, index: int) -> int:
        return self._lengths.get(index, 0)

    def set_length(self, index: int, length: int) -> None:
        if self.length(index) != length:
            os.ftruncate(self.descriptor(index), length)
            self._lengths[index] = length

    def discard(self, index: int) -> None:
        self._recovered_lengths.pop(index, None)
        if self._lengths.pop(index, None) is not None:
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

    def _close_files(self) -> None:
        if not self.uses_syncfs and len(self._open) > _SYNCED_ONE_BY_ONE:
            for descriptor in self._open.values():  # so that the disk has them all to work on at once
                release_cache(descriptor)
        for index in list(self._open):
            # The kernel reports a failed write once, so this must end the transfer whoever is calling.
            with failing_to(f"write {self._manifest.shown(index)}"):
                if not self.uses_syncfs:
                    sync_if_possible(self._open[index])
                    self._heartbeat()
                os.close(self._open.pop(index))
