"""Turns the operating system's errors into a transfer's."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

from ncbroadcast.errors import Status, TransferError

_SHOWN_BYTES = 160  # a reason is cut at MAX_REASON_BYTES on its way to the other side
_PERMISSIONS = Status.IO_ERROR, "check its owner and permissions"
_CURES: dict[int | None, tuple[Status, str]] = {
    errno.ENOSPC: (Status.NO_SPACE, "free some space"),
    errno.EDQUOT: (Status.NO_SPACE, "free some space, or raise the quota"),
    errno.EFBIG: (Status.TOO_LARGE, "use a file system that takes larger files, or raise ulimit -f"),
    errno.EACCES: _PERMISSIONS,
    errno.EPERM: _PERMISSIONS,
    errno.EROFS: (Status.IO_ERROR, "use a file system that is mounted for writing"),
    errno.EBUSY: (Status.IO_ERROR, "unmount what is mounted on it"),
    errno.EIO: (Status.IO_ERROR, "check the disk, and the kernel's log"),
    errno.EPIPE: (Status.IO_ERROR, "the program that reads it has stopped"),
}


def shown(path: bytes) -> str:
    """A path for a message: valid Unicode even if the path is not, and short enough to leave the cure in."""
    ellipsis = "..." if len(path) > _SHOWN_BYTES else ""
    return ellipsis + path[-_SHOWN_BYTES:].decode(errors="backslashreplace")


def describe(error: OSError) -> tuple[Status, str]:
    """The status, and the cause with its cure."""
    cause = os.strerror(error.errno) if error.errno else str(error)
    status, cure = _CURES.get(error.errno, (Status.IO_ERROR, ""))
    return status, f"{cause}; {cure}" if cure else cause


def failure_to(action: str, error: OSError) -> TransferError:
    status, text = describe(error)
    return TransferError(status, f"cannot {action}: {text}")


@contextmanager
def failing_to(action: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise failure_to(action, error) from None
