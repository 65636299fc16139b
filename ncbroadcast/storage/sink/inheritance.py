"""What belongs to a place, and so passes to whatever we put there.

A file that is written in place keeps its owner, ACL and extended attributes, and one that is created in a
folder gets that folder's group and default ACL. Ours are made in staging, and must be given these.
"""

import os
import stat
from collections import defaultdict
from contextlib import suppress
from enum import Enum
from typing import NamedTuple

from ncbroadcast.events import Notice
from ncbroadcast.storage.format.manifest import PERMISSIONS, TOP
from ncbroadcast.storage.sink.attribute_rules import SET_ID_BITS
from ncbroadcast.storage.sink.folder_plan import FolderPlan
from ncbroadcast.storage.sink.node import ACCESS_ACL, DEFAULT_ACL, Node, is_acl
from ncbroadcast.storage.volumes import attempt

_AS_IT_IS = -1  # to chown
_CAPABILITIES = b"security.capability"
_OF_THE_OLD_BYTES = (_CAPABILITIES, b"security.ima", b"security.evm")


class Loss(Enum):
    """What could not be passed on, with {} for the paths."""

    OWNER = "the owner of {} could not be kept: run ncb-recv as root"
    GROUP = "the group of {} could not be kept, so its rights were narrowed: run ncb-recv as a member of it"
    ACL = "the ACL of {} could not be kept, so only its owner has rights: set it again"
    XATTRS = "the extended attributes of {} could not be kept: set them again"
    PRIVILEGES = "the setuid or setgid bit, or the capabilities, of {} were cleared: send with --archive"
    LINKED = "{} became a hard link, and so has the owner, group and ACL of its other name"


class Heritage(NamedTuple):
    """What a folder hands down that a staged file does not have by itself."""

    group: int = _AS_IT_IS
    acl: bytes = b""


class Inheritance:
    """Passes on what it can. For the rest it narrows access, and has a notice."""

    def __init__(self, plan: FolderPlan) -> None:
        self._plan = plan
        self._entries = plan.manifest.entries
        self._heritages: dict[int, Heritage] = {}
        self._losses: defaultdict[Loss, set[int]] = defaultdict(set)

    def hands_down(self, folder: int) -> bool:
        return self._heritage(folder) != (_AS_IT_IS, b"")

    def pass_on(self, index: int, staged: Node) -> int:
        """Gives the mode that the staged entry may then have."""
        entry = self._entries[index]
        mode = entry.mode & PERMISSIONS
        if found := self._predecessor(index):
            mode = self._set_owner(index, staged, mode, found.st_uid, found.st_gid)
            return self._copy_xattrs(index, staged, mode, found)
        heritage = self._heritage(entry.parent)
        mode = self._set_owner(index, staged, mode, _AS_IT_IS, heritage.group)
        if (
            heritage.acl
            and stat.S_ISREG(entry.mode)
            and not attempt(staged.set_xattr, ACCESS_ACL, heritage.acl)
        ):
            self.note(index, Loss.ACL)
            mode &= stat.S_IRWXU
        return mode

    def note_linked(self, index: int, original: os.stat_result) -> None:
        found = self._predecessor(index)
        if found and (found.st_uid, found.st_gid) != (original.st_uid, original.st_gid):
            self.note(index, Loss.LINKED)

    def note(self, index: int, loss: Loss) -> None:
        self._losses[loss].add(index)

    def notices(self, applied: bytearray) -> list[Notice]:
        """Only for the entries that were in fact changed."""
        notices = []
        for loss, entries in self._losses.items():
            if changed := [index for index in entries if applied[index]]:
                others = f" (and {len(changed) - 1:,} more)" if len(changed) > 1 else ""
                notices.append(
                    Notice("not-kept", loss.value.format(self._plan.manifest.shown(min(changed)) + others))
                )
        return notices

    def _predecessor(self, index: int) -> os.stat_result | None:
        """What the entry replaces, if that is of its own kind."""
        entry = self._entries[index]
        with suppress(OSError):
            found = self._plan.tree.existing(index)
            if found and stat.S_IFMT(found.st_mode) == stat.S_IFMT(entry.mode):
                return found
        return None

    def _heritage(self, folder: int) -> Heritage:
        if folder not in self._heritages:
            if folder == TOP or folder in self._plan.folders:
                self._heritages[folder] = self._read_heritage(folder)
            else:  # a new folder hands down what it gets
                self._heritages[folder] = self._heritage(self._entries[folder].parent)
        return self._heritages[folder]

    def _read_heritage(self, folder: int) -> Heritage:
        staging = os.fstat(self._plan.area.staging(folder).folder)
        group, acl = (os.getegid() if staging.st_mode & stat.S_ISGID else _AS_IT_IS), b""
        with suppress(OSError):  # it may have gone, and it may have no ACL
            node = Node(self._plan.tree.folder(folder))
            if (status := node.status()).st_mode & stat.S_ISGID:
                group = status.st_gid
            acl = node.xattr(DEFAULT_ACL)
        return Heritage(group, acl)

    def _set_owner(self, index: int, staged: Node, mode: int, user: int, group: int) -> int:
        status = staged.status()
        if group not in (_AS_IT_IS, status.st_gid) and not attempt(staged.chown, _AS_IT_IS, group):
            self.note(index, Loss.GROUP)
            shared = mode >> 3 & mode & stat.S_IRWXO  # anyone may now be of the group, or no longer be
            mode = mode & stat.S_IRWXU | shared << 3 | shared
        if user not in (_AS_IT_IS, status.st_uid) and not attempt(staged.chown, user, _AS_IT_IS):
            self.note(index, Loss.OWNER)
        return mode

    def _copy_xattrs(self, index: int, staged: Node, mode: int, found: os.stat_result) -> int:
        if found.st_mode & SET_ID_BITS:
            self.note(index, Loss.PRIVILEGES)
        try:
            with self._plan.tree.node(index, found) as old:
                names = old.xattr_names()
                lost = [
                    name for name in names if name not in _OF_THE_OLD_BYTES and not _copy(name, old, staged)
                ]
        except FileNotFoundError:
            return mode
        except OSError:
            names, lost = [], [ACCESS_ACL]
        if _CAPABILITIES in names:
            self.note(index, Loss.PRIVILEGES)
        for name in lost:
            self.note(index, Loss.ACL if is_acl(name) else Loss.XATTRS)
        return mode & stat.S_IRWXU if any(map(is_acl, lost)) else mode


def _copy(name: bytes, old: Node, new: Node) -> bool:
    with suppress(OSError):
        new.set_xattr(name, old.xattr(name))
        return True
    return False
