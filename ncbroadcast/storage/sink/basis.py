"""Chooses the old files in which a transfer's content is worth looking for."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from functools import partial

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.format.manifest import TOP, FileExtent
from ncbroadcast.storage.sink.basis_index import OldFileIndex
from ncbroadcast.storage.sink.basis_tree import OldFile, OldTree, ReversedPath
from ncbroadcast.storage.sink.folder_plan import FolderPlan

# The tree is walked only once the files that lack a basis hold this much for each entry of the manifest.
_BYTES_TO_WALK_PER_ENTRY = 8
# The walk takes in a tree of twice the manifest's size, and further entries in proportion to those bytes.
_BYTES_PER_ENTRY_WALKED = 1024
_LEAST_WALKED = 10_000
_MOST_WALKED = 250_000  # about 100 MB of memory
_LEAST_SOUGHT_BY_CONTENT = 1 << 16  # a smaller file is sought only where a name, size or time fits


class BasisChooser:
    """Offers each file's older copy, what an earlier transfer staged of it, and files of other names.

    What a receiver lacks tells the sender what it has. So other names are offered only to a sender that
    is authenticated, or that could replace those files anyway.
    """

    def __init__(
        self, plan: FolderPlan, read_existing: Callable[[int, int, int], bytes], *, authenticated: bool
    ) -> None:
        """Made once the plan is, before any data is staged."""
        self.similar = Ranges()  # the content that has a basis file, and so is worth a search
        self._plan = plan
        self._manifest = plan.manifest
        self._read_existing = read_existing
        self._authenticated = authenticated
        self._resumed_lengths: dict[int, int] = {}  # of the staged files that an earlier transfer left
        self._tree = OldTree(plan.tree.folder(TOP), plan.manifest, plan.heartbeat)
        self._index: OldFileIndex | None = None  # until the tree has been walked
        self._sought: set[int] = set()  # the files for which other names were wanted before that
        self._sought_bytes = 0
        self._find_similar()

    def basis_files(self, offset: int, length: int) -> list[BasisFile]:
        basis_files = []
        for listed in self._manifest.extents(offset, length):
            index = self._original(listed.entry)
            extent = FileExtent(index, listed.offset, listed.within)
            if index in self._plan.omitted:
                continue
            read = partial(self._read_existing, index)
            named = self._offer(extent, index, self._plan.basis_sizes.get(index, 0), read)
            matches, others = partial(self._matches, extent), partial(self._others, extent)
            basis_files.append(named._replace(matches=matches, others=others))
            if size := self._resumed_lengths.get(index):
                staged = self._offer(extent, ("staged", index), size, partial(self._read_staged, index))
                basis_files.append(staged._replace(growth=0))
        return basis_files

    def close(self) -> None:
        self._tree.close()

    def _find_similar(self) -> None:
        plan, entries, offsets = self._plan, self._manifest.entries, self._manifest.offsets
        with_basis = {index for index, size in plan.basis_sizes.items() if size}
        links = [link for link, original in plan.links.items() if original in with_basis]
        with_basis.difference_update(plan.links)
        with_basis.update(links)
        self.similar = plan.content_of(with_basis - plan.omitted.entries)
        without_basis = set(range(len(entries))).difference(with_basis, plan.omitted.entries)
        new = [index for index in sorted(without_basis) if entries[index].size]
        for index in plan.area.begun().difference(plan.links, plan.omitted.entries):
            if entries[index].size and (resumed := plan.staged_length(index)):
                self._resumed_lengths[index] = resumed
                self.similar.add(offsets[index], offsets[index] + min(entries[index].size, resumed))
        if old_files := self._old_files(map(self._original, new)):
            for index in new:
                plan.heartbeat()
                is_large = self._manifest.entries[index].size >= _LEAST_SOUGHT_BY_CONTENT
                if is_large or self._matching(old_files, self._original(index)):
                    self.similar.add(offsets[index], offsets[index + 1])

    def _old_files(self, sought: Iterable[int]) -> OldFileIndex | None:
        """Walks the tree once these files, with those that were sought before, make it worth the time."""
        if self._index is None and (self._authenticated or self._plan.overwrite):
            entries = self._manifest.entries
            for index in sought:
                if index not in self._sought:
                    self._sought.add(index)
                    self._sought_bytes += entries[index].size
            if self._sought_bytes >= _BYTES_TO_WALK_PER_ENTRY * len(entries):
                most = _LEAST_WALKED + 2 * len(entries) + self._sought_bytes // _BYTES_PER_ENTRY_WALKED
                files = self._tree.files(min(most, _MOST_WALKED), replaceable_only=not self._authenticated)
                self._index = OldFileIndex(files)
                self._sought.clear()
        return self._index

    def _matches(self, extent: FileExtent) -> Iterator[BasisFile]:
        if old_files := self._old_files([extent.entry]):
            for old in self._matching(old_files, extent.entry):
                yield self._offer_other(extent, old)

    def _others(self, extent: FileExtent) -> Iterator[BasisFile]:
        if old_files := self._old_files([extent.entry]):
            path = self._path_of(extent.entry)
            for old in old_files.nearest_in_size(self._manifest.entries[extent.entry].size):
                if old.path != path:
                    yield self._offer_other(extent, old)

    def _matching(self, old_files: OldFileIndex, index: int) -> list[OldFile]:
        entry = self._manifest.entries[index]
        return old_files.matches(entry.size, entry.mtime_ns, self._path_of(index))

    def _offer_other(self, extent: FileExtent, old: OldFile) -> BasisFile:
        """Hard links to one file count as one."""
        return self._offer(
            extent, (old.inode, old.size, old.mtime_ns), old.size, partial(self._tree.read, old)
        )

    def _offer(
        self, extent: FileExtent, file: Hashable, size: int, read: Callable[[int, int], bytes]
    ) -> BasisFile:
        growth = self._manifest.entries[extent.entry].size - size
        return BasisFile(extent.within.start, extent.within.stop, extent.offset, file, size, growth, read)

    def _original(self, index: int) -> int:
        """A hard link's bytes are its original's."""
        return self._plan.links.get(index, index)

    def _path_of(self, index: int) -> ReversedPath:
        if index == TOP:
            return ()
        entry = self._manifest.entries[index]
        return entry.name, self._path_of(entry.parent)

    def _read_staged(self, index: int, offset: int, length: int) -> bytes:
        with suppress(OSError):
            return self._plan.staging(index).read(index, offset, length)
        return b""
