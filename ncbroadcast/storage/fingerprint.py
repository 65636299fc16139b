"""Tells from a file's metadata that it has not changed."""

import os
import stat
from collections.abc import Callable
from operator import attrgetter

from ncbroadcast.platform.block_devices import sectors_written

Fingerprint = tuple[int, int, int, int]
Inode = tuple[int, int]  # the device, and the number on it

inode_of: Callable[[os.stat_result], Inode] = attrgetter("st_dev", "st_ino")
# What `fingerprint` gives for an ordinary file, at a fraction of the cost.
file_fingerprint: Callable[[os.stat_result], Fingerprint] = attrgetter(
    "st_ino", "st_size", "st_mtime_ns", "st_ctime_ns"
)


def fingerprint(status: os.stat_result) -> Fingerprint:
    """Changes when the content does, since nobody can set a ctime back. A chmod changes it too."""
    size = sectors_written(status.st_rdev) if stat.S_ISBLK(status.st_mode) else status.st_size
    return status.st_ino, size, status.st_mtime_ns, status.st_ctime_ns
