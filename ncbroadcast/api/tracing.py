"""Writes the decisions of rate control to the file that --trace names."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from ncbroadcast.api.checks import PathLike
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Notice


class TraceFile:
    """A line of JSON for each decision. A write that fails ends the trace, and nothing else."""

    def __init__(self, path: PathLike, now: float) -> None:
        """Replaces no file, since any might be among those being sent, through a link or a command."""
        try:
            self._file = open(Path(path), "wb" if Path(path).is_char_device() else "xb")  # noqa: SIM115
        except (OSError, TypeError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise UsageError(f"cannot create --trace {path}: {cause}; name a new file") from None
        self._began_at = now
        self._whole_bytes = 0  # in lines that were written in full
        self._failures: list[Notice] = []

    def write(self, now: float, fields: Mapping[str, object]) -> None:
        if self._file.closed:
            return
        finite = {name: None if value == math.inf else value for name, value in fields.items()}
        line = json.dumps({"time": round(now - self._began_at, 6), **finite}).encode() + b"\n"
        try:
            self._file.write(line)
            self._file.flush()
            self._whole_bytes += len(line)
        except OSError as error:
            self._failures.append(Notice("trace-failed", f"the trace ends here: {error.strerror}"))
            self.close()
            with suppress(OSError):
                os.truncate(self._file.name, self._whole_bytes)

    def poll_notices(self) -> Iterator[Notice]:
        while self._failures:
            yield self._failures.pop()

    def close(self) -> None:
        with suppress(OSError):  # closing retries a write that has failed
            self._file.close()
