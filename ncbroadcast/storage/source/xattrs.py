"""Reads extended attributes, which include ACLs."""

import errno
import os
import stat
import struct

from ncbroadcast.storage.format.sections import Xattrs, is_archived

_ACL_HEAD_BYTES = 4
_ACL_ENTRY = struct.Struct("<HHI")  # tag, rights, user or group
_OWNING_GROUP = 0x04


def read_xattrs(path: bytes, *, follow: bool) -> Xattrs:
    """Those that an archive keeps. There are none where the system has none."""
    try:
        names = os.listxattr(path, follow_symlinks=follow) if hasattr(os, "listxattr") else []
    except OSError as error:
        if error.errno not in (errno.ENOTSUP, errno.ENOSYS):
            raise
        names = []
    xattrs = {}
    for name in names:
        if is_archived(encoded := os.fsencode(name)):
            try:
                xattrs[encoded] = os.getxattr(path, name, follow_symlinks=follow)
            except OSError as error:
                if error.errno != errno.ENODATA:  # removed since it was listed
                    raise
    return xattrs


def without_acl(mode: int, acl: bytes) -> int:
    """The mode that gives the group what it had. Beside an ACL, the group's bits are only a mask."""
    rights = (
        rights for tag, rights, _ in _ACL_ENTRY.iter_unpack(acl[_ACL_HEAD_BYTES:]) if tag == _OWNING_GROUP
    )
    return mode & (~stat.S_IRWXG | next(rights, 0) << 3)
