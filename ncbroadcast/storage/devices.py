"""A block device as a transfer's destination, written in place, and what a source needs to know of one."""

import errno
import fcntl
import os
import struct
from collections.abc import Callable
from contextlib import suppress

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.errors import Status, TransferError, UsageError
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.failures import failing_to
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.holes import CHUNK_BYTES, write_all
from ncbroadcast.storage.volumes import release_cache

_BLKROGET, _BLKZEROOUT = 0x125E, 0x127F
_ZEROING_STEP = 64 << 20
_ALIGNMENT = 1 << 16  # a multiple of any sector and page
_SECTORS_WRITTEN, _SECTORS_DISCARDED = 6, 13  # columns of the kernel's statistics


def sectors_written(device: int) -> int:
    """Rises with any write, which the node's times do not. 0 if the system does not say."""
    with suppress(OSError), open(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat") as statistics:
        columns = statistics.read().split()
        return sum(int(columns[at]) for at in (_SECTORS_WRITTEN, _SECTORS_DISCARDED) if at < len(columns))
    return 0


def is_in_use(path: bytes | str) -> bool:
    """Whether it, or a part of it, is mounted or belongs to swap, RAID or a volume group."""
    try:
        os.close(os.open(path, os.O_RDONLY | os.O_EXCL | os.O_NONBLOCK))
    except OSError as error:
        return error.errno == errno.EBUSY
    return False


def require_writable(path: str) -> None:
    try:
        os.close(_open_exclusively(path))
    except TransferError as error:
        raise UsageError(error.reason) from None


class DeviceSink:
    """Takes one file or stream. The disk is its own resume state: what has the sender's digest is kept."""

    ordered = False

    def __init__(self, path: str) -> None:
        self.activity, self.changed, self.warning = 0, False, ""
        self.similar = Ranges()
        self._path, self._descriptor, self._size = path, -1, 0

    def prepare(self, manifest: bytes, size: int | None, annex: bytes = b"") -> Ranges:
        listed = Manifest.decode(manifest)
        listed.require_offered(size)
        if not listed.is_one_file:
            raise TransferError(
                Status.REFUSED, "only one file fits a disk: send an image, or receive into a folder"
            )
        self._descriptor = _open_exclusively(self._path)  # so that nobody can mount it meanwhile
        with failing_to(f"read {self._path}"):
            self._size = os.lseek(self._descriptor, 0, os.SEEK_END)
        self._require_room(size or 0)
        release_cache(self._descriptor)  # after a failed sync, the cache has bytes that the disk lacks
        self.warning = f"{self._path} is incomplete, and must not be used until it is sent again"
        self.similar = Ranges([(0, size or 0)])
        return Ranges(self.similar)

    def adopt(self, offset: int, length: int, is_right: Callable[[bytearray], bool]) -> bool:
        return is_right(bytearray(self._read(offset, length)))

    def basis_files(self, offset: int, length: int) -> list[BasisFile]:
        return [BasisFile(0, length, offset, self._path, self._size, 0, self._read)]

    def write(self, offset: int, data: memoryview) -> None:
        self._require_room(offset + len(data))
        self.changed = True
        with failing_to(f"write {self._path}"):
            write_all(self._descriptor, data, offset)
        release_cache(self._descriptor, offset, len(data))

    def write_zeros(self, offset: int, length: int) -> None:
        stop, self.changed = offset + length, True
        first = min(stop, offset + -offset % _ALIGNMENT)
        last = max(first, stop - stop % _ALIGNMENT)
        with failing_to(f"write {self._path}"):
            for start in range(first, last, _ZEROING_STEP):
                self._zero_out(start, min(last, start + _ZEROING_STEP))
            self._fill(offset, first)
            self._fill(last, stop)

    def commit(self) -> tuple[str, ...]:
        with failing_to(f"sync {self._path}"):
            os.fsync(self._descriptor)
        self.close(resumable=True)  # so that a hook can mount it
        return (self._path,)

    def close(self, *, resumable: bool) -> None:
        if self._descriptor >= 0:
            with suppress(OSError):
                os.close(self._descriptor)
            self._descriptor = -1

    def _require_room(self, size: int) -> None:
        if size > self._size:
            reason = f"{size:,} bytes are needed and {self._path} has {self._size:,}: use a larger disk"
            raise TransferError(Status.NO_SPACE, reason)

    def _read(self, offset: int, length: int) -> bytes:
        with suppress(OSError):  # a bad sector may take a write
            return os.pread(self._descriptor, length, offset)
        return b""

    def _zero_out(self, start: int, stop: int) -> None:
        """Unlike a discard, this promises zeros. The disk does it by itself if it can."""
        try:
            fcntl.ioctl(self._descriptor, _BLKZEROOUT, struct.pack("QQ", start, stop - start))
        except OSError:
            self._fill(start, stop)
        self.activity += 1

    def _fill(self, start: int, stop: int) -> None:
        for offset in range(start, stop, CHUNK_BYTES):
            write_all(self._descriptor, bytes(min(CHUNK_BYTES, stop - offset)), offset)


def _open_exclusively(path: str) -> int:
    with failing_to(f"write {path}"):
        descriptor = os.open(path, os.O_RDWR | os.O_EXCL)
        read_only = False
        with suppress(OSError):
            read_only = any(fcntl.ioctl(descriptor, _BLKROGET, bytes(4)))
        if read_only:
            os.close(descriptor)
            raise TransferError(Status.IO_ERROR, f"{path} is read-only: unlock it, or choose another --out")
        return descriptor
