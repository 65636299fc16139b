"""A block device as a transfer's destination, written in place."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.errors import Status, TransferError, UsageError
from ncbroadcast.events import Notice
from ncbroadcast.platform.block_devices import is_read_only, sectors_written, zero_out
from ncbroadcast.platform.filesystems import release_cache
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.descriptors import write_all
from ncbroadcast.storage.failures import failing_to
from ncbroadcast.storage.format.changes import ChangeList, Difference
from ncbroadcast.storage.holes import CHUNK_BYTES, is_zeros
from ncbroadcast.storage.sink.one_file import require_one_file

_ZEROING_STEP = 64 << 20  # small enough that a slow disk still shows activity
_ALIGNMENT = 1 << 16  # a multiple of any sector and page


def require_writable(path: str) -> None:
    try:
        os.close(_open_exclusively(path, os.O_RDWR))
    except TransferError as error:
        raise UsageError(error.reason) from None


_REWRITTEN = ChangeList(bytes([Difference.CONTENT])).encode()


class DeviceSink:
    """Writes one file or stream to a disk. To resume, it keeps the blocks that match their digests.

    Holding the disk keeps out mounts, but not a program that simply writes to it. So the blocks that were
    kept are checked again at the commit, unless the kernel has counted no write to the disk meanwhile.
    """

    ordered = False

    def __init__(self, path: str) -> None:
        self.activity = 0
        self.changes = b""
        self.warning = ""
        self.similar = Ranges()
        self.unneeded = Ranges()
        self.dry_run = False
        self.notices: list[Notice] = []
        self._path = path
        self._descriptor = -1
        self._size = 0
        self._sectors_written = 0
        self._kept: list[tuple[int, int, Callable[[bytearray], bool]]] = []  # as `adopt` takes them

    def prepare(self, manifest: bytes, size: int | None, annex: bytes = b"", quick: bool = False) -> Ranges:
        listed = require_one_file(manifest, size, "a disk", "send an image, or receive into a folder")
        self.dry_run = listed.options.dry_run
        access = os.O_RDONLY if self.dry_run else os.O_RDWR
        self._descriptor = _open_exclusively(self._path, access)  # so that nobody can mount it meanwhile
        with failing_to(f"read {self._path}"):
            self._size = os.lseek(self._descriptor, 0, os.SEEK_END)
        self._require_room(size or 0)
        release_cache(self._descriptor)  # after a failed sync, the cache has bytes that the disk lacks
        if not self.dry_run:
            self.warning = f"{self._path} is incomplete, and must not be used until it is sent again"
            self._sectors_written = self._count_writes()
            self.similar = Ranges([(0, size or 0)])
        return Ranges([(0, size or 0)])

    def adopt(self, offset: int, length: int, is_right: Callable[[bytearray], bool]) -> bool:
        if self.dry_run and self.changes:
            return True
        data = bytearray(self._read(offset, length))
        if len(data) == length and is_right(data):
            self._kept.append((offset, length, is_right))
            return True
        self.changes = _REWRITTEN
        return self.dry_run

    def basis_files(self, offset: int, length: int) -> list[BasisFile]:
        return [BasisFile(0, length, offset, self._path, self._size, 0, self._read, in_place=True)]

    def write(self, offset: int, data: memoryview) -> None:
        self._require_room(offset + len(data))
        if not self.changes and self._read(offset, len(data)) == bytes(data):
            digest = hashlib.sha256(data).digest()
            self._kept.append((offset, len(data), lambda found: hashlib.sha256(found).digest() == digest))
            return
        self.changes = _REWRITTEN
        if self.dry_run:
            return
        with failing_to(f"write {self._path}"):
            write_all(self._descriptor, data, offset)
        release_cache(self._descriptor, offset, len(data))

    def write_zeros(self, offset: int, length: int) -> None:
        stop = offset + length
        while offset < stop and not self.changes:  # until it differs, the disk may be up to date
            count = min(CHUNK_BYTES, stop - offset)
            if self.adopt(offset, count, is_zeros):
                offset += count
            self.activity += 1
        if self.dry_run:
            return
        first = min(stop, offset + -offset % _ALIGNMENT)
        last = max(first, stop - stop % _ALIGNMENT)
        with failing_to(f"write {self._path}"):
            for start in range(first, last, _ZEROING_STEP):
                end = min(last, start + _ZEROING_STEP)
                if not zero_out(self._descriptor, start, end):
                    self._fill_with_zeros(start, end)
                self.activity += 1
            self._fill_with_zeros(offset, first)
            self._fill_with_zeros(last, stop)

    def commit(self) -> tuple[str, ...]:
        if self.dry_run:
            self.close(resumable=True)
            return ()
        with failing_to(f"sync {self._path}"):
            os.fsync(self._descriptor)  # this writes out what others have stored through mappings, too
        if not self._sectors_written or self._count_writes() != self._sectors_written:
            self._check_kept()
        self.close(resumable=True)  # so that a hook can mount it
        return (self._path,)

    def close(self, *, resumable: bool) -> None:
        if self._descriptor >= 0:
            with suppress(OSError):
                os.close(self._descriptor)
            self._descriptor = -1

    def _count_writes(self) -> int:
        """0 if the system does not say."""
        return sectors_written(os.fstat(self._descriptor).st_rdev)

    def _check_kept(self) -> None:
        for offset, length, is_right in self._kept:
            data = bytearray(self._read(offset, length))
            if len(data) < length or not is_right(data):
                reason = f"{self._path} was changed here during the transfer: stop what writes to it"
                raise TransferError(Status.IO_ERROR, reason)
            self.activity += 1

    def _require_room(self, size: int) -> None:
        if size > self._size:
            reason = f"{size:,} bytes are needed and {self._path} has {self._size:,}: use a larger disk"
            raise TransferError(Status.NO_SPACE, reason)

    def _read(self, offset: int, length: int) -> bytes:
        with suppress(OSError):  # an unreadable sector counts as different, and writing it may mend it
            return os.pread(self._descriptor, length, offset)
        return b""

    def _fill_with_zeros(self, start: int, stop: int) -> None:
        for offset in range(start, stop, CHUNK_BYTES):
            write_all(self._descriptor, bytes(min(CHUNK_BYTES, stop - offset)), offset)


def _open_exclusively(path: str, access: int) -> int:
    with failing_to(f"write {path}"):
        descriptor = os.open(path, access | os.O_EXCL)
        if is_read_only(descriptor):
            os.close(descriptor)
            raise TransferError(Status.IO_ERROR, f"{path} is read-only: unlock it, or choose another --out")
        return descriptor
