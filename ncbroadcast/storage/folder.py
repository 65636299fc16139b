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

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage import omissions
from ncbroadcast.storage.failures import failing_to, shown
from ncbroadcast.storage.files import signature
from ncbroadcast.storage.manifest import TOP, Manifest, Piece
from ncbroadcast.storage.publish import CHUNK_BYTES, Publisher, restamp
from ncbroadcast.storage.target import Target

_COPY_ATTEMPTS = 5  # on a share, a file that another host replaces goes stale under its reader


class Loan(NamedTuple):
    """A range of the content that was right when it was read, at least in part, from existing files."""

    offset: int
    length: int
    is_right: Callable[[bytearray], bool]


class FolderSink:
    """Bytes that an existing file has right are borrowed from it, and all others are staged.

    A file that is borrowed whole stays in place. If a lender changes before the commit, as when another
    host shares the folder, the loans are checked again.
    """

    ordered = False

    _target: Target  # set by `prepare`, which comes before everything but `close`

    def __init__(self, path: str, *, overwrite: bool, owner: str = "anyone") -> None:
        """`owner` tells this receiver's partial folders from those of other hosts that share the folder."""
        self.activity = 0
        self._path, self._overwrite, self._owner = path, overwrite, owner
        self._cleanup = ExitStack()
        self._resumable = False
        self._borrowed: defaultdict[int, Ranges] = defaultdict(Ranges)
        self._loans: list[Loan] = []

    def prepare(self, manifest: bytes, size: int | None) -> Ranges:
        self._manifest = Manifest.decode(manifest)
        self._manifest.require_offered(size)
        with failing_to(f"write in {self._path}"):
            out = os.open(self._path, os.O_RDONLY | os.O_DIRECTORY)
            self._cleanup.callback(os.close, out)
            target = self._target = Target(
                out, self._manifest, overwrite=self._overwrite, owner=self._owner, tick=self._tick
            )
            self._cleanup.callback(lambda: target.close(keep=self._resumable))
            target.inspect()
            if self._manifest.streamed:
                target.staging(0).discard(0)  # what an earlier stream left is of no use
            return self._find_candidates()

    def adopt(self, offset: int, length: int, is_right: Callable[[bytearray], bool]) -> bool:
        target, pieces = self._target, list(self._manifest.pieces(offset, length))
        if all(piece.entry in target.omitted for piece in pieces):
            return True  # nothing of it would be kept, so it need not be sent
        present = [piece for piece in pieces if piece.entry in target.existing]
        unstaged = [piece for piece in present if target.staged_length(piece.entry) < piece.stop]
        # A staged file has holes where the existing file was right, so that gets a turn even there.
        for borrowed in [unstaged] if unstaged == present else [unstaged, present]:
            if self._holds(Loan(offset, length, is_right), {piece.entry for piece in borrowed}):
                self._borrow(borrowed, Loan(offset, length, is_right))
                return True
        if len(pieces) == 1 and pieces[0].entry in target.irreplaceable:
            self._omit_irreplaceable(pieces[0].entry)
            return True
        return False

    def write(self, offset: int, data: memoryview) -> None:
        target = self._target
        for piece in self._manifest.pieces(offset, len(data)):
            index, part = piece.entry, data[piece.within]
            if index in target.omitted:
                continue
            if index in target.existing and self._existing_has(piece, part):
                is_right = partial(_has_digest, hashlib.sha256(part).digest())
                self._borrow([piece], Loan(offset + piece.within.start, len(part), is_right))
            elif index in target.irreplaceable:
                self._omit_irreplaceable(index)
            else:
                self._stage(index, piece.offset, part)

    def commit(self) -> tuple[str, ...]:
        target, entries = self._target, self._manifest.entries
        files = [n for n, entry in enumerate(entries) if stat.S_ISREG(entry.mode) and n not in target.omitted]
        unchanged = {
            n for n in files if n in target.existing and self._borrowed[n].covers(0, entries[n].size)
        }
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
        Publisher(target).publish(unchanged)
        if target.omitted:
            raise target.omitted.failure()
        self.close(resumable=False)
        return tuple(
            os.path.join(self._path, os.fsdecode(entry.name)) for entry in entries if entry.parent == TOP
        )

    def close(self, *, resumable: bool) -> None:
        self._resumable = resumable
        with suppress(OSError):
            self._cleanup.close()

    def _tick(self) -> None:
        self.activity += 1

    def _find_candidates(self) -> Ranges:
        target, candidates = self._target, Ranges()
        for index, (entry, start) in enumerate(
            zip(self._manifest.entries, self._manifest.offsets, strict=False)
        ):
            if index in target.existing or index in target.omitted:
                candidates.add(start, start + entry.size)
            elif entry.size:
                candidates.add(start, start + min(entry.size, target.staged_length(index)))
        return candidates

    def _borrow(self, pieces: list[Piece], loan: Loan) -> None:
        for piece in pieces:
            self._borrowed[piece.entry].add(piece.offset, piece.stop)
        if pieces:
            self._loans.append(loan)

    def _holds(self, loan: Loan, from_existing: Container[int]) -> bool:
        """Whether a range is right, when read from some existing files and otherwise from staging."""
        data = bytearray(loan.length)
        try:
            for index, start, within in self._manifest.pieces(loan.offset, loan.length):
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

    def _existing_has(self, piece: Piece, part: memoryview) -> bool:
        with suppress(OSError), self._target.tree.opened(piece.entry) as descriptor:
            return os.pread(descriptor, len(part), piece.offset) == bytes(part)
        return False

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
        self._tick()

    def _copy_borrowed(self, index: int) -> None:
        if self._borrowed.get(index):
            with self._target.tree.opened(index) as existing:
                for start, stop in self._borrowed[index]:
                    for offset in range(start, stop, CHUNK_BYTES):
                        chunk = os.pread(existing, min(CHUNK_BYTES, stop - offset), offset)
                        self._target.staging(index).write(index, offset, chunk)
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
        in_place = unchanged | {index for index in target.existing if index in target.omitted}
        for loan in self._loans if doubtful else ():
            lenders = doubtful.intersection(piece.entry for piece in self._manifest.pieces(*loan[:2]))
            if lenders and not self._holds(loan, in_place):
                raise self._changed_here(min(lenders))
            self._tick()

    def _changed_here(self, index: int) -> TransferError:
        name = shown(self._manifest.path(index))
        return TransferError(Status.IO_ERROR, f"{name} was changed here during the transfer: send it again")


def _has_digest(digest: bytes, data: bytearray) -> bool:
    return hashlib.sha256(data).digest() == digest
