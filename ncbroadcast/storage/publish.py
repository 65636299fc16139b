"""Moves verified files from staging to their names, one atomic step each."""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import zip_longest

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.failures import failing_to, shown
from ncbroadcast.storage.manifest import PERMISSIONS, TOP, Entry, Manifest
from ncbroadcast.storage.staging import Staging, sync_file_system, syncs_together
from ncbroadcast.storage.tree import Tree

CHUNK_BYTES = 1 << 20
_UNSUPPORTED = (errno.EPERM, errno.EACCES, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL, errno.EOVERFLOW)


class Publisher:
    """Without `overwrite`, nothing that was there before is changed, not even its mode or time."""

    def __init__(
        self, manifest: Manifest, tree: Tree, staging: Staging, overwrite: bool, tick: Callable[[], None]
    ) -> None:
        self._manifest, self._tree, self._staging = manifest, tree, staging
        self._overwrite, self._tick = overwrite, tick
        self._placed: set[tuple[int, int]] = set()
        self._folders: list[int] = []

    def publish(self, conflicts: set[int], unchanged: set[int]) -> None:
        """Adds to `conflicts` the entries whose names are taken. `unchanged` are there already."""
        entries = self._manifest.entries
        for index, entry in enumerate(entries):
            with failing_to(f"create {shown(self._manifest.path(index))}"):
                if (
                    index in conflicts
                    or entry.parent in conflicts
                    or not self._place(index, entry, index in unchanged)
                ):
                    conflicts.add(index)
            self._tick()
        with failing_to("finish the folders"):
            for index in reversed(self._folders):  # last, since filling a folder changes its time
                restamp(self._tree.folder(index), entries[index])
            if syncs_together(len(entries)):
                sync_file_system(self._staging.folder)
            else:
                for parent in {TOP, *(entry.parent for entry in entries)} - conflicts:
                    with suppress(OSError):  # not every file system syncs folders
                        os.fsync(self._tree.folder(parent))

    def _place(self, index: int, entry: Entry, unchanged: bool) -> bool:
        existing = self._tree.existing(index)
        if existing and self._is_placed(existing):
            name = shown(self._manifest.path(index))
            raise TransferError(
                Status.REFUSED, f"{name} collides with another name on this file system: rename it"
            )
        if stat.S_ISDIR(entry.mode):
            placed = self._place_folder(index, entry, existing)
        elif existing and (unchanged or self._is_same(index, entry, existing)):
            placed = True
            if self._overwrite and stat.S_ISREG(entry.mode):
                self._restamp_existing(index, entry, existing)
        elif existing and (stat.S_ISDIR(existing.st_mode) or not self._overwrite):
            placed = False
        else:
            placed = self._move_in(index, entry)
        if placed and (status := self._tree.existing(index)):
            self._placed.add((status.st_dev, status.st_ino))
        return placed

    def _is_placed(self, existing: os.stat_result) -> bool:
        """Whether an earlier entry has this name too, as where case is ignored. Hard links do not count."""
        has_one_name = existing.st_nlink == 1 or stat.S_ISDIR(existing.st_mode)
        return has_one_name and (existing.st_dev, existing.st_ino) in self._placed

    def _place_folder(self, index: int, entry: Entry, existing: os.stat_result | None) -> bool:
        parent = self._tree.folder(entry.parent)
        if existing and stat.S_ISDIR(existing.st_mode):
            if self._overwrite:
                with suppress(PermissionError):  # another user's folder can still be written into
                    os.fchmod(self._tree.folder(index), existing.st_mode | stat.S_IRWXU)
                    self._folders.append(index)
            return True
        if existing and not self._overwrite:
            return False
        if existing:
            os.unlink(entry.name, dir_fd=parent)
        try:
            os.mkdir(entry.name, entry.mode & PERMISSIONS | stat.S_IRWXU, dir_fd=parent)
        except FileExistsError:  # another receiver that shares the folder was quicker
            existing = self._tree.existing(index)
            return existing is not None and stat.S_ISDIR(existing.st_mode)
        self._folders.append(index)
        return True

    def _move_in(self, index: int, entry: Entry) -> bool:
        staged, staging, parent = (
            Staging.name_of(index),
            self._staging.folder,
            self._tree.folder(entry.parent),
        )
        if stat.S_ISLNK(entry.mode):
            with suppress(FileNotFoundError):
                os.unlink(staged, dir_fd=staging)
            os.symlink(entry.target, staged, dir_fd=staging)
            with _where_supported():
                os.utime(staged, ns=(entry.mtime_ns, entry.mtime_ns), dir_fd=staging, follow_symlinks=False)
        if not self._overwrite:
            try:  # unlike a rename, a link cannot replace what has appeared since we looked
                os.link(staged, entry.name, src_dir_fd=staging, dst_dir_fd=parent, follow_symlinks=False)
            except FileExistsError:
                existing = self._tree.existing(index)
                return existing is not None and self._is_same(index, entry, existing)
            except OSError:
                pass  # this file system has no hard links
            else:
                os.unlink(staged, dir_fd=staging)
                return True
        os.rename(staged, entry.name, src_dir_fd=staging, dst_dir_fd=parent)
        return True

    def _is_same(self, index: int, entry: Entry, existing: os.stat_result) -> bool:
        if stat.S_IFMT(existing.st_mode) != stat.S_IFMT(entry.mode):
            return False
        if stat.S_ISLNK(entry.mode):
            return os.readlink(entry.name, dir_fd=self._tree.folder(entry.parent)) == entry.target
        if self._overwrite or existing.st_size != entry.size:
            return False  # replacing it is quicker than comparing
        with (
            suppress(PermissionError),
            self._staging.opened(index, os.O_RDONLY) as staged,
            self._tree.opened(index) as theirs,
        ):
            return all(a == b for a, b in zip_longest(self._chunks(staged), self._chunks(theirs)))
        return False

    def _chunks(self, descriptor: int) -> Iterator[bytes]:
        while chunk := os.read(descriptor, CHUNK_BYTES):
            self._tick()
            yield chunk

    def _restamp_existing(self, index: int, entry: Entry, existing: os.stat_result) -> None:
        if existing.st_nlink > 1:
            return  # its other names may lie outside the output folder
        with self._tree.opened(index) as descriptor:
            restamp(descriptor, entry)


def restamp(descriptor: int, entry: Entry) -> None:
    with _where_supported():
        os.fchmod(descriptor, entry.mode & PERMISSIONS)
    with _where_supported():
        os.utime(descriptor, ns=(entry.mtime_ns, entry.mtime_ns))


@contextmanager
def _where_supported() -> Iterator[None]:
    """FAT and some network file systems keep no modes, or not every time. The content matters more."""
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
