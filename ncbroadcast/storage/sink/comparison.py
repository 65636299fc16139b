"""Says how each entry differs from what has its name, once all the bytes are known. It writes nothing."""

import os
import stat
from contextlib import suppress

from ncbroadcast.platform.filesystems import is_immutable
from ncbroadcast.storage.fingerprint import Inode, file_fingerprint, inode_of
from ncbroadcast.storage.format.manifest import TOP, Entry
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.attribute_rules import ABSENT, CONTENT, KEPT, TIME, is_same_time
from ncbroadcast.storage.sink.content import FolderContent
from ncbroadcast.storage.sink.deletions import Deletions
from ncbroadcast.storage.sink.folder_plan import FolderPlan
from ncbroadcast.storage.sink.name_checks import CollisionCheck
from ncbroadcast.storage.sink.omissions import Cause, OmissionError
from ncbroadcast.storage.sink.output_tree import is_removal_forbidden, write_error


class Comparison:
    """A dry run reports its `differences`, and a real run applies them.

    It looks at every entry afresh, since the folder may have changed while the data came. The methods that
    compare one give the bits of its `Difference`, or raise OmissionError.
    """

    def __init__(self, plan: FolderPlan, content: FolderContent, deletions: Deletions) -> None:
        self.differences = bytearray(len(plan.manifest.entries))
        self.originals = dict(plan.links)  # for each entry that is to be made as a hard link
        self.waiting: set[int] = set()  # the entries that can be placed only once something is deleted
        self._plan = plan
        self._content = content
        self._deletions = deletions
        self._entries = plan.manifest.entries
        self._collisions = CollisionCheck(plan.tree)
        self._folders = {TOP}  # those that are here
        self._touched: set[int] = set()  # the files in place whose metadata has changed since the plan
        self._linked_to = set(plan.annex.links.values())
        self._inodes: dict[int, Inode] = {}  # of those of them that stay
        self._holders: dict[Inode, int] = {}  # for each hard-linked file that stays, the entry that it is
        self._compare_all()
        content.confirm_in_place(self._touched)

    def reconsider(self, index: int) -> int:
        """For an entry whose name has been taken since: by another entry of ours, or by another host."""
        entry = self._entries[index]
        self._folders.add(entry.parent)
        try:
            self._record(index, self._compare(index, entry, placing=True))
        except OmissionError as error:
            self._omit(index, error.cause)
        return self.differences[index]

    def omit_waiting(self) -> None:
        """Nothing will be deleted after all."""
        for index in self.waiting:
            self._omit(index, omissions.STILL_IN_THE_WAY)

    def _compare_all(self) -> None:
        plan, omitted = self._plan, self._plan.omitted
        for index, entry in enumerate(self._entries):
            plan.heartbeat()
            if omitted.entries and omitted.covers(index):
                continue
            try:
                if bits := self._compare(index, entry):
                    self._record(index, bits)
            except OmissionError as error:
                self._omit(index, error.cause)
            except OSError as error:
                omitted.add_error(index, "look at", error)

    def _omit(self, index: int, cause: Cause) -> None:
        self._plan.omitted.add(index, cause)
        self.differences[index] = 0

    def _record(self, index: int, bits: int) -> None:
        plan = self._plan
        if plan.options.dry_run and bits and not bits & KEPT:
            bits = self._predict(index, bits)
        self.differences[index] = bits
        if self._deletions.must_wait(index) or self.originals.get(index) in self.waiting:
            self.waiting.add(index)
        if bits & KEPT and plan.options.archive:
            plan.omitted.report(index, omissions.NOT_OURS if plan.overwrite else omissions.ATTRIBUTES_KEPT)

    def _predict(self, index: int, bits: int) -> int:
        """What a real run would make of these differences."""
        entry = self._entries[index]
        is_new = bits & (ABSENT | CONTENT)
        if is_new and entry.parent in self._folders and self._is_placing_forbidden(entry, bits):
            raise OmissionError(omissions.forbidden("create"))
        cause = self._plan.rules.predicted_failure(index, bits)
        if not cause:
            return bits
        if is_new and not stat.S_ISDIR(entry.mode):
            raise OmissionError(cause)
        self._plan.omitted.report(index, cause)
        return bits if is_new else bits | KEPT

    def _is_placing_forbidden(self, entry: Entry, bits: int) -> bool:
        folder = self._plan.tree.folder(entry.parent)
        if bits & CONTENT:
            return is_removal_forbidden(folder, entry.name)
        # A folder with chattr's flag a still takes new names.
        return write_error(folder) != 0 and is_immutable(folder, b".")

    def _compare(self, index: int, entry: Entry, *, placing: bool = False) -> int:
        plan = self._plan
        found = plan.tree.existing(index) if entry.parent in self._folders else None
        if found is None:
            if index in plan.in_place:
                raise self._content.changed_here(index)
            return self._absent(index) if index in plan.annex.links else ABSENT
        lookalikes = self._lookalikes_here(index, placing) if index in plan.lookalikes else ()
        if self._collisions.collides(entry, lookalikes):
            raise OmissionError(omissions.COLLIDES)
        if index in plan.in_place:
            return self._compare_in_place(index, entry, found)
        if stat.S_IFMT(found.st_mode) != stat.S_IFMT(entry.mode):
            return self._replace(index, found)
        if stat.S_ISDIR(entry.mode):
            return self._compare_folder(index, found)
        if index in plan.links:
            return self._compare_link(index, entry, found)
        is_file = stat.S_ISREG(entry.mode)
        is_same = (
            self._content.has_bytes_of(index, found) if is_file else plan.tree.is_same_node(index, found)
        )
        if is_same and (self._holds(index, found) or index in plan.protected or not plan.overwrite):
            return self._keep(index, found)
        return self._replace(index, found)

    def _lookalikes_here(self, index: int, placing: bool) -> list[bytes]:
        earlier = (each for each in self._plan.lookalikes[index] if each not in self._plan.omitted)
        return [self._entries[each].name for each in earlier if placing or self.differences[each] != ABSENT]

    def _absent(self, link: int) -> int:
        plan = self._plan
        original = plan.annex.links[link]
        if original in plan.omitted:
            if link in plan.links:
                raise OmissionError(omissions.NO_ORIGINAL)
        elif link in plan.loose_links and not self.differences[original]:
            self.originals[link] = original
        return ABSENT

    def _compare_in_place(self, index: int, entry: Entry, found: os.stat_result) -> int:
        plan = self._plan
        if file_fingerprint(found) != plan.fingerprints[index]:
            if (
                not stat.S_ISREG(found.st_mode)
                or found.st_size != entry.size
                or (index in plan.trusted and not is_same_time(found, entry.mtime_ns))
                or not (self._holds(index, found) or index in plan.protected)
            ):
                raise self._content.changed_here(index)
            self._touched.add(index)
        is_plain = found.st_nlink == 1 and not (plan.options.archive or index in plan.loose_links)
        if is_plain and found.st_mode == entry.mode and found.st_mtime_ns == entry.mtime_ns:
            return 0
        return self._keep(index, found)

    def _compare_folder(self, index: int, found: os.stat_result) -> int:
        plan = self._plan
        self._folders.add(index)
        before = plan.folders.get(index)
        # Our own partial folder has changed its time, and unlocking it may have changed its mode.
        timed = before if before and index in plan.area.stagings else found
        bits = plan.rules.differences(index, found, plan.tree.original_mode(index, found)) & ~TIME
        if bits and not (plan.overwrite and plan.rules.may_change(index, found)):
            return bits | KEPT
        if plan.sets_folder_times and not plan.rules.has_time(index, timed):
            return bits | TIME if plan.rules.may_change(index, found) else plan.rules.as_kept(TIME)
        return bits

    def _compare_link(self, index: int, entry: Entry, found: os.stat_result) -> int:
        plan = self._plan
        original = plan.links[index]
        if original in plan.omitted:
            raise OmissionError(omissions.NO_ORIGINAL)
        if self._inodes.get(original) == inode_of(found):
            return self.differences[original]
        if not plan.overwrite and original in self._inodes and stat.S_ISREG(entry.mode):
            with suppress(OSError), plan.tree.opened(original) as descriptor:
                if plan.tree.has_bytes(index, descriptor, plan.heartbeat):
                    return 0  # another host has placed both, and a share may not show that they are one
        return self._replace(index, found)

    def _holds(self, index: int, found: os.stat_result) -> bool:
        """False if an earlier entry is this very file here, and another file at the source."""
        original = self._plan.annex.links.get(index, index)
        return found.st_nlink == 1 or self._holders.setdefault(inode_of(found), original) == original

    def _keep(self, index: int, found: os.stat_result) -> int:
        """For anything but a folder, if its content is right."""
        bits = self._plan.rules.differences(index, found)
        if index in self._linked_to:
            self._inodes[index] = inode_of(found)
        if not self._has_right_links(index, found):
            return bits | KEPT
        return self._adjust(index, found, bits) if bits else 0

    def _has_right_links(self, index: int, found: os.stat_result) -> bool:
        original = self._plan.loose_links.get(index)
        if original is not None and self._inodes.get(original) != inode_of(found):
            return False
        return self._holds(index, found)

    def _adjust(self, index: int, found: os.stat_result, bits: int) -> int:
        """For attributes that differ. A file that has names outside the transfer is copied, not changed."""
        plan = self._plan
        has_names_outside = found.st_nlink > max(1, plan.names[inode_of(found)])
        if not has_names_outside:
            may_change = plan.overwrite and plan.rules.may_change(index, found)
            return bits if may_change else plan.rules.as_kept(bits)
        has_staged_copy = index not in plan.in_place and index not in plan.protected
        if not (plan.overwrite and has_staged_copy):
            return plan.rules.as_kept(bits)
        self._inodes.pop(index, None)
        return bits | CONTENT

    def _replace(self, index: int, found: os.stat_result) -> int:
        plan = self._plan
        if stat.S_ISDIR(found.st_mode) and (cause := self._deletions.obstacle(index)):
            raise OmissionError(cause)
        if not plan.overwrite:
            unreadable = stat.S_ISREG(found.st_mode) and not plan.tree.is_readable(index)
            raise OmissionError(omissions.UNREADABLE if unreadable else omissions.DIFFERENT)
        if cause := plan.protected.get(index):
            raise OmissionError(cause)
        if stat.S_IFMT(found.st_mode) == stat.S_IFMT(self._entries[index].mode):
            with suppress(OSError):
                return CONTENT | plan.rules.differences(index, found)
        return CONTENT
