"""Gives entries their modes, times, owners and extended attributes."""

import errno
import stat
from contextlib import suppress

from ncbroadcast.storage.format.manifest import PERMISSIONS
from ncbroadcast.storage.format.warnings import WarningCode
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.access_changes import AccessChanges
from ncbroadcast.storage.sink.attribute_rules import SET_ID_BITS
from ncbroadcast.storage.sink.folder_plan import FolderPlan
from ncbroadcast.storage.sink.inheritance import Inheritance
from ncbroadcast.storage.sink.node import Node
from ncbroadcast.storage.sink.omissions import Cause
from ncbroadcast.storage.volumes import attempt

_OWNER_ACCESS = stat.S_IRUSR | stat.S_IWUSR
_REFUSALS = {
    errno.EPERM: omissions.NEEDS_ROOT,
    errno.EINVAL: omissions.NOT_STORED,
    errno.ENOTSUP: omissions.NOT_STORED,
    errno.ENOSYS: omissions.NOT_STORED,
}


class AttributeWriter:
    """An archive's attributes are applied in full, or that is a failure. Otherwise we keep what we can."""

    def __init__(self, plan: FolderPlan, access: AccessChanges) -> None:
        self._plan = plan
        self._manifest = plan.manifest
        self._entries = plan.manifest.entries
        self._archive = plan.options.archive
        self._inheritance = Inheritance(plan, access)
        self._access = access

    def apply_to_files(self, staged: list[int]) -> None:
        """These are whole. One that cannot have its attributes is omitted."""
        plan = self._plan
        for index in staged:
            parent, _, mode, _, mtime_ns, _ = self._entries[index]
            staging = plan.area.staging(parent)
            try:
                if self._archive or index in plan.fingerprints or self._inheritance.has_defaults(parent):
                    if cause := self.apply_to_staged(index, staging.node(index)):
                        plan.omit(index, cause)
                else:
                    staging.set_mode_and_time(index, mode & PERMISSIONS, mtime_ns)
            except OSError as error:
                raise omissions.write_failure(self._manifest, index, error) from None
            plan.heartbeat()

    def apply_to_staged(self, index: int, node: Node) -> Cause | None:
        """For what has been made in staging, where nobody else can reach it."""
        if self._archive:
            return self._restore(index, node)
        entry = self._entries[index]
        mode = self._inheritance.inherit(index, node)
        if not stat.S_ISLNK(entry.mode):
            attempt(node.chmod, mode)
        attempt(node.set_time, entry.mtime_ns)
        return None

    def adjust(self, index: int, node: Node, present_mode: int) -> Cause | None:
        """For what is in place. Changes only what differs: on a share, the sender may be watching it."""
        if self._archive:
            return self._restore(index, node)
        status = node.status()
        mode = self._plan.rules.mode_for(index, present_mode)
        is_done = True
        if not stat.S_ISLNK(status.st_mode) and stat.S_IMODE(status.st_mode) != mode:
            is_done = attempt(node.chmod, mode)
            if present_mode & SET_ID_BITS and present_mode & ~node.status().st_mode & SET_ID_BITS:
                self._access.note(index, WarningCode.PRIVILEGES_LOST)
        is_done &= self.set_time(index, node)
        return None if is_done else omissions.NOT_OURS

    def set_time(self, index: int, node: Node) -> bool:
        mtime_ns = self._entries[index].mtime_ns
        return node.status().st_mtime_ns == mtime_ns or attempt(node.set_time, mtime_ns)

    def _restore(self, index: int, node: Node) -> Cause | None:
        try:
            self._restore_rights(index, node)
            if not self.set_time(index, node):
                return omissions.NEEDS_ROOT
            return omissions.NOT_STORED if self._plan.rules.differences_after(index, node) else None
        except OSError as error:
            # A large xattr gives ENOSPC too.
            if error.errno in omissions.FATAL and error.errno != errno.ENOSPC:
                raise
            return _REFUSALS.get(error.errno or 0) or Cause.of("set the attributes of", error)

    def _restore_rights(self, index: int, node: Node) -> None:
        """The owner comes first, since a chown clears setuid bits and capabilities. The mode comes last."""
        status = node.status()
        owner, xattrs = self._manifest.owner(index), self._manifest.xattrs.get(index, {})
        present, mode = stat.S_IMODE(status.st_mode), stat.S_IMODE(self._entries[index].mode)
        has_mode = not stat.S_ISLNK(status.st_mode)
        has_owner = (status.st_uid, status.st_gid) == owner
        if has_owner and node.xattrs(xattrs) == xattrs:
            if has_mode and present != mode:
                node.chmod(mode)
            return
        # Meanwhile nobody may gain a right that only the old mode gives, or only the new one.
        interim = present & mode & (PERMISSIONS | stat.S_ISVTX) | _OWNER_ACCESS
        if has_mode and interim != present:
            node.chmod(interim)
        try:
            if not has_owner:
                node.chown(*owner)
            node.replace_xattrs(xattrs)
        except OSError:
            with suppress(OSError):  # setuid must not come back for another owner
                is_unmoved = node.status()[stat.ST_UID : stat.ST_GID + 1] == (status.st_uid, status.st_gid)
                if has_mode and is_unmoved:
                    node.chmod(present)
            raise
        if has_mode:
            node.chmod(mode)
