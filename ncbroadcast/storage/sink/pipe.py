"""A pipe, or any binary stream, as a transfer's destination."""

import select
from collections.abc import Callable
from contextlib import suppress
from typing import BinaryIO

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.events import Notice
from ncbroadcast.platform.filesystems import release_cache
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.descriptors import wait_until_ready
from ncbroadcast.storage.failures import failing_to
from ncbroadcast.storage.format.changes import ChangeList, Difference
from ncbroadcast.storage.sink.one_file import require_one_file
from ncbroadcast.storage.volumes import sync_if_possible

_WRITE_BEHIND_BYTES = 16 << 20  # into a file, start writeback this often, to keep the last sync short


class PipeSink:
    """Writes one file or stream, in order. Each block is verified before it is written."""

    ordered = True
    changes = ChangeList(bytes([Difference.ABSENT])).encode()
    warning = ""

    def __init__(self, stream: BinaryIO) -> None:
        self.activity = 0
        self.similar = Ranges()
        self.unneeded = Ranges()
        self.dry_run = False
        self.notices: list[Notice] = []
        self._stream = stream
        self._descriptor: int | None = None
        with suppress(AttributeError, OSError, ValueError):  # it may be in memory
            self._descriptor = stream.fileno()

    def prepare(self, manifest: bytes, size: int | None, annex: bytes = b"", quick: bool = False) -> Ranges:
        listed = require_one_file(manifest, size, "a pipe", "receive into a folder, or send a tar")
        self.dry_run = listed.options.dry_run
        if self.dry_run:
            self.unneeded = Ranges([(0, size or 0)])
        return Ranges(self.unneeded)

    def adopt(self, offset: int, length: int, is_right: Callable[[bytearray], bool]) -> bool:
        return self.dry_run

    def basis_files(self, offset: int, length: int) -> list[BasisFile]:
        return []

    def write_zeros(self, offset: int, length: int) -> None:
        self.write(offset, memoryview(bytes(length)))

    def write(self, offset: int, data: memoryview) -> None:
        if self.dry_run:
            return
        writeback_due = (offset + len(data)) // _WRITE_BEHIND_BYTES > offset // _WRITE_BEHIND_BYTES
        with failing_to("write the stream"):
            while data:
                # In small parts, so that a slow reader is seen to make progress.
                data = data[self._write_some(data[: 1 << 16]) :]
                self.activity += 1
            while not self._flush():  # a live stream's reader must not wait for a buffer to fill
                wait_until_ready(self._stream, select.POLLOUT, None)
        if writeback_due and self._descriptor is not None:
            release_cache(self._descriptor)

    def commit(self) -> tuple[str, ...]:
        """Behind the stream may be a file or a disk, where a write fails only when it is synced."""
        if self._descriptor is not None and not self.dry_run:
            with failing_to("sync the output"):
                sync_if_possible(self._descriptor)
        return ()

    def close(self, *, resumable: bool) -> None:
        """The stream is its owner's to close."""

    def _write_some(self, data: memoryview) -> int:
        """On a full non-blocking pipe, a raw stream returns None and a buffered one raises."""
        try:
            count: int | None = self._stream.write(data)
        except BlockingIOError as error:
            count = error.characters_written
        if not count:
            wait_until_ready(self._stream, select.POLLOUT, None)
        return count or 0

    def _flush(self) -> bool:
        try:
            self._stream.flush()
        except BlockingIOError:
            return False
        return True
