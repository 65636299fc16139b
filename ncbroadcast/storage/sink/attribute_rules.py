"""Which mode, time, owner and extended attributes an entry should have, and how it differs from them."""

import os
import stat

from ncbroadcast.platform.filesystems import is_immutable
from ncbroadcast.storage.format.changes import Difference
from ncbroadcast.storage.format.manifest import DEVICE_KINDS, PERMISSIONS, SPECIAL_BITS, Manifest
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.node import ACCESS_ACL, DEFAULT_ACL, Node, rights_allowed_by
from ncbroadcast.storage.sink.omissions import Cause
from ncbroadcast.storage.sink.output_tree import OutputTree
from ncbroadcast.storage.sink.staging_area import StagingArea

# As plain integers, since arithmetic on flags is too slow to do for each of a million entries.
ABSENT = Difference.ABSENT.value
CONTENT = Difference.CONTENT.value
MODE = Difference.MODE.value
TIME = Difference.TIME.value
OWNER = Difference.OWNER.value
XATTRS = Difference.XATTRS.value
KEPT = Difference.KEPT.value

SET_ID_BITS = stat.S_ISUID | stat.S_ISGID
SHARED_RIGHTS = stat.S_IRWXG | stat.S_IRWXO
_TICKS_NS = (2 * 10**9, 10**9, 10**7, 1000, 100)  # FAT, ext3, exFAT, some shares, NTFS
_FAT_EPOCH_NS = 315_619_200 * 10**9  # 2 January 1980: FAT has no earlier year, and no time zones


class AttributeRules:
    """An archive asks for all of them. Otherwise only the permissions and the time are the sender's."""

    def __init__(self, manifest: Manifest, tree: OutputTree, area: StagingArea) -> None:
        self._manifest = manifest
        self._entries = manifest.entries
        self._options = manifest.options
        self._tree = tree
        self._area = area
        self._user = os.geteuid()
        self._groups = {os.getegid(), *os.getgroups()}

    def mode_for(self, index: int, present: int) -> int:
        """The mode for what is here, given its present one. It gains no right that an ACL here withholds."""
        mode = self._entries[index].mode
        if self._options.archive:
            return stat.S_IMODE(mode)
        if gained := mode & ~present & SHARED_RIGHTS:
            mode &= ~gained | self._rights_allowed(index)
        special = present & SPECIAL_BITS
        if stat.S_ISREG(mode) and mode & ~present & PERMISSIONS:
            special &= ~SET_ID_BITS  # or more users could run it, or write it, with its owner's rights
        return mode & PERMISSIONS | special

    def differences(self, index: int, found: os.stat_result, mode: int | None = None) -> int:
        """`mode` stands in for that of `found`."""
        bits = 0 if self.has_time(index, found) else TIME
        mode = found.st_mode if mode is None else mode
        is_right = stat.S_ISLNK(mode) or stat.S_IMODE(mode) == self.mode_for(index, mode)
        if not is_right and (self._options.archive or self._keeps_modes(index)):
            bits |= MODE
        if self._options.archive:
            with self._tree.node(index, found) as node:
                bits |= self._archive_differences(index, node, found)
        return bits

    def differences_after(self, index: int, node: Node) -> int:
        """Of what an archive asks for, what a file system has silently not kept."""
        status = node.status()
        bits = self._archive_differences(index, node, status)
        if not stat.S_ISLNK(status.st_mode) and status.st_mode != self._entries[index].mode:
            bits |= MODE
        return bits

    def has_time(self, index: int, found: os.stat_result) -> bool:
        wanted = self._entries[index].mtime_ns
        if is_same_time(found, wanted):
            return True
        return max(wanted, found.st_mtime_ns) < _FAT_EPOCH_NS and not self._keeps_modes(index)

    def may_change(self, index: int, found: os.stat_result) -> bool:
        """Whether the system would let us. A real run finds out by trying."""
        if not self._options.dry_run:
            return True
        parent, name, *_ = self._entries[index]
        if is_immutable(self._tree.folder(parent), name):
            return False
        folder = index if stat.S_ISDIR(found.st_mode) else parent
        is_read_only = os.fstatvfs(self._tree.folder(folder)).f_flag & os.ST_RDONLY
        return self._user in (0, found.st_uid) and not is_read_only

    def as_kept(self, bits: int) -> int:
        """For differences that are not ours to mend. A time alone is then none, except to an archive."""
        return bits | KEPT if bits != TIME or self._options.archive else 0

    def predicted_failure(self, index: int, bits: int) -> Cause | None:
        """For a dry run: why an archive's entry, which differs by `bits`, could not be made right."""
        if not self._options.archive:
            return None
        if self._user != 0 and bits & (ABSENT | CONTENT | OWNER):
            user, group = self._manifest.owner(index)
            is_device = stat.S_IFMT(self._entries[index].mode) in DEVICE_KINDS
            if user != self._user or group not in self._groups or is_device:
                return omissions.NEEDS_ROOT
        return None if self._keeps_modes(index) else omissions.NOT_STORED

    def _rights_allowed(self, index: int) -> int:
        """Beside an ACL, the group's bits are a mask: raising it would let in those whom the ACL names."""
        allowed = rights_allowed_by(self._tree.xattr(self._entries[index].parent, DEFAULT_ACL))
        return allowed & ~stat.S_IRWXG if self._tree.xattr(index, ACCESS_ACL) else allowed

    def _archive_differences(self, index: int, node: Node, found: os.stat_result) -> int:
        bits = 0 if (found.st_uid, found.st_gid) == self._manifest.owner(index) else OWNER
        wanted = self._manifest.xattrs.get(index, {})
        return bits if node.xattrs(wanted) == wanted else bits | XATTRS

    def _keeps_modes(self, index: int) -> bool:
        folder = index if index in self._area.volumes else self._entries[index].parent
        return self._area.keeps_modes(folder)


def is_same_time(found: os.stat_result, mtime_ns: int) -> bool:
    """As nearly as the file system can store it. Nobody sets a ctime, so a round one shows a coarse clock."""
    stored = found.st_mtime_ns
    if stored == mtime_ns:
        return True
    return any(
        not (stored % tick or found.st_ctime_ns % tick) and abs(stored - mtime_ns) < tick
        for tick in _TICKS_NS
    )
