"""Tells whether a folder or a symlink here is the very one that a sender has listed."""

import os
from contextlib import suppress
from typing import NamedTuple

from ncbroadcast.platform.filesystems import boot_id
from ncbroadcast.storage.fingerprint import inode_of

_CHILDREN_TRIED = 32  # for one that has not changed lately


class SourceIdentity(NamedTuple):
    """On one host, the device and the inode number decide.

    Hosts that share a file system agree only on inode numbers and ctimes. So do hosts that were cloned from
    one image, so these count only where a file system is not local.
    """

    entry: int
    boot: bytes  # the sender's boot ID; zeros if it has none
    is_local: bool
    device: int
    inode: int
    ctime_ns: int
    # A folder's ctime changes with its names, so something in it is described too.
    child_inode: int = 0
    child_ctime_ns: int = 0
    child: bytes = b""

    @classmethod
    def of(cls, entry: int, status: os.stat_result, *, is_local: bool) -> "SourceIdentity":
        return cls(entry, boot_id(), is_local, *inode_of(status), status.st_ctime_ns)

    def with_child_of(self, folder: int) -> "SourceIdentity":
        children = []
        for name in os.listdir(folder)[:_CHILDREN_TRIED]:
            with suppress(OSError):
                status = os.stat(name, dir_fd=folder, follow_symlinks=False)
                children.append((status.st_ctime_ns, status.st_ino, os.fsencode(name)))
        ctime_ns, inode, child = min(children, default=(0, 0, b""))
        return self._replace(child=child, child_inode=inode, child_ctime_ns=ctime_ns)

    def matches(self, parent: int, name: bytes, found: os.stat_result, *, is_local: bool) -> bool:
        """`found` is the status of `name` in the folder `parent`."""
        if found.st_ino != self.inode:
            return False
        if any(self.boot) and (self.boot, self.device) == (boot_id(), found.st_dev):
            return True
        if self.is_local and is_local and any(self.boot):
            return False
        return found.st_ctime_ns == self.ctime_ns or self._has_child(parent, name)

    def _has_child(self, parent: int, name: bytes) -> bool:
        with suppress(OSError):
            child = os.stat(name + b"/" + self.child, dir_fd=parent, follow_symlinks=False)
            return (child.st_ino, child.st_ctime_ns) == (self.child_inode, self.child_ctime_ns)
        return False
