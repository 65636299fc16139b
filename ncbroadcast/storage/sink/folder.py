"""A folder as a transfer's destination: each file in it is whole or absent."""

import errno
import hashlib
import os
import stat
from collections import defaultdict
from collections.abc import Callable, Container
from contextlib import ExitStack, suppress
from functools import partial
from typing import NamedTuple

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.errors import Status, TransferError
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.failures import failing_to, shown
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.manifest import TOP, FileExtent, Manifest
from ncbroadcast.storage.holes import data_chunks, is_zeros
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.publish import Publisher, restamp
from ncbroadcast.storage.sink.rollback_guard import RollbackGuard
from ncbroadcast.storage.sink.target import Target
from ncbroadcast.storage.source.listing import signature

_COPY_ATTEMPTS = 5  # on a share, a file that another host replaces goes stale under its reader


class ReusedRange(NamedTuple):
    """A range of the content that was right when it was read, at least in part, from existing files."""

    offset: int
    length: int
    is_right: Callable[[bytearray], bool]


class FolderSink:
    """Bytes that an existing file has right are borrowed from it, and all others are staged.

    A file that is borrowed whole stays in place. If a lender changes before the commit, as when another
    host shares the folder, the loans are checked again.
    """

    ordered, warning = False, ""

    _target: Target  # set by `prepare`, which comes before everything but `close`

    def __init__(
        self, path: str, *, overwrite: bool, owner: str = "anyone", succession: RollbackGuard | None = None
    ) -> None:
        """`owner` tells this receiver's partial folders from those of other hosts that share the folder."""
        self.activity, self.changed = 0, False
        self.similar = Ranges()
        self._path, self._overwrite, self._owner = path, overwrite, owner
        self._cleanup = ExitStack()
        self._succession = succession or RollbackGuard()
        self._succession.enter(self)
        self._cleanup.callback(self._succession.leave, self)
        self._resumable = False
        self._borrowed: defaultdict[int, Ranges] = defaultdict(Ranges)
        self._loans: list[ReusedRange] = []
        self._begun: dict[int, int] = {}  # the lengths of staged files, as an earlier transfer left them
        self._zeros: defaultdict[int, Ranges] = defaultdict(Ranges)  # where an existing file has them too

    def prepare(self, manifest: bytes, size: int | None, annex: bytes = b"") -> Ranges:
        self._manifest = Manifest.decode(manifest)
        self._manifest.require_offered(size)
        extras = Annex.decode(annex, self._manifest)
        with failing_to(f"write in {self._path}"):
            out = os.open(self._path, os.O_RDONLY | os.O_DIRECTORY)
            self._cleanup.callback(os.close, out)
            target = self._target = Target(
                out, self._manifest, extras, overwrite=self._overwrite, owner=self._owner, tick=self._tick
            )
            self._cleanup.callback(lambda: target.close(keep=self._resumable))
            target.inspect()
            if self._manifest.streamed:
                target.staging(0).discard(0)  # what an earlier stream left is of no use
            return self._find_candidates()

    def adopt(self, offset: int, length: int, is_right: Callable[[bytearray], bool]) -> bool:
        target, extents = self._target, list(self._manifest.extents(offset, length))
        if all(self._needs_no_bytes(extent.entry) for extent in extents):
            return True  # nothing of it would be kept, so it need not be sent
        own, sources = {extent[:2] for extent in extents}, map(self._source_of, extents)
        present = [extent for extent in sources if extent.stop <= target.old_sizes.get(extent.entry, 0)]
        unstaged = [extent for extent in present if target.staged_length(extent.entry) < extent.stop]
        # A staged file has holes where the existing file was right, so that gets a turn even there.
        for borrowed in [unstaged] if unstaged == present else [unstaged, present]:
            if self._holds(ReusedRange(offset, length, is_right), {extent.entry for extent in borrowed}):
                self._borrow(
                    [extent for extent in borrowed if extent[:2] in own],
                    ReusedRange(offset, length, is_right),
                )
                return True
        if len(extents) == 1 and extents[0].entry in target.irreplaceable:
            self._omit_irreplaceable(extents[0].entry)
            return True
        return False

    def basis_files(self, offset: int, length: int) -> list[BasisFile]:
        target, basis_files = self._target, []
        for extent in map(self._source_of, self._manifest.extents(offset, length)):
            index, place = extent.entry, (extent.within.start, extent.within.stop, extent.offset)
            if index in target.omitted:
                continue
            if size := target.old_sizes.get(index):
                growth = self._manifest.entries[index].size - size
                basis_files.append(
                    BasisFile(*place, index, size, growth, partial(self._read, index, staged=False))
                )
            if size := self._begun.get(index):
                basis_files.append(
                    BasisFile(*place, ~index, size, 0, partial(self._read, index, staged=True))
                )
        return basis_files

    def write_zeros(self, offset: int, length: int) -> None:
        target = self._target
        for extent in self._manifest.extents(offset, length):
            if self._needs_no_bytes(index := extent.entry):
                continue
            if index in target.existing and self._existing_is_zeros(index, extent.offset, extent.stop):
                self._zeros[index].add(extent.offset, extent.stop)
            elif index in target.irreplaceable:
                self._omit_irreplaceable(index)
            if index not in target.irreplaceable:
                with failing_to(f"write {shown(self._manifest.path(index))}"):
                    target.staging(index).clear(index, extent.offset, extent.stop)

    def write(self, offset: int, data: memoryview) -> None:
        target = self._target
        for extent in self._manifest.extents(offset, len(data)):
            index, part = extent.entry, data[extent.within]
            if self._needs_no_bytes(index):
                continue
            if index in target.existing and self._existing_has(extent, part):
                is_right = partial(_has_digest, hashlib.sha256(part).digest())
                self._borrow([extent], ReusedRange(offset + extent.within.start, len(part), is_right))
            elif index in target.irreplaceable:
                self._omit_irreplaceable(index)
            else:
                self._stage(index, extent.offset, part)

    def commit(self) -> tuple[str, ...]:
        target, entries = self._target, self._manifest.entries
        files = [
            n for n, entry in enumerate(entries) if stat.S_ISREG(entry.mode) and not self._needs_no_bytes(n)
        ]
        unchanged = {index for index in files if index in target.existing and self._is_all_there(index)}
        changed = [index for index in files if index not in unchanged]
        for index in changed:
            with failing_to(f"write {shown(self._manifest.path(index))}"):
                self._complete(index)
        self._check_loans(unchanged)
        for index in changed:  # only now, since its mode may not let us read it again
            with failing_to(f"write {shown(self._manifest.path(index))}"):
                restamp(target.staging(index).descriptor(index), entries[index])
            self._tick()
        with failing_to("sync the files"):
            for staging in target.stagings.values():
                staging.sync()
                staging.require_ours()
        names = [entry.name for entry in entries if entry.parent == TOP]
        with self._succession.placing(self, names):
            Publisher(target).publish(unchanged)
        self.changed = target.changed
        if target.omitted:
            raise target.omitted.failure()
        self.close(resumable=False)
        return tuple(os.path.join(self._path, os.fsdecode(name)) for name in names)

    def close(self, *, resumable: bool) -> None:
        self._resumable = resumable
        with suppress(OSError):
            self._cleanup.close()

    def _tick(self) -> None:
        self.activity += 1

    def _needs_no_bytes(self, index: int) -> bool:
        return index in self._target.omitted or index in self._target.links

    def _source_of(self, extent: FileExtent) -> FileExtent:
        """A hard link's bytes are its original's."""
        original = self._target.links.get(extent.entry)
        return extent if original is None else extent._replace(entry=original)

    def _is_all_there(self, index: int) -> bool:
        there = Ranges([*self._borrowed.get(index, ()), *self._zeros.get(index, ())])
        return there.covers(0, self._manifest.entries[index].size)

    def _find_candidates(self) -> Ranges:
        target, candidates, offsets = self._target, Ranges(), self._manifest.offsets
        for index, entry in enumerate(self._manifest.entries):
            start, stop = offsets[index], offsets[index + 1]
            if self._needs_no_bytes(index):
                candidates.add(start, stop)
                if index in target.links and target.old_sizes.get(target.links[index]):
                    self.similar.add(start, stop)
            elif entry.size:
                old, begun = target.old_sizes.get(index, 0), target.staged_length(index)
                candidates.add(start, min(stop, start + max(old, begun)))
                self.similar.add(start, stop if old else min(stop, start + begun))
                if begun:
                    self._begun[index] = begun
        return candidates

    def _read(self, index: int, offset: int, length: int, *, staged: bool) -> bytes:
        with suppress(OSError):
            if staged:
                return self._target.staging(index).read(index, offset, length)
            with self._target.tree.opened(index) as descriptor:
                return os.pread(descriptor, length, offset)
        return b""

    def _existing_is_zeros(self, index: int, start: int, stop: int) -> bool:
        with suppress(OSError), self._target.tree.opened(index) as descriptor:
            for _, chunk in data_chunks(descriptor, start, stop):
                self._tick()
                if not is_zeros(chunk):
                    return False
            return True
        return False

    def _borrow(self, extents: list[FileExtent], loan: ReusedRange) -> None:
        for extent in extents:
            self._borrowed[extent.entry].add(extent.offset, extent.stop)
        if extents:
            self._loans.append(loan)

    def _holds(self, loan: ReusedRange, from_existing: Container[int]) -> bool:
        """Whether a range is right, when read from some existing files and otherwise from staging."""
        data = bytearray(loan.length)
        try:
            for index, start, within in map(
                self._source_of, self._manifest.extents(loan.offset, loan.length)
            ):
                if index in from_existing:
                    with self._target.tree.opened(index) as descriptor:
                        os.preadv(descriptor, [memoryview(data)[within]], start)
                elif index in self._target.omitted or not self._target.staged_length(index):
                    return False
                else:
                    descriptor = self._target.staging(index).descriptor(index)
                    os.preadv(descriptor, [memoryview(data)[within]], start)
        except OSError:
            return False
        return loan.is_right(data)

    def _existing_has(self, extent: FileExtent, part: memoryview) -> bool:
        return self._read(extent.entry, extent.offset, len(part), staged=False) == bytes(part)

    def _stage(self, index: int, offset: int, data: memoryview) -> None:
        with failing_to(f"write {shown(self._manifest.path(index))}"):
            staging = self._target.staging(index)
            try:
                staging.write(index, offset, data)
            except OSError as error:
                if error.errno != errno.EFBIG:
                    raise
                self._target.omitted.add(index, omissions.Cause.of("write", error))
                self._target.give_up_if_nothing_is_left()

    def _omit_irreplaceable(self, index: int) -> None:
        cause = self._target.irreplaceable[index]
        try:
            with self._target.tree.opened(index):
                pass
        except OSError:  # it may be the same, for all that this user can tell
            cause = omissions.UNREADABLE if cause is omissions.DIFFERENT else cause
        self._target.omitted.add(index, cause)
        self._target.give_up_if_nothing_is_left()

    def _complete(self, index: int) -> None:
        """Gives a staged file the parts that were found in the existing one, and its final length."""
        for attempts_left in reversed(range(_COPY_ATTEMPTS)):
            try:
                self._copy_borrowed(index)
                break
            except OSError as error:
                if error.errno not in (errno.ESTALE, errno.ENOENT) or not attempts_left:
                    raise
        staging = self._target.staging(index)
        if not self._manifest.streamed:
            size = self._manifest.entries[index].size
            if staging.lengths.get(index, 0) != size:
                os.ftruncate(staging.descriptor(index), size)
                staging.lengths[index] = size
        self._tick()

    def _copy_borrowed(self, index: int) -> None:
        if self._borrowed.get(index):
            staging = self._target.staging(index)
            with self._target.tree.opened(index) as existing:
                for start, stop in self._borrowed[index]:
                    staging.clear(index, start, stop)
                    for offset, chunk in data_chunks(existing, start, stop):
                        staging.write(index, offset, chunk)
                        self._tick()

    def _check_loans(self, unchanged: set[int]) -> None:
        """Where a lender's metadata has changed, its bytes decide."""
        target, doubtful = self._target, set()
        for index in unchanged.union(index for index, parts in self._borrowed.items() if parts):
            if index not in target.omitted:
                with failing_to(f"look at {shown(self._manifest.path(index))}"):
                    found = target.tree.existing(index)
                if index in unchanged and (not found or found.st_size != self._manifest.entries[index].size):
                    raise self._changed_here(index)
                if not found or signature(found) != target.seen[index]:
                    doubtful.add(index)
        for index in doubtful & unchanged:
            if not all(self._existing_is_zeros(index, *run) for run in self._zeros.get(index, ())):
                raise self._changed_here(index)
        in_place = unchanged | {index for index in target.existing if index in target.omitted}
        for loan in self._loans if doubtful else ():
            lenders = doubtful.intersection(extent.entry for extent in self._manifest.extents(*loan[:2]))
            if lenders and not self._holds(loan, in_place):
                raise self._changed_here(min(lenders))
            self._tick()

    def _changed_here(self, index: int) -> TransferError:
        name = shown(self._manifest.path(index))
        return TransferError(Status.IO_ERROR, f"{name} was changed here during the transfer: send it again")


def _has_digest(digest: bytes, data: bytearray) -> bool:
    return hashlib.sha256(data).digest() == digest
