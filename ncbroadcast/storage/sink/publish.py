"""Applies a comparison: moves verified files from staging to their names, one atomic step each."""

import os
import stat
from contextlib import ExitStack, suppress
from itertools import compress

from ncbroadcast.platform.filesystems import rename_without_replacing, sync_file_system
from ncbroadcast.storage.descriptors import closing
from ncbroadcast.storage.failures import failing_to
from ncbroadcast.storage.format.manifest import PERMISSIONS, TOP, Entry
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.attribute_rules import ABSENT, CONTENT, KEPT
from ncbroadcast.storage.sink.attribute_writer import AttributeWriter
from ncbroadcast.storage.sink.comparison import Comparison
from ncbroadcast.storage.sink.deletions import Deletions
from ncbroadcast.storage.sink.folder_plan import FolderPlan
from ncbroadcast.storage.sink.node import Node
from ncbroadcast.storage.sink.omissions import Cause
from ncbroadcast.storage.sink.staging import Staging
from ncbroadcast.storage.volumes import sync_if_possible

_NEW = ABSENT | CONTENT


class Publisher:
    """Places all that it can, and adds the rest to the omitted. It deletes only if nothing has failed."""

    def __init__(
        self, plan: FolderPlan, comparison: Comparison, deletions: Deletions, attributes: AttributeWriter
    ) -> None:
        self.applied = bytearray(len(plan.manifest.entries))  # the differences, as they are dealt with
        self._plan = plan
        self._tree = plan.tree
        self._entries = plan.manifest.entries
        self._omitted = plan.omitted
        self._comparison = comparison
        self._deletions = deletions
        self._attributes = attributes
        self._writable: set[int] = set()  # the folders that we have made sure of

    def publish(self) -> None:
        differences = self._comparison.differences
        waiting = self._comparison.waiting
        self._apply_all(
            [index for index in compress(range(len(differences)), differences) if index not in waiting]
        )
        self._sync_files_in_place()
        with failing_to("finish the folders"), ExitStack() as stack:
            # syncfs reports failures since its descriptor was opened, so keep these past the stagings' close.
            roots = (each.folder for each in self._plan.area.stagings.values() if each.uses_syncfs)
            volumes = [stack.enter_context(closing(os.dup(root))) for root in roots]
            if self._deletions:
                self._finish_folders(volumes)  # all else must be in place, and on the disk
                self._delete()
            self._remove_partial_folders()
            self._finish_folders(volumes)

    def _delete(self) -> None:
        if self._omitted.any_failed:
            self._comparison.omit_waiting()
            return
        self._deletions.remove_all()
        self._writable.clear()
        self._apply_all(sorted(self._comparison.waiting))

    def _apply_all(self, indices: list[int]) -> None:
        omitted, differences = self._omitted, self._comparison.differences
        for index in indices:
            self._plan.heartbeat()
            if omitted.entries and omitted.covers(index):
                continue
            try:
                try:
                    self._apply(index, differences[index])
                except FileExistsError:
                    self._apply(index, self._comparison.reconsider(index))
            except OSError as error:
                omitted.add_error(index, "create" if differences[index] & _NEW else "update", error)

    def _apply(self, index: int, bits: int) -> None:
        entry = self._entries[index]
        if bits & _NEW:
            if cause := self._place(index, entry, replacing=not bits & ABSENT):
                self._omitted.add(index, cause)
                return
        elif bits and not bits & KEPT and not stat.S_ISDIR(entry.mode):
            found = self._tree.require_existing(index)
            with self._tree.node(index, found) as node:
                bits = self._unless_refused(index, bits, self._attributes.adjust(index, node, found.st_mode))
        self.applied[index] = bits

    def _unless_refused(self, index: int, bits: int, refusal: Cause | None) -> int:
        """The differences to report, after an attempt to change the attributes of what is in place."""
        if refusal and self._plan.options.archive:
            self._omitted.report(index, refusal)
        return self._plan.rules.as_kept(bits) if refusal and bits and not bits & _NEW else bits

    def _place(self, index: int, entry: Entry, *, replacing: bool) -> Cause | None:
        if entry.parent not in self._writable:
            self._tree.make_writable(entry.parent)
            self._writable.add(entry.parent)
        if stat.S_ISDIR(entry.mode):
            self._make_folder(entry, replacing)
            return None
        staging = self._plan.area.staging(entry.parent)
        if index in self._comparison.originals:
            if cause := self._stage_link(index, staging):
                return cause
        elif not stat.S_ISREG(entry.mode) and (cause := self._stage_node(index, entry, staging)):
            return cause
        staged, parent = staging.name_of(index), self._tree.folder(entry.parent)
        if not replacing:
            rename_without_replacing(staging.folder, staged, parent, entry.name)
            return None
        try:
            os.rename(staged, entry.name, src_dir_fd=staging.folder, dst_dir_fd=parent)
        except IsADirectoryError:
            os.rmdir(entry.name, dir_fd=parent)
            os.rename(staged, entry.name, src_dir_fd=staging.folder, dst_dir_fd=parent)
        return None

    def _make_folder(self, entry: Entry, replacing: bool) -> None:
        parent = self._tree.folder(entry.parent)
        if replacing:
            with suppress(FileNotFoundError, IsADirectoryError):  # another host may share the folder
                os.unlink(entry.name, dir_fd=parent)
        # In an archive, its rights are for an owner and a group that it does not have yet.
        mode = 0 if self._plan.options.archive else entry.mode & PERMISSIONS
        os.mkdir(entry.name, mode | stat.S_IRWXU, dir_fd=parent)

    def _stage_link(self, index: int, staging: Staging) -> Cause | None:
        original = self._comparison.originals[index]
        if original in self._omitted or not self._tree.existing(original):
            return omissions.NO_ORIGINAL
        staging.discard(index)
        parent, name, *_ = self._entries[original]
        folders = {"src_dir_fd": self._tree.folder(parent), "dst_dir_fd": staging.folder}
        os.link(name, staging.name_of(index), **folders, follow_symlinks=False)
        return None

    def _stage_node(self, index: int, entry: Entry, staging: Staging) -> Cause | None:
        """For a symlink, a device, a pipe or a socket."""
        staging.discard(index)
        name = staging.name_of(index)
        if entry.target:
            os.symlink(entry.target, name, dir_fd=staging.folder)
        else:
            device = self._plan.manifest.devices.get(index, 0)
            try:
                os.mknod(name, stat.S_IFMT(entry.mode), device, dir_fd=staging.folder)
            except PermissionError:
                return omissions.NEEDS_ROOT
        return self._attributes.apply_to_staged(index, Node(staging.folder, name))

    def _sync_files_in_place(self) -> None:
        """Whoever wrote them may not have. Where syncfs is used, it does this too."""
        plan = self._plan
        if all(map(plan.area.uses_syncfs, plan.area.volumes)):
            return
        for index, entry in enumerate(self._entries):
            bits = self._comparison.differences[index]
            is_skipped = bits & _NEW or index in self._omitted or (index in plan.trusted and not bits)
            if stat.S_ISREG(entry.mode) and not is_skipped and not plan.area.uses_syncfs(entry.parent):
                try:
                    with suppress(PermissionError), self._tree.opened(index) as descriptor:
                        _sync(descriptor)
                except OSError as error:
                    self._omitted.add_error(index, "sync", error)
                plan.heartbeat()

    def _remove_partial_folders(self) -> None:
        """Before the folders that they are in get their times and modes."""
        for root in self._plan.area.stagings:
            with suppress(OSError):
                self._tree.make_writable(root)
        self._plan.area.close(keep=self._omitted.any_left_out and not self._plan.manifest.streamed)

    def _finish_folders(self, volumes: list[int]) -> None:
        plan = self._plan
        folders = [index for index in plan.area.volumes if index not in self._omitted]
        for index in reversed(folders):  # deepest first, since a folder's mode may shut us out
            with suppress(PermissionError):  # one that we cannot enter has nothing of ours in it
                folder = self._tree.folder(index)
                if index != TOP:
                    self._finish_folder(index, Node(folder))
                if not plan.area.uses_syncfs(index):
                    _sync(folder)
            plan.heartbeat()
        self._tree.restore_modes()
        for volume in volumes:
            sync_file_system(volume)

    def _finish_folder(self, index: int, node: Node) -> None:
        bits = self.applied[index]
        if bits & _NEW or (self._plan.overwrite and not bits & KEPT):
            mode = self._tree.original_mode(index, node.status())
            refusal = self._attributes.adjust(index, node, mode)
            if not refusal:
                self._tree.keep_mode(index)
            self.applied[index] = self._unless_refused(index, bits, refusal)
        elif self._plan.sets_folder_times and not self._attributes.set_time(index, node):
            self.applied[index] = self._unless_refused(index, bits, omissions.NOT_OURS)


def _sync(descriptor: int) -> None:
    if not os.fstatvfs(descriptor).f_flag & os.ST_RDONLY:
        sync_if_possible(descriptor)
