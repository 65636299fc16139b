"""Reads and sets the attributes of one file, folder, symlink or special file."""

import errno
import os
import struct
from collections.abc import Container
from typing import Any

from ncbroadcast.platform.filesystems import path_in
from ncbroadcast.storage.format.sections import Xattrs

ACCESS_ACL = b"system.posix_acl_access"
DEFAULT_ACL = b"system.posix_acl_default"  # of a folder: what it hands down
CAPABILITIES = b"security.capability"
_HOST_LABEL = b"security.selinux"  # the host gives every file one, which cannot be removed
_ACL_HEAD_BYTES = 4
_ACL_ENTRY = struct.Struct("<HHI")  # tag, rights, user or group
_OWNING_GROUP, _MASK, _OTHERS = 0x04, 0x10, 0x20
_NO_XATTRS = (errno.ENOTSUP, errno.ENOSYS)


class Node:
    """By its descriptor or, if it must not be opened, by its name in a folder. It follows no symlink."""

    def __init__(self, descriptor: int, name: bytes | None = None) -> None:
        self._where = descriptor if name is None else name
        # The xattr calls take no folder.
        self._path = descriptor if name is None else path_in(descriptor, name)
        self._follow = name is None  # Python wants this with a descriptor, where it has no effect
        self._how: dict[str, Any] = {} if name is None else {"dir_fd": descriptor, "follow_symlinks": False}

    def status(self) -> os.stat_result:
        return os.stat(self._where, **self._how)

    def chown(self, user: int, group: int) -> None:
        os.chown(self._where, user, group, **self._how)

    def chmod(self, mode: int) -> None:
        try:
            os.chmod(self._where, mode, **self._how)
        except (NotImplementedError, ValueError):  # it is a symlink by now, or the system cannot tell
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES)) from None

    def set_time(self, mtime_ns: int) -> None:
        os.utime(self._where, ns=(mtime_ns, mtime_ns), **self._how)

    def xattr_names(self) -> list[bytes]:
        """ACLs come last, since setting one may take away the right to set the others."""
        try:
            names = os.listxattr(self._path, follow_symlinks=self._follow)
        except OSError as error:
            if error.errno not in _NO_XATTRS:
                raise
            return []
        return sorted(map(os.fsencode, names), key=is_acl)

    def xattrs(self, wanted: Container[bytes]) -> Xattrs:
        """All but those that belong to the host, unless they are `wanted`."""
        return {
            name: self.xattr(name) for name in self.xattr_names() if name in wanted or not _is_hosts(name)
        }

    def xattr(self, name: bytes) -> bytes:
        return os.getxattr(self._path, name, follow_symlinks=self._follow)

    def set_xattr(self, name: bytes, value: bytes) -> None:
        os.setxattr(self._path, name, value, follow_symlinks=self._follow)

    def replace_xattrs(self, wanted: Xattrs) -> None:
        present = self.xattrs(wanted)
        for name in present.keys() - wanted.keys():
            os.removexattr(self._path, name, follow_symlinks=self._follow)
        for name in sorted(wanted, key=is_acl):
            if present.get(name) != wanted[name]:
                self.set_xattr(name, wanted[name])


def is_acl(name: bytes) -> bool:
    """POSIX's, or NFS's."""
    return name.startswith(b"system.")


def rights_allowed_by(default_acl: bytes) -> int:
    """The permissions that this default ACL lets a new file have. We do not limit the owner's."""
    rights: dict[int, int] = {
        tag: bits for tag, bits, _ in _ACL_ENTRY.iter_unpack(default_acl[_ACL_HEAD_BYTES:])
    }
    group = rights.get(_MASK, rights.get(_OWNING_GROUP, 0o7))
    return 0o700 | group << 3 | rights.get(_OTHERS, 0o7)


def _is_hosts(name: bytes) -> bool:
    return name == _HOST_LABEL or (is_acl(name) and name not in (ACCESS_ACL, DEFAULT_ACL))
