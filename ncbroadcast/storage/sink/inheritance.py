"""What belongs to a place, and so passes to whatever we put there.

A file that is written in place keeps its owner, ACL and extended attributes, and one that is created in a
folder gets that folder's group and default ACL. Ours are made in staging, and must be given these.
"""

import os
import stat
from contextlib import suppress
from typing import NamedTuple

from ncbroadcast.storage.format.manifest import PERMISSIONS, TOP
from ncbroadcast.storage.format.warnings import WarningCode
from ncbroadcast.storage.sink.access_changes import AccessChanges
from ncbroadcast.storage.sink.folder_plan import FolderPlan
from ncbroadcast.storage.sink.node import (
    ACCESS_ACL,
    CAPABILITIES,
    DEFAULT_ACL,
    Node,
    is_acl,
    rights_allowed_by,
)
from ncbroadcast.storage.volumes import attempt

_AS_IT_IS = -1  # to chown
_OF_THE_OLD_BYTES = (CAPABILITIES, b"security.ima", b"security.evm")


class FolderDefaults(NamedTuple):
    """What a folder hands down that a staged file does not have by itself."""

    group: int = _AS_IT_IS
    acl: bytes = b""


class Inheritance:
    """Passes on what it can. For the rest it narrows access, and warns."""

    def __init__(self, plan: FolderPlan, access: AccessChanges) -> None:
        self._plan = plan
        self._entries = plan.manifest.entries
        self._defaults: dict[int, FolderDefaults] = {}
        self._note = access.note

    def has_defaults(self, folder: int) -> bool:
        return self._defaults_of(folder) != (_AS_IT_IS, b"")

    def inherit(self, index: int, staged: Node) -> int:
        """Gives the mode that the staged entry may then have."""
        entry = self._entries[index]
        if found := self._replaced(index):
            mode = self._plan.rules.mode_for(index, found.st_mode) & PERMISSIONS
            mode = self._set_owner(index, staged, mode, found.st_uid, found.st_gid)
            return self._copy_xattrs(index, staged, mode, found)
        defaults = self._defaults_of(entry.parent)
        mode = entry.mode & rights_allowed_by(defaults.acl)
        mode = self._set_owner(index, staged, mode, _AS_IT_IS, defaults.group)
        if (
            defaults.acl
            and stat.S_ISREG(entry.mode)
            and not attempt(staged.set_xattr, ACCESS_ACL, defaults.acl)
        ):
            self._note(index, WarningCode.ACL_LOST)
            mode &= stat.S_IRWXU
        return mode

    def _replaced(self, index: int) -> os.stat_result | None:
        """What the entry replaces, if that is of its own kind."""
        entry = self._entries[index]
        with suppress(OSError):
            found = self._plan.tree.existing(index)
            if found and stat.S_IFMT(found.st_mode) == stat.S_IFMT(entry.mode):
                return found
        return None

    def _defaults_of(self, folder: int) -> FolderDefaults:
        if folder not in self._defaults:
            if folder == TOP or folder in self._plan.folders:
                self._defaults[folder] = self._read_defaults(folder)
            else:  # a new folder hands down what it gets
                self._defaults[folder] = self._defaults_of(self._entries[folder].parent)
        return self._defaults[folder]

    def _read_defaults(self, folder: int) -> FolderDefaults:
        staging = os.fstat(self._plan.area.staging(folder).folder)
        group, acl = (os.getegid() if staging.st_mode & stat.S_ISGID else _AS_IT_IS), b""
        with suppress(OSError):  # it may have gone, and it may have no ACL
            node = Node(self._plan.tree.folder(folder))
            if (status := node.status()).st_mode & stat.S_ISGID:
                group = status.st_gid
            acl = node.xattr(DEFAULT_ACL)
        return FolderDefaults(group, acl)

    def _set_owner(self, index: int, staged: Node, mode: int, user: int, group: int) -> int:
        status = staged.status()
        if group not in (_AS_IT_IS, status.st_gid) and not attempt(staged.chown, _AS_IT_IS, group):
            self._note(index, WarningCode.GROUP_LOST)
            shared = mode >> 3 & mode & stat.S_IRWXO  # anyone may now be of the group, or no longer be
            mode = mode & stat.S_IRWXU | shared << 3 | shared
        if user not in (_AS_IT_IS, status.st_uid) and not attempt(staged.chown, user, _AS_IT_IS):
            self._note(index, WarningCode.OWNER_LOST)
        return mode

    def _copy_xattrs(self, index: int, staged: Node, mode: int, found: os.stat_result) -> int:
        try:
            with self._plan.tree.node(index, found) as old:
                names = old.xattr_names()
                lost = [
                    name for name in names if name not in _OF_THE_OLD_BYTES and not _copy(name, old, staged)
                ]
        except FileNotFoundError:
            return mode
        except OSError:
            lost = [ACCESS_ACL]
        for name in lost:
            self._note(index, WarningCode.ACL_LOST if is_acl(name) else WarningCode.XATTRS_LOST)
        return mode & stat.S_IRWXU if any(map(is_acl, lost)) else mode


def _copy(name: bytes, old: Node, new: Node) -> bool:
    with suppress(OSError):
        new.set_xattr(name, old.xattr(name))
        return True
    return False
