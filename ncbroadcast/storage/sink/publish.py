"""Moves verified files from staging to their names, one atomic step each."""

import os
import stat
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import zip_longest

from ncbroadcast.platform.filesystems import sync_file_system
from ncbroadcast.storage.descriptors import closing
from ncbroadcast.storage.failures import failing_to
from ncbroadcast.storage.fingerprint import fingerprint
from ncbroadcast.storage.format.manifest import PERMISSIONS, TOP, Entry
from ncbroadcast.storage.holes import CHUNK_BYTES
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.folder_plan import FolderPlan
from ncbroadcast.storage.sink.name_checks import CollisionCheck
from ncbroadcast.storage.sink.omissions import Cause
from ncbroadcast.storage.sink.output_tree import open_regular
from ncbroadcast.storage.volumes import sync_if_possible, where_supported

_FOLDER_POLICY = stat.S_ISGID | stat.S_ISVTX  # bits that the folder's administrator set, or that it inherited


class Publisher:
    """Places every entry. Without `overwrite`, nothing that exists is changed, not even its mode or time."""

    def __init__(self, plan: FolderPlan) -> None:
        self.changed = False  # whether anything has been placed
        self._plan = plan
        self._tree = plan.tree
        self._entries = plan.manifest.entries
        self._collisions = CollisionCheck(plan.tree)
        self._folders_to_update: set[int] = set()  # those whose mode and time we set
        self._existing_links = Counter(  # for each original, its hard links that are in place already
            original
            for link, original in plan.links.items()
            if link in plan.fingerprints and plan.fingerprints[link] == plan.fingerprints.get(original)
        )

    def publish(self, unchanged: set[int]) -> None:
        """Places all that it can, and adds the rest to the omitted. `unchanged` are there already."""
        omitted = self._plan.omitted
        for index, entry in enumerate(self._entries):
            if not omitted.covers(index):
                with omitted.omitting_on_error(index, "create"):
                    if cause := self._place_with_access(index, entry, index in unchanged):
                        omitted.add(index, cause)
            self._plan.heartbeat()
        with failing_to("finish the folders"), ExitStack() as stack:
            # syncfs reports failures since its descriptor was opened, so keep these past the stagings' close.
            roots = (each.folder for each in self._plan.stagings.values() if each.uses_syncfs)
            volumes = [stack.enter_context(closing(os.dup(root))) for root in roots]
            self._finish_folders()
            for volume in volumes:
                sync_file_system(volume)

    def _place_with_access(self, index: int, entry: Entry, unchanged: bool) -> Cause | None:
        try:
            return self._place(index, entry, unchanged)
        except PermissionError:
            if not self._tree.grant_access(entry.parent):
                raise
        return self._place(index, entry, unchanged)

    def _place(self, index: int, entry: Entry, unchanged: bool) -> Cause | None:
        found = self._tree.existing(index)
        if found and self._collisions.collides(entry, self._placed_lookalikes(index)):
            return omissions.COLLIDES
        if stat.S_ISDIR(entry.mode):
            return self._place_folder(index, entry, found)
        if index in self._plan.links:
            return self._place_link(index, entry, found)
        if found and (unchanged or self._is_same(index, entry, found)):
            self._keep(index, entry, found)
            return None
        if unchanged:
            raise FileNotFoundError("it was removed here during the transfer")
        if found and stat.S_ISDIR(found.st_mode):
            return omissions.FOLDER_IN_THE_WAY
        if found and not self._plan.overwrite:
            return omissions.DIFFERENT if self._is_readable(index, found) else omissions.UNREADABLE
        return self._move_in(index, entry)

    def _place_link(self, index: int, entry: Entry, found: os.stat_result | None) -> Cause | None:
        original = self._plan.links[index]
        staging = self._plan.staging(index)
        if original in self._plan.omitted or not (placed := self._tree.existing(original)):
            return omissions.NO_ORIGINAL
        if found and placed.st_nlink > 1 and fingerprint(found) == fingerprint(placed):
            return None
        if found and stat.S_ISDIR(found.st_mode):
            return omissions.FOLDER_IN_THE_WAY
        staging.discard(index)
        parent, name, *_ = self._entries[original]
        folders = {"src_dir_fd": self._tree.folder(parent), "dst_dir_fd": staging.folder}
        os.link(name, staging.name_of(index), **folders, follow_symlinks=False)
        return self._move_in(index, entry)

    def _placed_lookalikes(self, index: int) -> list[bytes]:
        earlier = self._plan.lookalikes.get(index, ())
        return [self._entries[each].name for each in earlier if each not in self._plan.omitted]

    def _place_folder(self, index: int, entry: Entry, found: os.stat_result | None) -> Cause | None:
        if found and stat.S_ISDIR(found.st_mode):
            if self._plan.overwrite:
                self._folders_to_update.add(index)
            return None
        if found and not self._plan.overwrite:
            return omissions.DIFFERENT
        parent = self._tree.folder(entry.parent)
        if found:
            with suppress(FileNotFoundError, IsADirectoryError):  # another receiver may share the folder
                os.unlink(entry.name, dir_fd=parent)
        self.changed = True
        try:
            os.mkdir(entry.name, entry.mode & PERMISSIONS | stat.S_IRWXU, dir_fd=parent)
        except FileExistsError:  # another receiver that shares the folder was quicker
            found = self._tree.existing(index)
            if not (found and stat.S_ISDIR(found.st_mode)):
                return omissions.DIFFERENT
        self._folders_to_update.add(index)
        return None

    def _move_in(self, index: int, entry: Entry) -> Cause | None:
        staged = self._plan.staging(index).name_of(index)
        staging = self._plan.staging(index).folder
        self.changed = True
        parent = self._tree.folder(entry.parent)
        if stat.S_ISLNK(entry.mode):
            with suppress(FileNotFoundError):
                os.unlink(staged, dir_fd=staging)
            os.symlink(entry.target, staged, dir_fd=staging)
            with where_supported():
                os.utime(staged, ns=(entry.mtime_ns, entry.mtime_ns), dir_fd=staging, follow_symlinks=False)
        if not self._plan.overwrite:
            try:  # unlike a rename, a link cannot replace what has appeared since we looked
                os.link(staged, entry.name, src_dir_fd=staging, dst_dir_fd=parent, follow_symlinks=False)
            except FileExistsError:
                found = self._tree.existing(index)
                return None if found and self._is_same(index, entry, found) else omissions.DIFFERENT
            except OSError:
                pass  # this file system has no hard links
            else:
                os.unlink(staged, dir_fd=staging)
                return None
        os.rename(staged, entry.name, src_dir_fd=staging, dst_dir_fd=parent)
        return None

    def _is_same(self, index: int, entry: Entry, found: os.stat_result) -> bool:
        """Whether what is there equals what we staged, as when another host on a share has just placed it."""
        if stat.S_IFMT(found.st_mode) != stat.S_IFMT(entry.mode):
            return False
        if stat.S_ISLNK(entry.mode):
            return self._tree.is_same_symlink(index)
        plan = self._plan
        staging = plan.staging(index)
        if plan.overwrite and fingerprint(found) == plan.fingerprints.get(index):
            return False  # replacing it is quicker than comparing
        if found.st_size != (plan.staged_length(index) if plan.manifest.streamed else entry.size):
            return False
        with (
            suppress(OSError),
            open_regular(staging.name_of(index), os.O_RDONLY, staging.folder) as ours,
            self._tree.opened(index) as theirs,
        ):
            return all(a == b for a, b in zip_longest(self._chunks(ours), self._chunks(theirs)))
        return False

    def _chunks(self, descriptor: int) -> Iterator[bytes]:
        while chunk := os.read(descriptor, CHUNK_BYTES):
            self._plan.heartbeat()
            yield chunk

    def _is_readable(self, index: int, found: os.stat_result) -> bool:
        with suppress(PermissionError):
            if stat.S_ISREG(found.st_mode):
                with self._tree.opened(index):
                    pass
            return True
        return False

    def _keep(self, index: int, entry: Entry, found: os.stat_result) -> None:
        """Leaves a file that is right in place, and syncs it, since whoever wrote it may not have."""
        if not stat.S_ISREG(entry.mode):
            return
        if index not in self._plan.protected:
            self._plan.staging(index).discard(index)
        # Other hard links may lie outside the output folder, so its mode and time are then not ours.
        only_ours = found.st_nlink == 1 + self._existing_links[index]
        may_update = self._plan.overwrite and only_ours and index not in self._plan.protected
        with suppress(PermissionError), self._tree.opened(index) as descriptor:
            if may_update:
                set_mode_and_time(descriptor, entry)
            if not self._plan.uses_syncfs(entry.parent):
                _sync(descriptor)

    def _finish_folders(self) -> None:
        plan = self._plan
        folders = (index for index, entry in enumerate(self._entries) if stat.S_ISDIR(entry.mode))
        placed = [index for index in folders if index not in plan.omitted]
        for staging in plan.stagings.values():  # before its folder gets its time and mode
            staging.close(keep=bool(plan.omitted) and not plan.manifest.streamed)
        for index in reversed((TOP, *placed)):  # deepest first, since filling a folder changes its time
            with suppress(PermissionError):  # one that we cannot enter has nothing of ours in it
                folder = self._tree.folder(index)
                if index in self._folders_to_update:
                    self._tree.keep_mode(index)
                    set_mode_and_time(folder, self._entries[index])
                if not plan.uses_syncfs(index):
                    _sync(folder)
            plan.heartbeat()


def set_mode_and_time(descriptor: int, entry: Entry) -> None:
    """Changes only what differs: on a share, the sender may be watching this very file for changes."""
    status = os.fstat(descriptor)
    mode = entry.mode & PERMISSIONS | (status.st_mode & _FOLDER_POLICY if stat.S_ISDIR(entry.mode) else 0)
    if stat.S_IMODE(status.st_mode) != mode:
        with where_supported():
            os.fchmod(descriptor, mode)
    if status.st_mtime_ns != entry.mtime_ns:
        with where_supported():
            os.utime(descriptor, ns=(entry.mtime_ns, entry.mtime_ns))


def _sync(descriptor: int) -> None:
    if not os.fstatvfs(descriptor).f_flag & os.ST_RDONLY:
        sync_if_possible(descriptor)
