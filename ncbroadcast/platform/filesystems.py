"""Mounts, syncfs, the page cache and holes."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import suppress

# On these, syncfs reaches the disk and, from Linux 5.8, reports every write that failed.
RELIABLE_SYNCFS = {"ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "tmpfs"}
_SYNCFS_REPORTS_FROM = (5, 8)


def mount_id(descriptor: int) -> str:
    """The number of the mount that an open file lies on; empty where the system does not say."""
    found = re.search(r"^mnt_id:\s*(\d+)", _read(f"/proc/self/fdinfo/{descriptor}"), re.MULTILINE)
    return found[1] if found else ""


def type_of(mount: str) -> str:
    found = re.search(rf"^{mount} .*? - (\S+)", _read("/proc/self/mountinfo"), re.MULTILINE)
    return found[1] if found else "unknown"


def has_reliable_syncfs(mount: str) -> bool:
    """Whether one `sync_file_system` proves as much as a sync of each file, which is the fall-back."""
    release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    return type_of(mount) in RELIABLE_SYNCFS and release >= _SYNCFS_REPORTS_FROM


def sync_file_system(descriptor: int) -> None:
    """Syncs the whole file system. Raises if any write to it has failed since the descriptor was opened."""
    import ctypes  # only large trees need it

    if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
        raise OSError(ctypes.get_errno(), "syncfs")


def release_cache(descriptor: int, offset: int = 0, length: int = 0) -> None:
    """Starts writing dirty pages, and drops clean ones, so that the next read is from the disk."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, offset, length, os.POSIX_FADV_DONTNEED)


def data_runs(descriptor: int, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """The parts of a range that are not holes. Where the system cannot tell, that is all of it."""
    while start < stop:
        try:
            start = os.lseek(descriptor, start, os.SEEK_DATA)
            end = min(stop, os.lseek(descriptor, start, os.SEEK_HOLE))
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            end = stop
        if start >= end:
            return
        yield start, end
        start = end


def _read(path: str) -> str:
    with suppress(OSError), open(path, errors="replace") as file:
        return file.read()
    return ""
