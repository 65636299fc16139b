"""Chooses the old files in which a transfer's content is worth looking for."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.sink.folder_plan import FolderPlan


class BasisChooser:
    """Offers each file's older copy, and what an earlier transfer staged of it. It only reads."""

    def __init__(self, plan: FolderPlan, read_existing: Callable[[int, int, int], bytes]) -> None:
        """Made once the plan is, before any data is staged."""
        self.similar = Ranges()  # the content that has a basis file, and so is worth a search
        self._plan = plan
        self._read_existing = read_existing
        self._resumed_lengths: dict[int, int] = {}  # of the staged files that an earlier transfer left
        for index, entry in enumerate(plan.manifest.entries):
            if entry.size and index not in plan.omitted:
                self._note(index)

    def basis_files(self, offset: int, length: int) -> list[BasisFile]:
        plan = self._plan
        basis_files = []
        for extent in plan.manifest.extents(offset, length):
            index = plan.links.get(extent.entry, extent.entry)  # a hard link's bytes are its original's
            if index in plan.omitted:
                continue
            place = extent.within.start, extent.within.stop, extent.offset
            if size := plan.basis_sizes.get(index):
                growth = plan.manifest.entries[index].size - size
                read = partial(self._read_existing, index)
                basis_files.append(BasisFile(*place, index, size, growth, read))
            if size := self._resumed_lengths.get(index):
                read = partial(self._read_staged, index)
                basis_files.append(BasisFile(*place, ("staged", index), size, 0, read))
        return basis_files

    def _note(self, index: int) -> None:
        plan = self._plan
        start, stop = plan.manifest.offsets[index : index + 2]
        if plan.basis_sizes.get(plan.links.get(index, index)):
            self.similar.add(start, stop)
        if index not in plan.links and (resumed := plan.staged_length(index)):
            self._resumed_lengths[index] = resumed
            self.similar.add(start, min(stop, start + resumed))

    def _read_staged(self, index: int, offset: int, length: int) -> bytes:
        with suppress(OSError):
            return self._plan.staging(index).read(index, offset, length)
        return b""
