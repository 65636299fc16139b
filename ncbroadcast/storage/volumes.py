"""What a mounted file system can be relied on for: renames, locks, syncs, modes and times."""

import errno
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVarTuple

from ncbroadcast.platform import filesystems
from ncbroadcast.storage.descriptors import closing

# No other host can have these mounted. Any other type may be shared with hosts that do not see our locks.
_LOCAL = filesystems.RELIABLE_SYNCFS | {"overlay", "zfs", "bcachefs", "vfat", "exfat", "ntfs3", "ramfs"}
_NOT_SYNCABLE = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)
_NOT_KEPT = (*_NOT_SYNCABLE, errno.EPERM, errno.EACCES, errno.EOVERFLOW, errno.EROFS)
_Arguments = TypeVarTuple("_Arguments")


class Volume(NamedTuple):
    """The scope of a rename. Both fields count: bind mounts share a device, and subvolumes a mount."""

    device: int
    mount: str  # its number; empty where the system does not say

    @classmethod
    def of(cls, descriptor: int) -> "Volume":
        return cls(os.fstat(descriptor).st_dev, filesystems.mount_id(descriptor))

    def is_local(self) -> bool:
        """Whether a lock here is seen by everyone who can write here."""
        return filesystems.type_of(self.mount) in _LOCAL


def sync_if_possible(descriptor: int) -> None:
    """Pipes and sockets cannot be synced, nor can folders on every file system. Failed writes are raised."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NOT_SYNCABLE:
            raise


def make_folder(path: str) -> None:
    """Makes it and any missing parents, and syncs their names, so that they survive a power cut."""
    parents = [each for each in (Path(path), *Path(path).parents) if not each.exists()]
    os.makedirs(path, exist_ok=True)
    for made in parents:
        # A folder may be writable, and yet not readable.
        with suppress(PermissionError), closing(os.open(made.parent, os.O_RDONLY)) as descriptor:
            sync_if_possible(descriptor)


def attempt(set_attribute: Callable[[*_Arguments], None], *arguments: *_Arguments) -> bool:
    """False if we may not set it, or if the file system cannot keep it, as FAT cannot keep a mode."""
    try:
        set_attribute(*arguments)
    except OSError as error:
        if error.errno not in _NOT_KEPT:
            raise
        return False
    return True
