"""Streams as a transfer's source and as its destination."""

import io
import os
import select
import stat
import time
from collections.abc import Callable
from contextlib import suppress
from typing import BinaryIO, cast

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.errors import Status, TransferError, UsageError
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.failures import failing_to
from ncbroadcast.storage.format.manifest import TOP, Entry, Manifest, find_objection
from ncbroadcast.storage.volumes import release_cache, sync_if_possible

_FLUSH_SECONDS = 0.2  # a slow producer's bytes wait no longer than this for a block to fill
_WRITE_BEHIND_BYTES = 16 << 20  # then a disk is told to start on them, so that the last sync is short


class StreamSource:
    """One file, whose size is not known until its end."""

    def __init__(self, name: str) -> None:
        entry = Entry(TOP, os.fsencode(name), stat.S_IFREG | 0o644, 0, time.time_ns())
        if objection := find_objection([entry]):
            raise UsageError(f"--stream-name {objection}")
        self.title = entry.name.decode(errors="backslashreplace")
        self.origin = os.urandom(8)  # a stream is never the same twice
        self.manifest = Manifest([entry]).encode()
        self.annex = b""
        self.size: int | None = None
        self.activity = 0


class PipeSource(StreamSource):
    def __init__(self, stream: BinaryIO, name: str) -> None:
        super().__init__(name)
        self._stream = cast(io.BufferedReader, stream)
        # Where poll can tell, no read blocks: one that did would also block the owner's close.
        self._selectable = isinstance(getattr(stream, "raw", stream), io.FileIO)
        buffered = self._selectable and isinstance(stream, io.BufferedIOBase)
        self._read_into = self._stream.readinto1 if buffered else self._stream.readinto
        self._ended = False

    def read(self, offset: int, buffer: memoryview) -> int | None:
        filled, deadline = 0, time.monotonic() + _FLUSH_SECONDS
        with failing_to("read the stream"):
            while filled < len(buffer) and not self._ended and self._is_readable(deadline):
                count = self._read_into(buffer[filled:])
                self._ended = count == 0
                filled += count or 0
        return filled if filled or self._ended else None

    def _is_readable(self, deadline: float) -> bool:
        time_left = deadline - time.monotonic()
        if not self._selectable:
            return time_left > 0  # it may have a buffer that poll cannot see, so block instead
        return time_left > 0 and _is_ready(self._stream, select.POLLIN, time_left)


class PipeSink:
    """Takes one file or stream. Each block is verified before it is written."""

    ordered = True

    def __init__(self, stream: BinaryIO) -> None:
        self.activity, self.changed, self.warning = 0, True, ""
        self.similar = Ranges()
        self._stream = stream
        self._descriptor: int | None = None
        with suppress(AttributeError, OSError, ValueError):  # it may be in memory
            self._descriptor = stream.fileno()

    def prepare(self, manifest: bytes, size: int | None, annex: bytes = b"") -> Ranges:
        listed = Manifest.decode(manifest)
        listed.require_offered(size)
        if not listed.is_one_file:
            raise TransferError(
                Status.REFUSED, "only one file fits a pipe: receive into a folder, or send a tar"
            )
        return Ranges()

    def adopt(self, offset: int, length: int, is_right: Callable[[bytearray], bool]) -> bool:
        return False

    def basis_files(self, offset: int, length: int) -> list[BasisFile]:
        return []

    def write_zeros(self, offset: int, length: int) -> None:
        self.write(offset, memoryview(bytes(length)))

    def write(self, offset: int, data: memoryview) -> None:
        behind = (offset + len(data)) // _WRITE_BEHIND_BYTES > offset // _WRITE_BEHIND_BYTES
        with failing_to("write the stream"):
            while data:
                # In small parts, so that a slow reader is seen to make progress.
                data = data[self._write_some(data[: 1 << 16]) :]
                self.activity += 1
            while not self._flush():  # a live stream's reader must not wait for a buffer to fill
                self._wait_for_room()
        if behind and self._descriptor is not None:
            release_cache(self._descriptor)

    def commit(self) -> tuple[str, ...]:
        """Behind the stream may be a file or a disk, where a write fails only when it is synced."""
        if self._descriptor is not None:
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
            self._wait_for_room()
        return count or 0

    def _flush(self) -> bool:
        try:
            self._stream.flush()
        except BlockingIOError:
            return False
        return True

    def _wait_for_room(self) -> None:
        _is_ready(self._stream, select.POLLOUT, None)


def _is_ready(stream: BinaryIO, event: int, seconds: float | None) -> bool:
    """By poll, since select takes no descriptor past 1,023."""
    poller = select.poll()
    poller.register(stream, event)
    return bool(poller.poll(None if seconds is None else 1000 * seconds))
