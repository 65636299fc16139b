"""Walks what is to be sent, and lists it."""

import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ncbroadcast import limits
from ncbroadcast.errors import UsageError
from ncbroadcast.storage.devices import is_in_use, sectors_written
from ncbroadcast.storage.failures import shown
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.manifest import PERMISSIONS, TOP, Entry
from ncbroadcast.storage.holes import data_runs
from ncbroadcast.storage.source.exclusions import Exclusions
from ncbroadcast.storage.source.warnings import SourceWarnings

Signature = tuple[int, int, int, int]

_LEAST_HOLE = 1 << 16  # smaller ones are not worth remembering


def signature(status: os.stat_result) -> Signature:
    """Changes whenever a file's content does, since nobody can set a ctime back, and at other times too."""
    size = sectors_written(status.st_rdev) if stat.S_ISBLK(status.st_mode) else status.st_size
    return status.st_ino, size, status.st_mtime_ns, status.st_ctime_ns


class Listing:
    """A symlink that is named is followed; one inside a folder is sent as a symlink, or followed.

    A file's second and later names come last, so that their bytes fill whole blocks, which nobody needs.
    """

    def __init__(self, roots: Sequence[bytes], exclusions: Exclusions, *, follow_links: bool) -> None:
        self.entries: list[Entry] = []
        self.files: dict[int, tuple[bytes, Signature]] = {}
        self.holes: dict[int, list[tuple[int, int]]] = {}
        self.annex, self.caveats = Annex({}, {}), SourceWarnings()
        self._exclusions, self._follow_links = exclusions, follow_links
        self._folders: dict[int, tuple[int, int]] = {}  # device and inode, to find loops of symlinks
        self._linked: dict[tuple[int, int], int] = {}
        self._links: list[tuple[Entry, bytes, int]] = []
        for root in roots:
            self._walk(root)
        for entry, path, original in self._links:
            self.annex.links[len(self.entries)] = original
            self.files[len(self.entries)] = path, self.files[original][1]
            self.entries.append(self.entries[original]._replace(parent=entry.parent, name=entry.name))

    def _walk(self, root: bytes) -> None:
        pending, name = [(TOP, root)], os.path.basename(os.path.abspath(root))
        while pending:
            parent, path = pending.pop()
            try:
                if not (
                    self._exclusions
                    and self._is_excluded(os.path.normpath(name + b"/" + path[len(root) :]), path)
                ):
                    pending += self._add(parent, name if parent == TOP else os.path.basename(path), path)
            except OSError as error:
                raise UsageError(
                    f"cannot read {shown(path)}: {error.strerror}; check the path and its permissions"
                ) from None
            if len(self.entries) + len(self._links) > limits.MAX_FILES:
                raise UsageError(
                    f"there are over {limits.MAX_FILES:,} files: send them in parts, or pipe a tar"
                )

    def _is_excluded(self, arrival: bytes, path: bytes) -> bool:
        return self._exclusions.match(arrival, folder=os.path.isdir(path))

    def _add(self, parent: int, name: bytes, path: bytes) -> list[tuple[int, bytes]]:
        """Lists one entry, and gives its children, last first."""
        status = os.stat(path, follow_symlinks=parent == TOP)
        followed = self._follow_links and stat.S_ISLNK(status.st_mode)
        if followed and not self._is_ancestor(target := _target_of(path), parent):
            status = target
        elif self._follow_links and self._is_ancestor(status, parent):
            raise UsageError(f"{shown(path)} lies inside itself, by way of a symlink: drop --follow-links")
        kind, index = stat.S_IFMT(status.st_mode), len(self.entries)
        mtime_ns = max(-(2**63), min(2**63 - 1, status.st_mtime_ns))
        entry = Entry(parent, name, kind | status.st_mode & PERMISSIONS, 0, mtime_ns)
        if kind in (stat.S_IFDIR, stat.S_IFREG):
            self.caveats.note(path, status)
        if kind == stat.S_IFDIR:
            self._folders[index] = status.st_dev, status.st_ino
            self.entries.append(entry)
            return [(index, os.path.join(path, child)) for child in sorted(os.listdir(path), reverse=True)]
        if kind == stat.S_IFREG:
            self._add_file(
                entry._replace(size=status.st_size), path, status, linked=status.st_nlink > 1 and not followed
            )
        elif kind == stat.S_IFLNK:
            self.entries.append(entry._replace(target=os.readlink(path)))
        elif parent != TOP:
            self.caveats.skip(path)
        elif kind == stat.S_IFBLK:
            self._add_disk(entry, path, status)
        else:
            raise _not_a_file(path)
        return []

    def _add_file(self, entry: Entry, path: bytes, status: os.stat_result, *, linked: bool) -> None:
        index = len(self.entries)
        original = self._linked.setdefault((status.st_dev, status.st_ino), index) if linked else index
        if original != index and self.files[original][1] == signature(status):  # inode numbers alone can lie
            self._links.append((entry, path, original))
            return
        with opened(path) as descriptor:  # so that an unreadable file is refused now
            if not entry.size and os.read(descriptor, 1) and not os.fstat(descriptor).st_size:
                raise _not_a_file(path)  # as in /proc: it would arrive empty
            if 512 * status.st_blocks < entry.size - _LEAST_HOLE:
                self._find_holes(index, descriptor, entry.size)
        self.entries.append(entry)
        self.files[index] = path, signature(status)

    def _find_holes(self, index: int, descriptor: int, size: int) -> None:
        holes, end = [], 0
        for start, stop in (*data_runs(descriptor, 0, size), (size, size)):
            if start - end >= _LEAST_HOLE:
                holes.append((end, start))
            end = stop
        if holes:
            self.holes[index] = holes
            self.annex.data_bytes[index] = size - sum(stop - start for start, stop in holes)

    def _add_disk(self, entry: Entry, path: bytes, status: os.stat_result) -> None:
        """It arrives as a file, which only its owner may read."""
        with opened(path) as descriptor:
            size = os.lseek(descriptor, 0, os.SEEK_END)
        if not size:
            raise UsageError(f"{shown(path)} is an empty device: attach or insert its disk")
        if is_in_use(path):
            self.caveats.busy_disks.append(path)
        self.files[len(self.entries)] = path, signature(status)
        self.entries.append(entry._replace(mode=stat.S_IFREG | 0o600, size=size))

    def _is_ancestor(self, status: os.stat_result, parent: int) -> bool:
        while parent != TOP and self._folders[parent] != (status.st_dev, status.st_ino):
            parent = self.entries[parent].parent
        return parent != TOP


@contextmanager
def opened(path: bytes) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # in case a pipe has taken the file's place
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _target_of(link: bytes) -> os.stat_result:
    try:
        return os.stat(link)
    except OSError as error:
        cure = "mend or remove it, or drop --follow-links"
        raise UsageError(f"cannot follow the symlink {shown(link)}: {error.strerror}; {cure}") from None


def _not_a_file(path: bytes) -> UsageError:
    name = shown(path)
    return UsageError(f"{name} is not an ordinary file, folder or disk: stream it with ncb-send - < {name}")
