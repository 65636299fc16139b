"""Shared byte locks that belong to a descriptor, not to a process. Without them, no mark is ever seen."""

import fcntl
import os
import struct
from contextlib import suppress

_FLOCK = struct.Struct("hhqqi4x")  # type, whence, start, length, pid


def mark(descriptor: int, byte: int) -> None:
    """It stays until the descriptor is closed."""
    with suppress(OSError, AttributeError):
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, _FLOCK.pack(fcntl.F_RDLCK, os.SEEK_SET, byte, 1, 0))


def is_marked_by_others(descriptor: int, byte: int) -> bool:
    with suppress(OSError, AttributeError):
        found = fcntl.fcntl(
            descriptor, fcntl.F_OFD_GETLK, _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, byte, 1, 0)
        )
        return bool(_FLOCK.unpack(found)[0] != fcntl.F_UNLCK)
    return False
