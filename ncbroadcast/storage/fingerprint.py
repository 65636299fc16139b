"""Tells from a file's metadata that it has not changed."""

import os
import stat

from ncbroadcast.platform.block_devices import sectors_written

Fingerprint = tuple[int, int, int, int]


def fingerprint(status: os.stat_result) -> Fingerprint:
    """Changes when the content does, since nobody can set a ctime back. A chmod changes it too."""
    size = sectors_written(status.st_rdev) if stat.S_ISBLK(status.st_mode) else status.st_size
    return status.st_ino, size, status.st_mtime_ns, status.st_ctime_ns
