"""Moves verified files from staging to their names, one atomic step each."""

import os
import stat
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import zip_longest

from ncbroadcast.storage.failures import failing_to
from ncbroadcast.storage.format.manifest import PERMISSIONS, TOP, Entry
from ncbroadcast.storage.holes import CHUNK_BYTES
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.names import Listings
from ncbroadcast.storage.sink.omissions import Cause
from ncbroadcast.storage.sink.target import Target
from ncbroadcast.storage.sink.tree import open_regular
from ncbroadcast.storage.source.listing import signature
from ncbroadcast.storage.volumes import sync_file_system, sync_if_possible, where_supported

_FOLDER_POLICY = stat.S_ISGID | stat.S_ISVTX  # bits that the folder's administrator set, or that it inherited


class Publisher:
    """Without `overwrite`, nothing that was there before is changed, not even its mode or time."""

    def __init__(self, target: Target) -> None:
        self._target, self._tree, self._entries = target, target.tree, target.manifest.entries
        self._listings = Listings(target.tree)
        self._to_restamp: set[int] = set()  # folders
        self._own_names = Counter(  # that each original has already, besides its first
            original
            for link, original in target.links.items()
            if link in target.seen and target.seen[link] == target.seen.get(original)
        )

    def publish(self, unchanged: set[int]) -> None:
        """Places all that it can, and adds the rest to the omitted. `unchanged` are there already."""
        omitted = self._target.omitted
        for index, entry in enumerate(self._entries):
            if not omitted.covers(index):
                with omitted.omitting_on_error(index, "create"):
                    if cause := self._place_unlocking(index, entry, index in unchanged):
                        omitted.add(index, cause)
            self._target.tick()
        with failing_to("finish the folders"), ExitStack() as stack:
            # A descriptor tells of the failures since it was opened, so these must outlive their folders.
            volumes = [os.dup(each.folder) for each in self._target.stagings.values() if each.batched]
            for volume in volumes:
                stack.callback(os.close, volume)
            self._finish_folders()
            for volume in volumes:
                sync_file_system(volume)

    def _place_unlocking(self, index: int, entry: Entry, unchanged: bool) -> Cause | None:
        try:
            return self._place(index, entry, unchanged)
        except PermissionError:
            if not self._tree.unlock(entry.parent):
                raise
        return self._place(index, entry, unchanged)

    def _place(self, index: int, entry: Entry, unchanged: bool) -> Cause | None:
        found = self._tree.existing(index)
        if found and self._listings.is_anothers(entry, self._placed_lookalikes(index)):
            return omissions.COLLIDES
        if stat.S_ISDIR(entry.mode):
            return self._place_folder(index, entry, found)
        if index in self._target.links:
            return self._place_link(index, entry, found)
        if found and (unchanged or self._is_same(index, entry, found)):
            self._keep(index, entry, found)
            return None
        if unchanged:
            raise FileNotFoundError("it was removed here during the transfer")
        if found and stat.S_ISDIR(found.st_mode):
            return omissions.FOLDER_IN_THE_WAY
        if found and not self._target.overwrite:
            return omissions.DIFFERENT if self._is_readable(index, found) else omissions.UNREADABLE
        return self._move_in(index, entry)

    def _place_link(self, index: int, entry: Entry, found: os.stat_result | None) -> Cause | None:
        original, staging = self._target.links[index], self._target.staging(index)
        if original in self._target.omitted or not (placed := self._tree.existing(original)):
            return omissions.NO_ORIGINAL
        if found and placed.st_nlink > 1 and signature(found) == signature(placed):
            return None
        if found and stat.S_ISDIR(found.st_mode):
            return omissions.FOLDER_IN_THE_WAY
        staging.discard(index)
        parent, name = self._entries[original][:2]
        folders = {"src_dir_fd": self._tree.folder(parent), "dst_dir_fd": staging.folder}
        os.link(name, staging.name_of(index), **folders, follow_symlinks=False)
        return self._move_in(index, entry)

    def _placed_lookalikes(self, index: int) -> list[bytes]:
        earlier = self._target.lookalikes.get(index, ())
        return [self._entries[each].name for each in earlier if each not in self._target.omitted]

    def _place_folder(self, index: int, entry: Entry, found: os.stat_result | None) -> Cause | None:
        if found and stat.S_ISDIR(found.st_mode):
            if self._target.overwrite:
                self._to_restamp.add(index)
            return None
        if found and not self._target.overwrite:
            return omissions.DIFFERENT
        parent = self._tree.folder(entry.parent)
        if found:
            with suppress(FileNotFoundError, IsADirectoryError):  # as below
                os.unlink(entry.name, dir_fd=parent)
        self._target.changed = True
        try:
            os.mkdir(entry.name, entry.mode & PERMISSIONS | stat.S_IRWXU, dir_fd=parent)
        except FileExistsError:  # another receiver that shares the folder was quicker
            found = self._tree.existing(index)
            if not (found and stat.S_ISDIR(found.st_mode)):
                return omissions.DIFFERENT
        self._to_restamp.add(index)
        return None

    def _move_in(self, index: int, entry: Entry) -> Cause | None:
        staged, staging = self._target.staging(index).name_of(index), self._target.staging(index).folder
        self._target.changed = True
        parent = self._tree.folder(entry.parent)
        if stat.S_ISLNK(entry.mode):
            with suppress(FileNotFoundError):
                os.unlink(staged, dir_fd=staging)
            os.symlink(entry.target, staged, dir_fd=staging)
            with where_supported():
                os.utime(staged, ns=(entry.mtime_ns, entry.mtime_ns), dir_fd=staging, follow_symlinks=False)
        if not self._target.overwrite:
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
        """As when another host that shares the folder has just placed it: it is then left alone."""
        if stat.S_IFMT(found.st_mode) != stat.S_IFMT(entry.mode):
            return False
        if stat.S_ISLNK(entry.mode):
            return os.readlink(entry.name, dir_fd=self._tree.folder(entry.parent)) == entry.target
        target, staging = self._target, self._target.staging(index)
        if target.overwrite and signature(found) == target.seen.get(index):
            return False  # replacing it is quicker than comparing
        if found.st_size != (target.staged_length(index) if target.manifest.streamed else entry.size):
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
            self._target.tick()
            yield chunk

    def _is_readable(self, index: int, found: os.stat_result) -> bool:
        with suppress(PermissionError):
            if stat.S_ISREG(found.st_mode):
                with self._tree.opened(index):
                    pass
            return True
        return False

    def _keep(self, index: int, entry: Entry, found: os.stat_result) -> None:
        """Whoever wrote it may not have synced it."""
        if not stat.S_ISREG(entry.mode):
            return
        if index not in self._target.irreplaceable:
            self._target.staging(index).discard(index)
        # With other names, which may lie outside the output folder, its mode and time are not ours to set.
        only_ours = found.st_nlink == 1 + self._own_names[index]
        may_restamp = self._target.overwrite and only_ours and index not in self._target.irreplaceable
        with suppress(PermissionError), self._tree.opened(index) as descriptor:
            if may_restamp:
                restamp(descriptor, entry)
            if not self._target.is_batched(entry.parent):
                _sync(descriptor)

    def _finish_folders(self) -> None:
        target, tree = self._target, self._tree
        folders = [
            n for n, each in enumerate(self._entries) if stat.S_ISDIR(each.mode) and n not in target.omitted
        ]
        for staging in target.stagings.values():  # before its folder gets its time and mode
            staging.close(keep=bool(target.omitted) and not target.manifest.streamed)
        for index in reversed((TOP, *folders)):  # deepest first, since filling a folder changes its time
            with suppress(PermissionError):  # one that we cannot enter has nothing of ours in it
                folder = tree.folder(index)
                if index in self._to_restamp:
                    tree.unlocked.pop(index, None)
                    restamp(folder, self._entries[index])
                if not target.is_batched(index):
                    _sync(folder)
            target.tick()


def restamp(descriptor: int, entry: Entry) -> None:
    """Changes only what differs: this may be the very file that the sender is watching."""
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
