"""Block devices: their statistics in /sys, and their ioctls."""

import errno
import fcntl
import os
import struct
from contextlib import suppress

_BLKROGET = 0x125E
_BLKZEROOUT = 0x127F
_WRITE_COLUMNS = (6, 13)  # of the kernel's statistics: sectors written, and sectors discarded


def sectors_written(device: int) -> int:
    """Rises with any write, unlike the device file's times. 0 if the system does not say."""
    with suppress(OSError), open(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat") as statistics:
        columns = statistics.read().split()
        return sum(int(columns[at]) for at in _WRITE_COLUMNS if at < len(columns))
    return 0


def is_in_use(path: bytes | str) -> bool:
    """Whether a disk, or a partition of it, is mounted or belongs to swap, RAID or a volume group."""
    try:
        os.close(os.open(path, os.O_RDONLY | os.O_EXCL | os.O_NONBLOCK))
    except OSError as error:
        return error.errno == errno.EBUSY
    return False


def is_read_only(descriptor: int) -> bool:
    with suppress(OSError):
        return any(fcntl.ioctl(descriptor, _BLKROGET, bytes(4)))
    return False


def zero_out(descriptor: int, start: int, stop: int) -> bool:
    """Has the disk zero a range, which a discard would not promise. If False, the caller must write zeros."""
    with suppress(OSError):
        fcntl.ioctl(descriptor, _BLKZEROOUT, struct.pack("QQ", start, stop - start))
        return True
    return False
