"""What a mounted file system can be relied on for: renames, locks, syncs, modes and times."""

import errno
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ncbroadcast.platform import filesystems
from ncbroadcast.storage.descriptors import closing

# No other host can have these mounted. Any other type may be shared with hosts that do not see our locks.
_LOCAL = filesystems.RELIABLE_SYNCFS | {"overlay", "zfs", "bcachefs", "vfat", "exfat", "ntfs3", "ramfs"}
_NOT_SYNCABLE = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)
_NOT_KEPT = (*_NOT_SYNCABLE, errno.EPERM, errno.EACCES, errno.EOVERFLOW, errno.EROFS)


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
    with _ignoring(_NOT_SYNCABLE):
        os.fsync(descriptor)


def make_folder(path: str) -> None:
    """Makes it and any missing parents, and syncs their names, so that they survive a power cut."""
    parents = [each for each in (Path(path), *Path(path).parents) if not each.exists()]
    os.makedirs(path, exist_ok=True)
    for made in parents:
        # A folder may be writable, and yet not readable.
        with suppress(PermissionError), closing(os.open(made.parent, os.O_RDONLY)) as descriptor:
            sync_if_possible(descriptor)


def where_supported() -> AbstractContextManager[None]:
    """Ignores a failure to set a mode or a time, which FAT and some network file systems cannot keep."""
    return _ignoring(_NOT_KEPT)


@contextmanager
def _ignoring(codes: tuple[int, ...]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in codes:
            raise
