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
from ncbroadcast.events import Notice
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.failures import failing_to
from ncbroadcast.storage.fingerprint import fingerprint
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.changes import ChangeList, Difference
from ncbroadcast.storage.format.manifest import TOP, FileExtent, Manifest
from ncbroadcast.storage.holes import data_chunks, is_zeros
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.basis import BasisChooser
from ncbroadcast.storage.sink.folder_plan import FolderPlan
from ncbroadcast.storage.sink.publish import Publisher, set_mode_and_time
from ncbroadcast.storage.sink.rollback_guard import RollbackGuard

_COPY_ATTEMPTS = 5  # on a share, a file that another host replaces goes stale under its reader


class ReusedRange(NamedTuple):
    """A range of the content that matched its digest when read, wholly or partly, from existing files."""

    offset: int
    length: int
    is_right: Callable[[bytearray], bool]


class FolderSink:
    """Receives into a folder. Bytes that an existing file has right are reused, and all others are staged.

    A file that is reused whole stays in place. If an existing file changes before the commit, as when
    another host shares the folder, the ranges reused from it are verified again.
    """

    ordered = False
    warning = ""
    _plan: FolderPlan  # set by `prepare`, which comes before everything but `close`
    _basis: BasisChooser

    def __init__(
        self,
        path: str,
        *,
        overwrite: bool,
        owner: str = "anyone",
        guard: RollbackGuard | None = None,
        allow_delete: bool = False,
        allow_archive: bool = False,
        authenticated: bool = False,
    ) -> None:
        """`owner` tells this receiver's partial folders from those of other hosts that share the folder."""
        self.activity = 0
        self.changes = b""
        self.similar = Ranges()
        self.unneeded = Ranges()
        self.dry_run = False
        self.notices: list[Notice] = []
        self._path = path
        self._overwrite = overwrite
        self._owner = owner
        self._allow_delete = allow_delete
        self._allow_archive = allow_archive
        self._authenticated = authenticated
        self._cleanup = ExitStack()
        self._guard = guard or RollbackGuard()
        self._guard.enter(self)
        self._cleanup.callback(self._guard.leave, self)
        self._resumable = False
        self._reused: defaultdict[int, Ranges] = defaultdict(Ranges)  # by file, at offsets in the file
        self._reused_ranges: list[ReusedRange] = []  # the same bytes, with the means to verify them again
        self._zeros: defaultdict[int, Ranges] = defaultdict(Ranges)  # zeros that the existing file has too

    def prepare(self, manifest: bytes, size: int | None, annex: bytes = b"", quick: bool = False) -> Ranges:
        self._manifest = Manifest.decode(manifest)
        self._manifest.require_offered(size)
        annexed = Annex.decode(annex, self._manifest)
        with failing_to(f"write in {self._path}"):
            out = os.open(self._path, os.O_RDONLY | os.O_DIRECTORY)
            self._cleanup.callback(os.close, out)
            plan = self._plan = FolderPlan(
                out, self._manifest, annexed, self._heartbeat, overwrite=self._overwrite, owner=self._owner
            )
            self._cleanup.callback(lambda: plan.close(keep=self._resumable))
            plan.inspect()
            if self._manifest.streamed:
                plan.staging(0).discard(0)  # what an earlier stream left is of no use
            self._basis = BasisChooser(plan, self._read, authenticated=self._authenticated)
            self._cleanup.callback(self._basis.close)
            self.similar = self._basis.similar
            return self._find_candidates()

    def adopt(self, offset: int, length: int, is_right: Callable[[bytearray], bool]) -> bool:
        extents = list(self._manifest.extents(offset, length))
        if all(self._needs_no_bytes(extent.entry) for extent in extents):
            return True  # nothing of it would be kept, so it need not be sent
        plan = self._plan
        block = ReusedRange(offset, length, is_right)
        sources = map(self._source_of, extents)
        present = [extent for extent in sources if extent.stop <= plan.basis_sizes.get(extent.entry, 0)]
        unstaged = [extent for extent in present if plan.staged_length(extent.entry) < extent.stop]
        # Prefer staged bytes. Then try the existing files: a staged one has holes where they matched.
        for reused in [unstaged] if unstaged == present else [unstaged, present]:
            if self._verifies(block, {extent.entry for extent in reused}):
                own = {(extent.entry, extent.offset) for extent in extents}  # not by way of a hard link
                self._reuse([extent for extent in reused if (extent.entry, extent.offset) in own], block)
                return True
        if len(extents) == 1 and extents[0].entry in plan.protected:
            self._omit_protected(extents[0].entry)
            return True
        return False

    def basis_files(self, offset: int, length: int) -> list[BasisFile]:
        return self._basis.basis_files(offset, length)

    def write_zeros(self, offset: int, length: int) -> None:
        plan = self._plan
        for extent in self._manifest.extents(offset, length):
            if self._needs_no_bytes(index := extent.entry):
                continue
            if index in plan.same_size and self._existing_is_zeros(index, extent.offset, extent.stop):
                self._zeros[index].add(extent.offset, extent.stop)
            elif index in plan.protected:
                self._omit_protected(index)
            if index not in plan.protected:
                with failing_to(f"write {self._manifest.shown(index)}"):
                    plan.staging(index).clear(index, extent.offset, extent.stop)

    def write(self, offset: int, data: memoryview) -> None:
        plan = self._plan
        for extent in self._manifest.extents(offset, len(data)):
            if self._needs_no_bytes(index := extent.entry):
                continue
            part = data[extent.within]
            if index in plan.same_size and self._read(index, extent.offset, len(part)) == bytes(part):
                is_right = partial(_has_digest, hashlib.sha256(part).digest())
                self._reuse([extent], ReusedRange(offset + extent.within.start, len(part), is_right))
            elif index in plan.protected:
                self._omit_protected(index)
            else:
                self._stage(index, extent.offset, part)

    def commit(self) -> tuple[str, ...]:
        plan = self._plan
        entries = self._manifest.entries
        regular = (index for index, entry in enumerate(entries) if stat.S_ISREG(entry.mode))
        files = [index for index in regular if not self._needs_no_bytes(index)]
        unchanged = {index for index in files if index in plan.same_size and self._is_all_there(index)}
        changed = [index for index in files if index not in unchanged]
        for index in changed:
            with failing_to(f"write {self._manifest.shown(index)}"):
                self._complete(index)
        self._verify_reused(unchanged)
        for index in changed:  # only now, since its mode may not let us read it again
            with failing_to(f"write {self._manifest.shown(index)}"):
                set_mode_and_time(plan.staging(index).descriptor(index), entries[index])
            self._heartbeat()
        with failing_to("sync the files"):
            for staging in plan.stagings.values():
                staging.sync()
                staging.require_ours()
        names = [entry.name for entry in entries if entry.parent == TOP]
        with self._guard.placing(self, names):
            publisher = Publisher(plan)
            publisher.publish(unchanged)
        self.changes = (
            ChangeList(bytes([Difference.CONTENT]) * len(entries)).encode() if publisher.changed else b""
        )
        if plan.omitted:
            raise plan.omitted.failure()
        self.close(resumable=False)
        return tuple(os.path.join(self._path, os.fsdecode(name)) for name in names)

    def close(self, *, resumable: bool) -> None:
        self._resumable = resumable
        with suppress(OSError):
            self._cleanup.close()

    def _heartbeat(self) -> None:
        """Shows that a long call is still at work, so that it is not taken for a hung disk."""
        self.activity += 1

    def _needs_no_bytes(self, index: int) -> bool:
        return index in self._plan.omitted or index in self._plan.links

    def _source_of(self, extent: FileExtent) -> FileExtent:
        """A hard link's bytes are its original's."""
        original = self._plan.links.get(extent.entry)
        return extent if original is None else extent._replace(entry=original)

    def _is_all_there(self, index: int) -> bool:
        there = Ranges([*self._reused.get(index, ()), *self._zeros.get(index, ())])
        return there.covers(0, self._manifest.entries[index].size)

    def _find_candidates(self) -> Ranges:
        """The content that may be here already."""
        plan = self._plan
        candidates = Ranges()
        for index, entry in enumerate(self._manifest.entries):
            start, stop = self._manifest.offsets[index : index + 2]
            if self._needs_no_bytes(index):
                candidates.add(start, stop)
            elif entry.size:
                old = plan.basis_sizes.get(index, 0)
                resumed = plan.staged_length(index)
                candidates.add(start, min(stop, start + max(old, resumed)))
        return candidates

    def _read(self, index: int, offset: int, length: int) -> bytes:
        with suppress(OSError), self._plan.tree.opened(index) as descriptor:
            return os.pread(descriptor, length, offset)
        return b""

    def _existing_is_zeros(self, index: int, start: int, stop: int) -> bool:
        with suppress(OSError), self._plan.tree.opened(index) as descriptor:
            for _, chunk in data_chunks(descriptor, start, stop):
                self._heartbeat()
                if not is_zeros(chunk):
                    return False
            return True
        return False

    def _reuse(self, extents: list[FileExtent], reused: ReusedRange) -> None:
        for extent in extents:
            self._reused[extent.entry].add(extent.offset, extent.stop)
        if extents:
            self._reused_ranges.append(reused)

    def _verifies(self, reused: ReusedRange, from_existing: Container[int]) -> bool:
        """Whether a range is right, when read from some existing files and otherwise from staging."""
        data = bytearray(reused.length)
        try:
            for extent in self._manifest.extents(reused.offset, reused.length):
                index, start, within = self._source_of(extent)
                if index in from_existing:
                    with self._plan.tree.opened(index) as descriptor:
                        os.preadv(descriptor, [memoryview(data)[within]], start)
                elif index in self._plan.omitted or not self._plan.staged_length(index):
                    return False
                else:
                    descriptor = self._plan.staging(index).descriptor(index)
                    os.preadv(descriptor, [memoryview(data)[within]], start)
        except OSError:
            return False
        return reused.is_right(data)

    def _stage(self, index: int, offset: int, data: memoryview) -> None:
        with failing_to(f"write {self._manifest.shown(index)}"):
            staging = self._plan.staging(index)
            try:
                staging.write(index, offset, data)
            except OSError as error:
                if error.errno != errno.EFBIG:
                    raise
                self._plan.omit(index, omissions.Cause.of("write", error))

    def _omit_protected(self, index: int) -> None:
        cause = self._plan.protected[index]
        try:
            with self._plan.tree.opened(index):
                pass
        except OSError:  # we cannot read it, so we cannot say that it differs
            cause = omissions.UNREADABLE if cause is omissions.DIFFERENT else cause
        self._plan.omit(index, cause)

    def _complete(self, index: int) -> None:
        """Gives a staged file the parts that were found in the existing one, and its final length."""
        for attempts_left in reversed(range(_COPY_ATTEMPTS)):
            try:
                self._copy_reused(index)
                break
            except OSError as error:
                if error.errno not in (errno.ESTALE, errno.ENOENT) or not attempts_left:
                    raise
        if not self._manifest.streamed:
            self._plan.staging(index).set_length(index, self._manifest.entries[index].size)
        self._heartbeat()

    def _copy_reused(self, index: int) -> None:
        if self._reused.get(index):
            staging = self._plan.staging(index)
            with self._plan.tree.opened(index) as existing:
                for start, stop in self._reused[index]:
                    staging.clear(index, start, stop)
                    for offset, chunk in data_chunks(existing, start, stop):
                        staging.write(index, offset, chunk)
                        self._heartbeat()

    def _verify_reused(self, unchanged: set[int]) -> None:
        """Verifies again what was reused from any file whose fingerprint has changed since the plan."""
        plan = self._plan
        doubtful = set()
        for index in unchanged.union(index for index, parts in self._reused.items() if parts):
            if index not in plan.omitted:
                with failing_to(f"look at {self._manifest.shown(index)}"):
                    found = plan.tree.existing(index)
                if index in unchanged and (not found or found.st_size != self._manifest.entries[index].size):
                    raise self._changed_here(index)
                if not found or fingerprint(found) != plan.fingerprints[index]:
                    doubtful.add(index)
        for index in doubtful & unchanged:
            if not all(self._existing_is_zeros(index, *run) for run in self._zeros.get(index, ())):
                raise self._changed_here(index)
        in_place = unchanged | {index for index in plan.same_size if index in plan.omitted}
        for reused in self._reused_ranges if doubtful else ():
            extents = self._manifest.extents(reused.offset, reused.length)
            suspects = doubtful.intersection(extent.entry for extent in extents)
            if suspects and not self._verifies(reused, in_place):
                raise self._changed_here(min(suspects))
            self._heartbeat()

    def _changed_here(self, index: int) -> TransferError:
        name = self._manifest.shown(index)
        return TransferError(Status.IO_ERROR, f"{name} was changed here during the transfer: send it again")


def _has_digest(digest: bytes, data: bytearray) -> bool:
    return hashlib.sha256(data).digest() == digest
