"""Warns of the changes to who may use a file, which an update that is not an archive brings with it."""

import os
import stat
from collections import defaultdict
from contextlib import suppress
from itertools import compress

from ncbroadcast.storage.format.manifest import TOP
from ncbroadcast.storage.format.warnings import PathWarning, WarningCode
from ncbroadcast.storage.sink.attribute_rules import ABSENT, CONTENT, KEPT, MODE, SET_ID_BITS, SHARED_RIGHTS
from ncbroadcast.storage.sink.folder_plan import FolderPlan
from ncbroadcast.storage.sink.node import ACCESS_ACL, CAPABILITIES


class AccessChanges:
    """The comparison shows most. What the system refuses, a real run notes and a dry run predicts."""

    def __init__(self, plan: FolderPlan) -> None:
        self._plan = plan
        self._entries = plan.manifest.entries
        self._noted: defaultdict[WarningCode, set[int]] = defaultdict(set)
        self._user = os.geteuid()
        self._groups = {os.getegid(), *os.getgroups()}

    def note(self, index: int, code: WarningCode) -> None:
        self._noted[code].add(index)

    def review(self, differences: bytearray, originals: dict[int, int]) -> None:
        """Call it before anything is placed. `originals` has those of the hard links that will be made."""
        plan = self._plan
        if plan.options.archive:
            return
        for index in compress(range(len(differences)), differences):
            bits = differences[index]
            if bits & (CONTENT | MODE) and not bits & KEPT:
                with suppress(OSError):
                    self._review_existing(index, bits, originals.get(index))
            elif bits & ABSENT and plan.options.dry_run and index not in originals:
                self._predict_new(index)
            plan.heartbeat()

    def warnings(self, applied: bytearray) -> list[PathWarning]:
        """Only for the entries that are in fact changed."""
        warnings = []
        for code, entries in sorted(self._noted.items()):
            if changed := [index for index in entries if applied[index] and not applied[index] & KEPT]:
                warnings.append(PathWarning(code, len(changed), self._plan.manifest.path(min(changed))))
        return warnings

    def _review_existing(self, index: int, bits: int, original: int | None) -> None:
        plan = self._plan
        found = plan.tree.require_existing(index)
        mode = plan.rules.mode_for(index if original is None else original, found.st_mode)
        if mode & ~found.st_mode & SHARED_RIGHTS and not stat.S_ISLNK(found.st_mode):
            self.note(index, WarningCode.WIDENED)
        if not bits & CONTENT:
            if found.st_mode & ~mode & SET_ID_BITS:
                self.note(index, WarningCode.PRIVILEGES_LOST)
            return
        if found.st_mode & SET_ID_BITS or plan.tree.xattr(index, CAPABILITIES):
            self.note(index, WarningCode.PRIVILEGES_LOST)
        if original is not None:
            if self._access_of(index) != self._access_of(original):
                self.note(index, WarningCode.LINKED)
        elif plan.options.dry_run and self._user != 0:
            if found.st_uid != self._user:
                self.note(index, WarningCode.OWNER_LOST)
            self._predict_group(index, found.st_gid)

    def _access_of(self, index: int) -> tuple[int, int, bytes]:
        """The owner, group and ACL that a file has, and keeps if it is replaced. A new one is ours."""
        with suppress(OSError):
            found = self._plan.tree.require_existing(index)
            return found.st_uid, found.st_gid, self._plan.tree.xattr(index, ACCESS_ACL)
        return self._user, os.getegid(), b""

    def _predict_new(self, index: int) -> None:
        folder = self._entries[index].parent
        while folder != TOP and folder not in self._plan.folders:
            folder = self._entries[folder].parent
        status = self._plan.folders.get(folder)
        is_staged = not stat.S_ISDIR(self._entries[index].mode)
        if status and status.st_mode & stat.S_ISGID and is_staged and self._user != 0:
            self._predict_group(index, status.st_gid)

    def _predict_group(self, index: int, group: int) -> None:
        """A staged file has the group of a setgid output folder by itself."""
        out = os.fstat(self._plan.tree.folder(TOP))
        if group not in self._groups and not (out.st_mode & stat.S_ISGID and out.st_gid == group):
            self.note(index, WarningCode.GROUP_LOST)
