"""What will not arrive as it is at the sender, so that its user hears of it before anything is sent."""

import os
from collections import defaultdict
from collections.abc import Iterator

from ncbroadcast.events import Notice
from ncbroadcast.storage.failures import shown
from ncbroadcast.storage.format.manifest import SPECIAL_BITS, TOP, Manifest
from ncbroadcast.storage.format.sections import ACCESS_ACL, DEFAULT_ACL, Xattrs

_ACLS = {ACCESS_ACL, DEFAULT_ACL}
_LABEL = b"security.selinux"  # every file has one, and gets another where it arrives


class SourceWarnings:
    """Collects what the walk comes across, and sums it up in one notice of each kind."""

    def __init__(self) -> None:
        self._busy_disks: list[bytes] = []
        self._skipped: list[bytes] = []
        self._lost: defaultdict[str, int] = defaultdict(int)  # entries, by what they lose
        self._first_lost_at = b""
        self._user = os.geteuid()
        self._group = -1  # the first entry's group, which counts as the usual one

    def note_busy_disk(self, path: bytes) -> None:
        self._busy_disks.append(path)

    def note_skipped(self, path: bytes) -> None:
        self._skipped.append(path)

    def note_metadata(self, path: bytes, status: os.stat_result, xattrs: Xattrs) -> None:
        if self._group < 0:
            self._group = status.st_gid
        if status.st_uid != self._user or status.st_gid != self._group:
            self._lose("owners", path)
        if status.st_mode & SPECIAL_BITS:
            self._lose("special mode bits", path)
        if xattrs and xattrs.keys() & _ACLS:
            self._lose("ACLs", path)
        if xattrs and xattrs.keys() - _ACLS - {_LABEL}:
            self._lose("extended attributes", path)

    def notices(self, manifest: Manifest) -> Iterator[Notice]:
        if self._busy_disks:
            cure = "a write to it will fail the transfer, so unmount it or send a snapshot"
            yield Notice("in-use", f"{_some_of(self._busy_disks)} is mounted or in use: {cure}")
        if self._skipped:
            some = _some_of(self._skipped)
            yield Notice("skipped", f"without --archive, devices, sockets and pipes are left out: {some}")
        if escaping := list(_escaping_links(manifest)):
            yield Notice(
                "outside-links",
                f"symlinks point outside what is sent, so their targets will not arrive: "
                f"{_some_of(escaping)}; give --follow-links to send the targets instead",
            )
        if self._lost:
            lost = ", ".join(f"{what} ({count:,})" for what, count in self._lost.items())
            where = shown(self._first_lost_at)
            yield Notice(
                "not-kept", f"these will be lost: {lost}, first at {where}; --archive would keep them"
            )

    def _lose(self, what: str, path: bytes) -> None:
        self._lost[what] += 1
        self._first_lost_at = self._first_lost_at or path


def _escaping_links(manifest: Manifest) -> Iterator[bytes]:
    """The symlinks that point outside what is sent."""
    tops = {entry.name for entry in manifest.entries if entry.parent == TOP}
    for index, entry in enumerate(manifest.entries):
        if entry.target:
            path = manifest.path(index)
            destination = os.path.normpath(os.path.join(os.path.dirname(path), entry.target))
            if destination.partition(b"/")[0] not in tops:
                yield path


def _some_of(paths: list[bytes]) -> str:
    return shown(paths[0]) + (f" and {len(paths) - 1:,} more" if len(paths) > 1 else "")
