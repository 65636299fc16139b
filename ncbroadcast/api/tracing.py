"""Writes the decisions of rate control to the file that --trace names."""

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from ncbroadcast.api.checks import PathLike
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Notice
from ncbroadcast.protocol.machine import Trace


@contextmanager
def tracing(
    path: PathLike | None, now: float, on_notice: Callable[[Notice], object]
) -> Iterator[Trace | None]:
    """Writes a line of JSON for each decision. A write that fails ends the trace, and nothing else."""
    if path is None:
        yield None
        return
    descriptor, created = _open(path)
    began_at, written, failed = now, 0, False

    def write(now: float, fields: Mapping[str, object]) -> None:
        nonlocal written, failed
        if failed:
            return
        line = json.dumps({key: _rounded(value) for key, value in {"time": now - began_at, **fields}.items()})
        unwritten = f"{line}\n".encode()
        try:
            while unwritten:
                unwritten = unwritten[os.write(descriptor, unwritten) :]
            written += len(line) + 1
        except BlockingIOError:
            pass  # a slow reader misses lines, and holds nothing up
        except OSError as error:
            failed = True
            on_notice(Notice("trace-failed", f"the trace ends here: {error.strerror}"))
            with suppress(OSError):
                os.ftruncate(descriptor, written)

    try:
        yield write
    finally:
        with suppress(OSError):
            os.close(descriptor)
            if created and not written:  # so that the same command can be run again
                os.unlink(path)


def _open(path: PathLike) -> tuple[int, bool]:
    """Replaces no file, since any might be among those being sent. Also says whether it made one."""
    if not isinstance(path, str | os.PathLike) or os.fspath(path) in ("", "-") or "\0" in os.fspath(path):
        raise UsageError(f"--trace takes the name of a new file or a pipe, not {path!r}")
    try:
        is_stream = Path(path).is_char_device() or Path(path).is_fifo()
        flags = os.O_NONBLOCK if is_stream else os.O_CREAT | os.O_EXCL
        return os.open(path, os.O_WRONLY | flags, 0o666), not is_stream
    except FileExistsError:
        raise UsageError(f"--trace {path} exists, and is never replaced: name a new file") from None
    except OSError as error:
        cure = "name a file in a folder that you can write in, or a pipe that is being read"
        raise UsageError(f"cannot open --trace {path}: {error.strerror}; {cure}") from None


def _rounded(value: object) -> object:
    if isinstance(value, float):
        return round(value, 6) if math.isfinite(value) else None
    return value
