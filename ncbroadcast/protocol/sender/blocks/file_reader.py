"""Blocks from a source that can be read again: files, folders and disks."""

from collections.abc import Iterator
from functools import partial

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.protocol.machine import Outbox
from ncbroadcast.protocol.sender.blocks.demand import Demand
from ncbroadcast.protocol.sender.blocks.reader import BlockReader, LoadedBlock, Then
from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.protocol.storage_interface import RereadableSource, Source
from ncbroadcast.protocol.timers import StallTimer, sync_timeout
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.digest import digest_of_zeros
from ncbroadcast.wire.block.ids import BlockId, Form
from ncbroadcast.wire.block.sketch import Sketch
from ncbroadcast.wire.messages import DIGEST_BYTES, MAX_DIGESTS, Digests

_HASHES_QUEUED = 2 * MAX_DIGESTS  # so that checks cannot keep blocks to send waiting for long
_ZERO_BLOCKS_PER_JOB = 1024
_LEAST_CHECK_INTERVAL = 0.25
_CHECKING_SHARE = 0.1  # of the time, at most: checking a million files takes seconds


class FileBlockReader(BlockReader):
    """Reads any block, as often as it is wanted, and notices if it reads differently.

    It checks the source, and reads again whatever may have changed, when the first receiver is about to
    need the end. Others may take much longer, so it checks again now and then for as long as they do.
    """

    _source: RereadableSource

    def __init__(self, source: Source, layout: Layout, settings: SenderSettings, outbox: Outbox) -> None:
        super().__init__(source, layout, settings, outbox)
        self.available.add(BlockId(0), layout.blocks)
        self.available.add(
            BlockId(layout.manifest_blocks, Form.SKETCH), layout.blocks - layout.manifest_blocks
        )
        self.zeros = Ranges(layout.blocks_within(*hole) for hole in self._source.holes)
        self._unfolded_holes = Ranges(self.zeros)  # holes whose digests are not in the fingerprint yet
        self._folding = False
        self._blank_data = bytes(layout.capacity)
        self._digests = bytearray(DIGEST_BYTES * layout.blocks)
        self._hashed = Ranges([(0, layout.manifest_blocks), *self.zeros])
        self._hashing: set[int] = set()
        self._allows_skipping = settings.allows_skipping
        self._checking = False
        self._check_began_at = self._check_ended_at = 0.0
        self._stall = StallTimer()

    def check_stalled(self, now: float) -> None:
        idle = self._stall.seconds(self._jobs_done + self._source.activity if self.working else -1, now)
        if self.working and idle > sync_timeout(0):
            reason = f"the source has not answered for {idle:.0f} s: check its disk or mount"
            self._fail(TransferError(Status.IO_ERROR, reason))

    def advance(self, demand: Demand, floor: int, now: float, *, link_idle: bool) -> None:
        if self._unfolded_holes and not self._folding:
            first, stop = next(iter(self._unfolded_holes))
            self._folding, run = True, (first, min(stop, first + _ZERO_BLOCKS_PER_JOB))
            self._submit(partial(blocks.fold_zeros, self.layout, *run), partial(self._fold_holes, *run))
        if self._checking:
            self._check_ended_at = now
            return
        all_read = not self._unfolded_holes and self._hashed.covers(0, self.layout.blocks)
        owed = self.end is None if all_read else self._allows_skipping and not self.checked
        awaited = demand.anyone_complete or (link_idle and not demand.anyone_comparing)
        pause = max(_LEAST_CHECK_INTERVAL, (self._check_ended_at - self._check_began_at) / _CHECKING_SHARE)
        stale = self.checked and demand.anyone_incomplete and now > self._check_ended_at + pause
        if (owed and awaited) or stale:
            self._checking = True
            self._check_began_at = self._check_ended_at = now
            self._submit(
                self._source.find_doubtful, lambda found: self._reread(self._blocks_of(found), all_read)
            )

    def digests_from(self, first: int) -> Digests | None:
        if not self.layout.manifest_blocks <= first < self.layout.blocks:
            return None
        stop = min(first + MAX_DIGESTS, self.layout.blocks)
        unknown = [index for index in range(first, stop) if index not in self._hashed]
        for index in unknown:
            if index not in self._hashing and len(self._hashing) < _HASHES_QUEUED:
                self._hashing.add(index)
                self._fetch_content(BlockId(index), lambda loaded: None, compress=False)
        return self.known_digests(first, stop)

    def _known_digest(self, index: int) -> bytes:
        if index < len(self._manifest) or index not in self._hashed:
            return super()._known_digest(index)
        if index in self.zeros:
            return digest_of_zeros(index, self.layout.span(index)[1])
        return bytes(self._digests[index * DIGEST_BYTES : (index + 1) * DIGEST_BYTES])

    def _fold_holes(self, first: int, stop: int, digests: bytes) -> None:
        self._folding, self._fingerprint = False, blocks.fold(self._fingerprint, digests)
        self._unfolded_holes.remove(first, stop)

    def _fetch_content(self, wanted: BlockId, then: Then, compress: bool) -> None:
        index = wanted.position
        read = partial(self._read, index, known_zeros=index in self.zeros)
        self._submit(read, partial(self._take, index, then), after=partial(self._finish, wanted, compress))

    def _read(self, index: int, *, known_zeros: bool) -> bytearray:
        offset, length = self.layout.span(index)
        block = self._blank(length)
        if known_zeros:
            return bytearray(len(block))
        self._source.read(offset, memoryview(block)[:length])
        return block

    def _finish(self, wanted: BlockId, compress: bool, block: bytearray) -> tuple[LoadedBlock, bytes, bool]:
        """On any core. Gives the block, the digest of its data, and whether that is all zeros."""
        length = self.layout.span(index := wanted.position)[1]
        zeros = block.startswith(memoryview(self._blank_data)[:length])
        digest = blocks.finish(block, index, length, digest_of_zeros(index, length) if zeros else None)
        if wanted.is_data:
            return self._load(block, compress and not zeros), digest, zeros
        sketch = Sketch.of(memoryview(block)[:length], digest, self.compressor.estimate(block), self.layout)
        return LoadedBlock(self._block_of(wanted, sketch.encode()), Form.SKETCH), digest, zeros

    def _take(self, index: int, then: Then, result: tuple[LoadedBlock, bytes, bool]) -> None:
        loaded, digest, zeros = result
        self._hashing.discard(index)
        if index not in self._hashed:
            self._hashed.add(index, index + 1)
            if zeros:
                self.zeros.add(index, index + 1)
            self._digests[index * DIGEST_BYTES : (index + 1) * DIGEST_BYTES] = digest
            self._fingerprint = blocks.fold(self._fingerprint, digest)
        if self._known_digest(index) == digest:
            then(loaded)
        else:
            self._fail(self._source.changed_at(*self.layout.span(index)))

    def _blocks_of(self, content: Ranges) -> Iterator[int]:
        capacity, first = self.layout.capacity, self.layout.manifest_blocks
        runs = Ranges((start // capacity, -(-stop // capacity)) for start, stop in content)
        return (first + index for run in runs for index in range(*run))

    def _reread(self, doubtful: Iterator[int], all_read: bool) -> None:
        """One block after another. `_take` fails the transfer if one has changed."""
        if (index := next((each for each in doubtful if each in self._hashed), None)) is not None:
            self._submit(
                partial(self._read, index, known_zeros=False),
                partial(self._take, index, lambda loaded: self._reread(doubtful, all_read)),
                after=partial(self._finish, BlockId(index), False),
            )
            return
        self._checking, self.checked = False, True
        if all_read:
            self.end = self.layout.blocks, self._fingerprint
