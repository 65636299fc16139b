"""A pipe, or any binary stream, as a transfer's source."""

import io
import os
import select
import stat
import time
from typing import BinaryIO, cast

from ncbroadcast.errors import UsageError
from ncbroadcast.storage.descriptors import wait_until_ready
from ncbroadcast.storage.failures import failing_to
from ncbroadcast.storage.format.manifest import TOP, Entry, Manifest, find_problem

_FLUSH_SECONDS = 0.2  # a slow producer's bytes wait no longer than this for a block to fill


class StreamSource:
    """What pipes and commands share: a manifest of one file, whose size is not known until its end."""

    def __init__(self, name: str) -> None:
        entry = Entry(TOP, os.fsencode(name), stat.S_IFREG | 0o644, 0, time.time_ns())
        if problem := find_problem([entry]):
            raise UsageError(f"--stream-name {problem}")
        self.title = entry.name.decode(errors="backslashreplace")
        self.origin = os.urandom(8)  # a stream is never the same twice
        self.manifest = Manifest([entry]).encode()
        self.annex = b""
        self.size: int | None = None
        self.activity = 0


class PipeSource(StreamSource):
    """Reads a stream a block at a time, and gives a short block when the producer is slow."""

    def __init__(self, stream: BinaryIO, name: str) -> None:
        super().__init__(name)
        self._stream = cast(io.BufferedReader, stream)
        # Poll before reading where possible: a blocked read would also block whoever closes the stream.
        self._pollable = isinstance(getattr(stream, "raw", stream), io.FileIO)
        buffered = self._pollable and isinstance(stream, io.BufferedIOBase)
        self._read_into = self._stream.readinto1 if buffered else self._stream.readinto
        self._ended = False

    def read(self, offset: int, buffer: memoryview) -> int | None:
        filled = 0
        deadline = time.monotonic() + _FLUSH_SECONDS
        with failing_to("read the stream"):
            while filled < len(buffer) and not self._ended and self._is_readable(deadline):
                count = self._read_into(buffer[filled:])
                self._ended = count == 0
                filled += count or 0
        return filled if filled or self._ended else None

    def _is_readable(self, deadline: float) -> bool:
        time_left = deadline - time.monotonic()
        if not self._pollable:
            return time_left > 0  # it may have a buffer that poll cannot see, so block instead
        return time_left > 0 and wait_until_ready(self._stream, select.POLLIN, time_left)
