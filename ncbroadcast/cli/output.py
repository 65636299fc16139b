"""Writes whole lines to stdout and stderr, whether they block or not, and however slowly they are read."""

import io
import math
import os
import select
import stat
import threading
from collections import deque
from contextlib import suppress
from typing import Any, TextIO

_BEHIND_BYTES = 64 << 10  # with more waiting, progress is not worth writing
_MOST_BYTES = 16 << 20  # with more waiting, everything is dropped
_STALL_SECONDS = 5.0  # after a signal, a reader that takes nothing for this long is not waited for


class _BlockingFile(io.FileIO):
    """Waits for room. Clearing O_NONBLOCK would clear it for every process that shares the descriptor."""

    def write(self, data: Any, /) -> int:
        while (count := super().write(data)) is None:
            select.select([], [self], [])
        return count


def blocking(stream: TextIO) -> TextIO:
    """The same stream, but that `print` waits when it is full."""
    with suppress(AttributeError, OSError):  # it is closed, or has no descriptor
        if not os.get_blocking(stream.fileno()):
            file = io.BufferedWriter(_BlockingFile(stream.fileno(), "w", closefd=False))
            return io.TextIOWrapper(file, stream.encoding, stream.errors, line_buffering=True)
    return stream


class QueuedOutput(io.TextIOBase):
    """A text stream that never makes its writer wait or fail. A thread passes the text on, in order."""

    encoding = ""  # the base class's is read-only

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self.encoding = stream.encoding
        self._stream = stream
        self._file = _BlockingFile(stream.fileno(), "w", closefd=False)
        self._has_reader = not stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
        self._queue: deque[bytes] = deque()
        self._queued_bytes = 0
        self._most_bytes: float = _MOST_BYTES
        self._changed = threading.Condition()
        if self._has_reader:
            threading.Thread(target=self._run, name="ncb-output", daemon=True).start()

    @property
    def behind(self) -> bool:
        return self._queued_bytes > _BEHIND_BYTES

    def keep_everything(self) -> None:
        self._most_bytes = math.inf

    def isatty(self) -> bool:
        return self._stream.isatty()

    def write(self, text: str, /) -> int:
        data = text.encode(self.encoding, "backslashreplace")
        if not self._has_reader:
            self._write_fully(data)
        elif self._queued_bytes < self._most_bytes:
            with self._changed:
                # In small parts, so that `drain` can tell a slow reader from one that has stopped.
                self._queue += (
                    data[at : at + select.PIPE_BUF] for at in range(0, len(data), select.PIPE_BUF)
                )
                self._queued_bytes += len(data)
                self._changed.notify_all()
        return len(text)

    def drain(self, *, hurried: bool) -> None:
        """Waits until all is written or, if `hurried`, until the reader seems to have stopped."""
        with self._changed:
            while self._queued_bytes and self._changed.wait(_STALL_SECONDS if hurried else None):
                pass

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue)
                data = self._queue.popleft()
            self._write_fully(data)
            with self._changed:
                self._queued_bytes -= len(data)
                self._changed.notify_all()

    def _write_fully(self, data: bytes) -> None:
        with suppress(OSError):  # the reader has gone, or the disk is full
            while data:
                data = data[self._file.write(data) :]
