"""What a mounted file system can be relied on for."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

# Their syncfs reaches the disk and, from Linux 5.8, reports every write that failed.
_SYNCED_AT_ONCE = {"ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "tmpfs"}
_SYNCFS_REPORTS_FROM = (5, 8)
# Only this kernel has them mounted. Any other kind may be shared with hosts that do not see our locks.
_LOCAL = _SYNCED_AT_ONCE | {"overlay", "zfs", "bcachefs", "vfat", "exfat", "ntfs3", "ramfs"}
_NOT_SYNCABLE = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)
_NOT_KEPT = (*_NOT_SYNCABLE, errno.EPERM, errno.EACCES, errno.EOVERFLOW, errno.EROFS)


class Volume(NamedTuple):
    """A file can be renamed only within one. Bind mounts share a device, and subvolumes a mount."""

    device: int
    mount: str  # its number; empty where the system does not say

    @classmethod
    def of(cls, descriptor: int) -> "Volume":
        mount = re.search(r"^mnt_id:\s*(\d+)", _read(f"/proc/self/fdinfo/{descriptor}"), re.MULTILINE)
        return cls(os.fstat(descriptor).st_dev, mount[1] if mount else "")

    def kind(self) -> str:
        found = re.search(rf"^{self.mount} .*? - (\S+)", _read("/proc/self/mountinfo"), re.MULTILINE)
        return found[1] if found else "unknown"

    def is_local(self) -> bool:
        """Whether a lock here is seen by everyone who can write here."""
        return self.kind() in _LOCAL

    def syncs_at_once(self) -> bool:
        """Whether one `sync_file_system` proves as much as a sync of each file."""
        release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
        return self.kind() in _SYNCED_AT_ONCE and release >= _SYNCFS_REPORTS_FROM


def sync_file_system(descriptor: int) -> None:
    """Reports the failures since the descriptor was opened."""
    import ctypes  # only large trees need it

    if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
        raise OSError(ctypes.get_errno(), "syncfs")


def sync_if_possible(descriptor: int) -> None:
    """Pipes and sockets cannot be synced, nor can folders on every file system. Failed writes are raised."""
    with _ignoring(_NOT_SYNCABLE):
        os.fsync(descriptor)


def make_folder(path: str) -> None:
    """With any that it lies in. Their names are synced, or a power cut could take all that is in them."""
    parents = [each for each in (Path(path), *Path(path).parents) if not each.exists()]
    os.makedirs(path, exist_ok=True)
    for made in parents:
        with suppress(PermissionError):  # a folder may be writable, and yet not readable
            descriptor = os.open(made.parent, os.O_RDONLY)
            try:
                sync_if_possible(descriptor)
            finally:
                os.close(descriptor)


def release_cache(descriptor: int, offset: int = 0, length: int = 0) -> None:
    """Starts writing what is dirty, and forgets what is not, so that the next read is from the disk."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, offset, length, os.POSIX_FADV_DONTNEED)


@contextmanager
def where_supported() -> Iterator[None]:
    """FAT and some network file systems keep no modes, or not every time. The content matters more."""
    with _ignoring(_NOT_KEPT):
        yield


@contextmanager
def _ignoring(codes: tuple[int, ...]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in codes:
            raise


def _read(path: str) -> str:
    with suppress(OSError), open(path, errors="replace") as file:
        return file.read()
    return ""
