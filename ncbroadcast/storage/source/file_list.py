"""Walks what is to be sent, and lists it."""

import os
import stat
from collections.abc import Sequence
from contextlib import AbstractContextManager

from ncbroadcast import limits
from ncbroadcast.errors import UsageError
from ncbroadcast.platform.block_devices import is_in_use
from ncbroadcast.platform.filesystems import data_runs
from ncbroadcast.storage.descriptors import closing
from ncbroadcast.storage.exclusions import Exclusions
from ncbroadcast.storage.failures import shown
from ncbroadcast.storage.fingerprint import Fingerprint, fingerprint
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.manifest import DEVICE_KINDS, PERMISSIONS, TOP, Entry
from ncbroadcast.storage.format.sections import Owner, Xattrs, is_archived
from ncbroadcast.storage.source.warnings import SourceWarnings

_LEAST_HOLE = 1 << 16  # smaller ones are not worth remembering


class FileList:
    """The entries under some paths, with each file's path, fingerprint and holes.

    A symlink given as a path is followed; one inside a folder only with `follow_links`. Hard links are
    listed last, so that their repeated bytes fill whole blocks, which receivers need not ask for.
    """

    def __init__(
        self, roots: Sequence[bytes], exclusions: Exclusions, *, follow_links: bool, archive: bool
    ) -> None:
        self._archive = archive
        self.skipped: set[tuple[int, bytes]] = set()
        self.owners: list[Owner] = []
        self.devices: dict[int, int] = {}
        self.xattrs: dict[int, Xattrs] = {}
        self.entries: list[Entry] = []
        self.files: dict[int, tuple[bytes, Fingerprint]] = {}
        self.holes: dict[int, list[tuple[int, int]]] = {}
        self.warnings = SourceWarnings()
        self._exclusions = exclusions
        self._follow_links = follow_links
        self._folders: dict[int, tuple[int, int]] = {}  # device and inode, to find loops of symlinks
        self._originals: dict[tuple[int, int], int] = {}  # by device and inode, the first entry of each
        self._links: list[tuple[Entry, bytes, int]] = []  # with their paths and originals
        self._data_bytes: dict[int, int] = {}
        for root in roots:
            self._walk(root)
        links = {len(self.entries) + at: original for at, (_, _, original) in enumerate(self._links)}
        self.annex = Annex(links, self._data_bytes)
        for entry, path, original in self._links:
            self.files[len(self.entries)] = path, self.files[original][1]
            if archive:
                self.owners.append(self.owners[original])
            if original in self.xattrs:
                self.xattrs[len(self.entries)] = self.xattrs[original]
            self.entries.append(self.entries[original]._replace(parent=entry.parent, name=entry.name))

    def _walk(self, root: bytes) -> None:
        name = os.path.basename(os.path.abspath(root))
        pending = [(TOP, root)]
        while pending:
            parent, path = pending.pop()
            try:
                if not self._is_excluded(name + b"/" + path[len(root) :], path):
                    pending += self._add(parent, name if parent == TOP else os.path.basename(path), path)
            except OSError as error:
                raise UsageError(
                    f"cannot read {shown(path)}: {error.strerror}; check the path and its permissions"
                ) from None
            if len(self.entries) + len(self._links) > limits.MAX_FILES:
                raise UsageError(
                    f"there are over {limits.MAX_FILES:,} files: send them in parts, or pipe a tar"
                )

    def _is_excluded(self, received_path: bytes, path: bytes) -> bool:
        if not self._exclusions:
            return False  # saves a stat for each entry
        return self._exclusions.match(os.path.normpath(received_path), folder=os.path.isdir(path))

    def _add(self, parent: int, name: bytes, path: bytes) -> list[tuple[int, bytes]]:
        """Lists one entry, and gives its children, last first."""
        status = os.stat(path, follow_symlinks=parent == TOP)
        followed = self._follow_links and stat.S_ISLNK(status.st_mode)
        if followed and not self._is_ancestor(target := _target_of(path), parent):
            status = target
        elif self._follow_links and self._is_ancestor(status, parent):
            raise UsageError(f"{shown(path)} lies inside itself, by way of a symlink: drop --follow-links")
        kind = stat.S_IFMT(status.st_mode)
        mtime_ns = max(-(2**63), min(2**63 - 1, status.st_mtime_ns))
        mode = status.st_mode if self._archive else kind | status.st_mode & PERMISSIONS
        index = len(self.entries)
        children = self._add_entry(Entry(parent, name, mode, 0, mtime_ns), path, status, followed=followed)
        if self._archive and index < len(self.entries):
            self.owners.append((status.st_uid, status.st_gid))
            follow = kind != stat.S_IFLNK
            names = filter(is_archived, map(os.fsencode, os.listxattr(path, follow_symlinks=follow)))
            if xattrs := {each: os.getxattr(path, each, follow_symlinks=follow) for each in names}:
                self.xattrs[index] = xattrs
        elif not self._archive and kind in (stat.S_IFDIR, stat.S_IFREG):
            self.warnings.note_metadata(path, status)
        return children

    def _add_entry(
        self, entry: Entry, path: bytes, status: os.stat_result, *, followed: bool
    ) -> list[tuple[int, bytes]]:
        kind = stat.S_IFMT(entry.mode)
        parent = entry.parent
        if kind == stat.S_IFDIR:
            index = len(self.entries)
            self._folders[index] = status.st_dev, status.st_ino
            self.entries.append(entry)
            return [(index, os.path.join(path, child)) for child in sorted(os.listdir(path), reverse=True)]
        if kind == stat.S_IFREG:
            linked = status.st_nlink > 1 and not followed
            self._add_file(entry._replace(size=status.st_size), path, status, linked=linked)
        elif kind == stat.S_IFLNK:
            self.entries.append(entry._replace(target=os.readlink(path)))
        elif parent != TOP and self._archive:
            if kind in DEVICE_KINDS:
                self.devices[len(self.entries)] = status.st_rdev
            self.entries.append(entry)
        elif parent != TOP:
            self.skipped.add((parent, entry.name))
            self.warnings.note_skipped(path)
        elif kind == stat.S_IFBLK:
            self._add_disk(entry, path, status)
        else:
            raise _not_a_file(path)
        return []

    def _add_file(self, entry: Entry, path: bytes, status: os.stat_result, *, linked: bool) -> None:
        index = len(self.entries)
        original = self._originals.setdefault((status.st_dev, status.st_ino), index) if linked else index
        # Some file systems give different files one inode number, so compare the rest too.
        if original != index and self.files[original][1] == fingerprint(status):
            self._links.append((entry, path, original))
            return
        with opened(path) as descriptor:  # so that an unreadable file is refused now
            if not entry.size and os.read(descriptor, 1) and not os.fstat(descriptor).st_size:
                raise _not_a_file(path)  # as in /proc: it would arrive empty
            if 512 * status.st_blocks < entry.size - _LEAST_HOLE:
                self._find_holes(index, descriptor, entry.size)
        self.entries.append(entry)
        self.files[index] = path, fingerprint(status)

    def _find_holes(self, index: int, descriptor: int, size: int) -> None:
        holes = []
        end = 0
        for start, stop in (*data_runs(descriptor, 0, size), (size, size)):
            if start - end >= _LEAST_HOLE:
                holes.append((end, start))
            end = stop
        if holes:
            self.holes[index] = holes
            self._data_bytes[index] = size - sum(stop - start for start, stop in holes)

    def _add_disk(self, entry: Entry, path: bytes, status: os.stat_result) -> None:
        """A disk arrives as a file, which only its owner may read."""
        with opened(path) as descriptor:
            size = os.lseek(descriptor, 0, os.SEEK_END)
        if not size:
            raise UsageError(f"{shown(path)} is an empty device: attach or insert its disk")
        if is_in_use(path):
            self.warnings.note_busy_disk(path)
        self.files[len(self.entries)] = path, fingerprint(status)
        self.entries.append(entry._replace(mode=stat.S_IFREG | 0o600, size=size))

    def _is_ancestor(self, status: os.stat_result, parent: int) -> bool:
        while parent != TOP and self._folders[parent] != (status.st_dev, status.st_ino):
            parent = self.entries[parent].parent
        return parent != TOP


def opened(path: bytes) -> AbstractContextManager[int]:
    return closing(os.open(path, os.O_RDONLY | os.O_NONBLOCK))  # in case a pipe has taken the file's place


def _target_of(link: bytes) -> os.stat_result:
    try:
        return os.stat(link)
    except OSError as error:
        cure = "mend or remove it, or drop --follow-links"
        raise UsageError(f"cannot follow the symlink {shown(link)}: {error.strerror}; {cure}") from None


def _not_a_file(path: bytes) -> UsageError:
    name = shown(path)
    return UsageError(f"{name} is not an ordinary file, folder or disk: stream it with ncb-send - < {name}")
