"""Takes a transfer's bytes: checks them against the files that are there, and stages those that differ."""

import errno
import hashlib
import os
import stat
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.holes import data_chunks, is_zeros
from ncbroadcast.storage.sink.change_watch import watch_for_changes
from ncbroadcast.storage.sink.folder_plan import FolderPlan
from ncbroadcast.storage.sink.omissions import Cause, write_failure

_READ_ATTEMPTS = 5  # on a share, a file that another host replaces goes stale under its reader

# One file's share of a range: its entry, the offset in the file, and the start and stop in the range.
# A plain tuple, since a tree of small files has very many.
Part = tuple[int, int, int, int]


class ReusedRange(NamedTuple):
    """A range of the content that was right in files that were in place, and the means to check it again."""

    offset: int
    length: int
    is_right: Callable[[bytearray], bool]


class FolderContent:
    """Every byte that it stages is written from the very buffer that was hashed.

    What is right in a file that may stay in place is only noted. It is read and hashed again if that file
    must be replaced after all, or may have changed by the time of the commit.
    """

    def __init__(self, plan: FolderPlan) -> None:
        self._plan = plan
        self._manifest = plan.manifest
        self._dry_run = plan.options.dry_run
        self._unwatched = set() if self._dry_run else watch_for_changes(plan)
        self._seen = Ranges()
        self._stream_length = 0
        self._reused: list[ReusedRange] = []
        self._zeros: defaultdict[int, Ranges] = defaultdict(Ranges)  # by file in place: zeros that it has

    def candidates(self) -> Ranges:
        """The content that may be here already, or is not needed."""
        plan, offsets = self._plan, self._manifest.offsets
        settled = plan.in_place | plan.unneeded
        candidates = plan.content_of(settled)
        for index in sorted(plan.area.begun().union(plan.basis_sizes) - settled):
            held = max(plan.basis_sizes.get(index, 0), plan.staged_length(index))
            candidates.add(offsets[index], min(offsets[index + 1], offsets[index] + held))
        return candidates

    def adopt(self, offset: int, length: int, is_right: Callable[[bytearray], bool]) -> bool:
        plan = self._plan
        if self._manifest.streamed:
            return False
        parts = self._parts(offset, length)
        needed = [part for part in parts if part[0] not in plan.unneeded]
        if needed and not self._take_from_disk(ReusedRange(offset, length, is_right), parts, needed):
            if len(parts) > 1 or (index := parts[0][0]) not in plan.in_place:
                return False
            plan.note_different(index)
            if index not in plan.unneeded:
                return False
        self._seen.add(offset, offset + length)
        return True

    def write(self, offset: int, data: memoryview) -> None:
        plan = self._plan
        if self._manifest.streamed:
            self._write_stream(offset, data)
            return
        parts = [part for part in self._parts(offset, len(data)) if part[0] not in plan.unneeded]
        for index, at, start, stop in parts:
            if index in plan.in_place and self.read_existing(index, at, stop - start) != bytes(
                data[start:stop]
            ):
                plan.note_different(index)
        self._take(offset, data, parts)
        self._seen.add(offset, offset + len(data))

    def write_zeros(self, offset: int, length: int) -> None:
        plan = self._plan
        if self._manifest.streamed:
            self._write_stream(offset, memoryview(bytes(length)))
            return
        for index, at, start, stop in self._parts(offset, length):
            end = at + stop - start
            if index in plan.in_place and index not in plan.unneeded:
                if self._existing_is_zeros(index, at, end):
                    self._zeros[index].add(at, end)
                else:
                    plan.note_different(index)
            if not (self._dry_run or index in plan.unneeded or index in plan.protected):
                try:
                    plan.staging(index).clear(index, at, end)
                except OSError as error:
                    raise write_failure(self._manifest, index, error) from None
        self._seen.add(offset, offset + length)

    def read_existing(self, index: int, offset: int, length: int) -> bytes:
        """Short at the file's end, and empty if it cannot be read."""
        try:
            return self._plan.tree.read(index, offset, length)
        except OSError:
            return b""

    def require_all_compared(self) -> None:
        """A file may stay in place only if each of its bytes has been looked at."""
        unseen = self._plan.content_of(self._plan.in_place - self._plan.trusted)
        for run in self._seen:
            unseen.remove(*run)
        if (offset := unseen.first_from(0)) is not None:
            name = self._manifest.shown(self._files_in(offset, 1).start)
            raise TransferError(Status.CORRUPT, f"{name} was not checked in full: send it again")

    def complete(self) -> list[int]:
        """Makes each staged file whole, and gives their entries."""
        plan, entries = self._plan, self._manifest.entries
        for offset, data, parts in self._read_again(plan.displaced):
            self._take(offset, data, [part for part in parts if part[0] in plan.displaced])
        staged = []
        for index in sorted(set(range(len(entries))).difference(plan.in_place, plan.unneeded)):
            entry = entries[index]
            if stat.S_ISREG(entry.mode):
                size = self._stream_length if self._manifest.streamed else entry.size
                try:
                    plan.area.staging(entry.parent).set_length(index, size)
                except OSError as error:
                    self._omit_if_too_large(index, error)
                else:
                    staged.append(index)
                plan.heartbeat()
        return staged

    def confirm_in_place(self, touched: set[int]) -> None:
        """Raises unless the files in place are still right. `touched` have changed their metadata."""
        plan = self._plan
        if self._dry_run:
            return
        doubtful = ((touched | self._unwatched) & plan.in_place).difference(
            plan.trusted, plan.omitted.entries
        )
        for index in doubtful.intersection(self._zeros):
            if not all(self._existing_is_zeros(index, *run) for run in self._zeros[index]):
                raise self.changed_here(index)
        for _ in self._read_again(doubtful):
            pass

    def has_bytes_of(self, index: int, found: os.stat_result) -> bool:
        """Whether a file that was not in place is right all the same, as when another host has placed it."""
        plan = self._plan
        size = self._stream_length if self._manifest.streamed else self._manifest.entries[index].size
        if found.st_size != size or (index in plan.different and plan.is_untouched(index, found)):
            return False
        if self._dry_run:
            return self._manifest.streamed and index in plan.fingerprints
        with suppress(OSError), plan.staging(index).opened(index) as staged:
            return plan.tree.has_bytes(index, staged, plan.heartbeat)
        return False

    def changed_here(self, index: int) -> TransferError:
        name = self._manifest.shown(index)
        return TransferError(Status.IO_ERROR, f"{name} was changed here during the transfer: send it again")

    def _files_in(self, offset: int, length: int) -> range:
        offsets = self._manifest.offsets
        return range(bisect_right(offsets, offset) - 1, bisect_left(offsets, offset + length))

    def _parts(self, offset: int, length: int) -> list[Part]:
        files = self._files_in(offset, length)
        edges = [edge - offset for edge in self._manifest.offsets[files.start : files.stop + 1]]
        edges[-1] = length
        spans = zip(files, edges, edges[1:], strict=False)
        parts = [(index, 0, start, stop) for index, start, stop in spans if start < stop]
        index, _, start, stop = parts[0]
        parts[0] = index, -start, 0, stop  # only the first can have begun before the range
        return parts

    def _take_from_disk(self, block: ReusedRange, parts: list[Part], needed: list[Part]) -> bool:
        plan = self._plan
        sources = parts
        if links := plan.links:  # a hard link's bytes are its original's
            sources = [(links.get(index, index), at, start, stop) for index, at, start, stop in parts]
        for staged in self._choices(sources):
            data = self._read(sources, staged)
            if data is None or not block.is_right(data):
                continue
            for index, *_ in needed if staged else ():
                if index in staged and index in plan.in_place:
                    plan.displace(index)
            if len(needed) == len(parts) and plan.in_place.issuperset([part[0] for part in parts]):
                self._reused.append(block)
            else:
                self._take(block.offset, memoryview(data), [part for part in needed if part[0] not in staged])
            return True
        return False

    def _choices(self, sources: list[Part]) -> list[set[int]]:
        """Which files to read from staging, in each way of reading a range that is worth trying."""
        plan = self._plan
        lacking = {
            index for index, at, start, stop in sources if plan.basis_sizes.get(index, 0) < at + stop - start
        }
        if not all(map(plan.staged_length, lacking)):
            return []
        if not any(staging.lengths for staging in plan.area.stagings.values()):
            return [lacking]
        # Prefer staged bytes. Then try the existing files: a staged one has holes where they matched.
        staged = {
            index for index, at, start, stop in sources if plan.staged_length(index) >= at + stop - start
        }
        return [lacking] if staged <= lacking else [staged | lacking, lacking]

    def _read(self, parts: Sequence[Part], staged: Container[int]) -> bytearray | None:
        plan, read = self._plan, self._plan.tree.read
        pieces = []
        try:
            for index, at, start, stop in parts:
                if index in staged:  # where it ends in zeros, it may not have its length yet
                    piece = plan.staging(index).read(index, at, stop - start).ljust(stop - start, b"\0")
                elif len(piece := read(index, at, stop - start)) < stop - start:
                    return None
                pieces.append(piece)
        except OSError:
            return None
        plan.heartbeat()
        return bytearray().join(pieces)

    def _read_again(self, suspects: set[int]) -> Iterator[tuple[int, memoryview, list[Part]]]:
        """Each range that was reused from any of these files, as it is now. Raises unless it is right."""
        for offset, length, is_right in list(self._reused) if suspects else ():
            if suspects.isdisjoint(self._files_in(offset, length)):
                continue
            parts = self._parts(offset, length)
            data = next(filter(None, (self._read(parts, ()) for _ in range(_READ_ATTEMPTS))), None)
            if data is None or not is_right(data):
                raise self.changed_here(self._likeliest([part[0] for part in parts]))
            yield offset, memoryview(data), parts

    def _likeliest(self, files: list[int]) -> int:
        """The one to blame when a range that they share has changed."""
        for index in files:
            with suppress(OSError):
                found = self._plan.tree.existing(index)
                if not (found and self._plan.is_untouched(index, found)):
                    return index
        return files[0]

    def _take(self, offset: int, data: memoryview, parts: list[Part]) -> None:
        """Of these verified parts, notes those that the files in place have too, and stages the others."""
        if self._dry_run:
            return
        plan, entries = self._plan, self._manifest.entries
        matching = Ranges()
        for index, at, start, stop in parts:
            if index in plan.in_place:
                matching.add(start, stop)
            elif index not in plan.unneeded:
                try:
                    plan.area.staging(entries[index].parent).write(index, at, data[start:stop])
                except OSError as error:
                    self._omit_if_too_large(index, error)
        for start, stop in matching:
            is_right = partial(_has_digest, hashlib.sha256(data[start:stop]).digest())
            self._reused.append(ReusedRange(offset + start, stop - start, is_right))

    def _write_stream(self, offset: int, data: memoryview) -> None:
        self._stream_length = max(self._stream_length, offset + len(data))
        if not self._dry_run:
            self._take(offset, data, [(0, offset, 0, len(data))])
        elif 0 not in self._plan.different and self.read_existing(0, offset, len(data)) != bytes(data):
            self._plan.note_different(0)

    def _existing_is_zeros(self, index: int, start: int, stop: int) -> bool:
        with suppress(OSError), self._plan.tree.opened(index) as descriptor:
            for _, chunk in data_chunks(descriptor, start, stop):
                self._plan.heartbeat()
                if not is_zeros(chunk):
                    return False
            return True
        return False

    def _omit_if_too_large(self, index: int, error: OSError) -> None:
        """Any other failure to write ends the transfer."""
        if error.errno != errno.EFBIG:
            raise write_failure(self._manifest, index, error) from None
        self._plan.omit(index, Cause.of("write", error))


def _has_digest(digest: bytes, data: bytearray) -> bool:
    return hashlib.sha256(data).digest() == digest
