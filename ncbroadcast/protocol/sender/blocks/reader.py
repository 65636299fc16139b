"""Turns a source into finished blocks, through jobs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple, cast

from ncbroadcast import limits
from ncbroadcast.errors import Status, TransferError
from ncbroadcast.protocol.machine import Job, Outbox
from ncbroadcast.protocol.sender.blocks.compression import AdaptiveCompressor
from ncbroadcast.protocol.storage_interface import RereadableSource, Source
from ncbroadcast.protocol.timers import Stall, sync_timeout
from ncbroadcast.protocol.transfer_mode import TransferMode
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.digest import digest_of, digest_of_zeros
from ncbroadcast.wire.block.forms import ANNEX, INDEXES, SKETCHES, Holds, widths_of
from ncbroadcast.wire.block.sketch import Sketch
from ncbroadcast.wire.messages import DIGEST_BYTES, MAX_DIGESTS, Digests

_HASHES_QUEUED = 2 * MAX_DIGESTS  # so that checks cannot keep blocks to send waiting for long
_ZERO_BLOCKS_PER_JOB = 1024


class Loaded(NamedTuple):
    block: bytearray
    holds: Holds = Holds.PLAIN
    saved: int = 0  # bytes, by packing


Then = Callable[[Loaded], None]


class BlockReader(ABC):
    """Blocks by item. `end` is their number and their fingerprint, once the source has been vouched for."""

    def __init__(
        self, source: Source, layout: Layout, compressor: AdaptiveCompressor, outbox: Outbox
    ) -> None:
        self.end: tuple[int, bytes] | None = None
        self.failure: TransferError | None = None
        self.size = layout.size or 0  # of the content, as far as it is known
        self.available = Ranges([(0, layout.manifest_blocks)])
        self.zeros = Ranges()  # blocks that are known to hold nothing else
        self.annex = source.annex
        self._source, self._layout, self._compressor, self._outbox = source, layout, compressor, outbox
        if (
            max(each.packets_for(len(self.annex)) for each in widths_of(layout).values())
            > limits.MAX_BLOCK_PACKETS
        ):
            self.annex = b""
            outbox.notice(
                "not-kept", "too many hard links for packets this small: they will arrive as copies"
            )
        self.available.add(ANNEX, ANNEX + bool(self.annex))
        self._fingerprint = bytes(DIGEST_BYTES)
        self._jobs_begun = self._jobs_done = 0
        self._manifest = []
        for index in range(layout.manifest_blocks):
            offset, length = layout.span(index)
            block = self._blank(length)
            block[:length] = source.manifest[offset : offset + length]
            blocks.finish(block, index, length)
            self._manifest.append(block)
            self._count(block)

    @property
    def has_start(self) -> bool:
        """Whether a receiver that joins now can still get all of it."""
        return True

    @property
    def working(self) -> bool:
        """Whether the source is being read or checked, so that receivers may be waiting for it."""
        return self._jobs_begun > self._jobs_done

    def watch(self, now: float) -> None:  # noqa: B027
        """Fails if the source has stopped answering. A stream may pause for as long as it likes."""

    def fetch(self, item: int, then: Then, *, packed: bool) -> None:
        """Hands over an available item, now or after a job. It is packed only if that makes it shorter."""
        if item == ANNEX:
            then(Loaded(self._side_block(item, self.annex), Holds.ANNEX))
        elif item < len(self._manifest):
            then(Loaded(self._manifest[item]))
        else:
            self._fetch_content(item, then, packed)

    @abstractmethod
    def _fetch_content(self, item: int, then: Then, packed: bool) -> None: ...

    @abstractmethod
    def advance(self, floor: int, *, awaited: bool) -> None:
        """Every receiver has stored the blocks below `floor`. `awaited`: one may lack only the end."""

    def digests_from(self, first: int) -> Digests | None:
        """The digests that are known from a block on. Starts work on those that are not."""
        return None

    def known_digests(self, first: int, stop: int) -> Digests | None:
        """Those in a row from `first` that need no reading."""
        known = takewhile(bool, map(self._known_digest, range(first, min(stop, first + MAX_DIGESTS))))
        return Digests(first, digests) if (digests := b"".join(known)) else None

    def _known_digest(self, index: int) -> bytes:
        return blocks.stated_digest(self._manifest[index]) if index < len(self._manifest) else b""

    def _blank(self, data_bytes: int) -> bytearray:
        return bytearray(self._layout.packets_for(data_bytes) * self._layout.packet_size)

    def _side_block(self, item: int, data: bytes) -> bytearray:
        return blocks.build(data, digest_of(item, data), self._layout.packet_size)

    def _load(self, block: bytearray, packed: bool) -> Loaded:
        shorter = self._compressor.pack(block) if packed else None
        return Loaded(shorter, Holds.PACKED, len(block) - len(shorter)) if shorter else Loaded(block)

    def _count(self, block: bytearray) -> None:
        self._fingerprint = blocks.fold(self._fingerprint, blocks.stated_digest(block))

    def _submit(self, work: Callable[[], Any], done: Callable[[Any], None]) -> None:
        def count_and_finish(result: Any) -> None:
            self._jobs_done += 1
            done(result)

        self._jobs_begun += 1
        self._outbox.jobs.append(Job(work, count_and_finish, self._fail))

    def _fail(self, error: TransferError) -> None:
        self.failure = self.failure or error


class FileBlockReader(BlockReader):
    """Reads any block, as often as it is wanted, and notices if it reads differently.

    Before it vouches for the end, it reads again whatever the source has doubts about.
    """

    _source: RereadableSource

    def __init__(
        self, source: RereadableSource, layout: Layout, compressor: AdaptiveCompressor, outbox: Outbox
    ) -> None:
        super().__init__(source, layout, compressor, outbox)
        self.available.add(0, layout.blocks)
        self.available.add(SKETCHES + layout.manifest_blocks, SKETCHES + layout.blocks)
        self.zeros = Ranges(layout.blocks_within(*hole) for hole in source.holes)
        self._uncounted = Ranges(self.zeros)  # holes whose digests are not in the fingerprint yet
        self._counting = False
        self._blank_data = bytes(layout.capacity)
        self._digests = bytearray(DIGEST_BYTES * layout.blocks)
        self._hashed = Ranges([(0, layout.manifest_blocks), *self.zeros])
        self._hashing: set[int] = set()
        self._confirming = False
        self._stall = Stall()

    def watch(self, now: float) -> None:
        idle = self._stall.seconds(self._jobs_done + self._source.activity if self.working else -1, now)
        if self.working and idle > sync_timeout(0):
            reason = f"the source has not answered for {idle:.0f} s: check its disk or mount"
            self._fail(TransferError(Status.IO_ERROR, reason))

    def advance(self, floor: int, *, awaited: bool) -> None:
        if self._uncounted and not self._counting:
            first, stop = next(iter(self._uncounted))
            self._counting, run = True, (first, min(stop, first + _ZERO_BLOCKS_PER_JOB))
            self._submit(partial(blocks.fold_zeros, self._layout, *run), partial(self._count_holes, *run))
        if (
            awaited
            and not (self._confirming or self._uncounted)
            and self._hashed.covers(0, self._layout.blocks)
        ):
            self._confirming = True
            self._submit(self._source.find_doubtful, lambda doubtful: self._vouch(self._blocks_of(doubtful)))

    def digests_from(self, first: int) -> Digests | None:
        if not self._layout.manifest_blocks <= first < self._layout.blocks:
            return None
        stop = min(first + MAX_DIGESTS, self._layout.blocks)
        unknown = [index for index in range(first, stop) if index not in self._hashed]
        for index in unknown:
            if index not in self._hashing and len(self._hashing) < _HASHES_QUEUED:
                self._hashing.add(index)
                self._fetch_content(index, lambda loaded: None, packed=False)
        return self.known_digests(first, stop)

    def _known_digest(self, index: int) -> bytes:
        if index < len(self._manifest) or index not in self._hashed:
            return super()._known_digest(index)
        if index in self.zeros:
            return digest_of_zeros(index, self._layout.span(index)[1])
        return bytes(self._digests[index * DIGEST_BYTES : (index + 1) * DIGEST_BYTES])

    def _count_holes(self, first: int, stop: int, digests: bytes) -> None:
        self._counting, self._fingerprint = False, blocks.fold(self._fingerprint, digests)
        self._uncounted.remove(first, stop)

    def _fetch_content(self, item: int, then: Then, packed: bool) -> None:
        index = item % INDEXES
        work = partial(self._read, item, packed, known_zeros=index in self.zeros and not self._confirming)
        self._submit(work, partial(self._take, index, then))

    def _read(self, item: int, packed: bool, *, known_zeros: bool) -> tuple[Loaded, bytes, bool]:
        """With the digest of its data, and whether that is all zeros."""
        offset, length = self._layout.span(index := item % INDEXES)
        block = self._blank(length)
        if not known_zeros:
            self._source.read(offset, memoryview(block)[:length])
        zeros = block.startswith(memoryview(self._blank_data)[:length])
        digest = blocks.finish(block, index, length, digest_of_zeros(index, length) if zeros else None)
        if item < SKETCHES:
            return self._load(block, packed and not zeros), digest, zeros
        sketch = Sketch.of(memoryview(block)[:length], digest, self._compressor.estimate(block), self._layout)
        return Loaded(self._side_block(item, sketch.encode()), Holds.SKETCH), digest, zeros

    def _take(self, index: int, then: Then, result: tuple[Loaded, bytes, bool]) -> None:
        loaded, digest, zeros = result
        self._hashing.discard(index)
        if index not in self._hashed:
            self._hashed.add(index, index + 1)
            self.zeros.add(index, index + zeros)
            self._digests[index * DIGEST_BYTES : (index + 1) * DIGEST_BYTES] = digest
            self._fingerprint = blocks.fold(self._fingerprint, digest)
        if self._known_digest(index) == digest:
            then(loaded)
        else:
            self._fail(self._source.changed_at(*self._layout.span(index)))

    def _blocks_of(self, content: Ranges) -> Iterator[int]:
        capacity, first = self._layout.capacity, self._layout.manifest_blocks
        runs = Ranges((start // capacity, -(-stop // capacity)) for start, stop in content)
        return (first + index for run in runs for index in range(*run))

    def _vouch(self, doubtful: Iterator[int]) -> None:
        if (index := next(doubtful, None)) is None:
            self.end = self._layout.blocks, self._fingerprint
        else:
            self._fetch_content(index, lambda loaded: self._vouch(doubtful), packed=False)


class StreamBlockReader(BlockReader):
    """Reads once, in order, at most a window ahead of the slowest receiver."""

    def __init__(
        self, source: Source, layout: Layout, compressor: AdaptiveCompressor, outbox: Outbox
    ) -> None:
        super().__init__(source, layout, compressor, outbox)
        self._held: dict[int, bytearray] = {}
        self._oldest = self._next = layout.manifest_blocks
        self._reading = False

    @property
    def has_start(self) -> bool:
        return self._oldest == self._layout.manifest_blocks

    def advance(self, floor: int, *, awaited: bool) -> None:
        window = self._layout.window
        # The start is kept until its room is needed, for those that join a little late.
        while self._oldest < floor and len(self._held) >= window:
            del self._held[self._oldest]
            self.available.remove(self._oldest, self._oldest + 1)
            self._oldest += 1
        if not (self._reading or self.end or len(self._held) >= window):
            self._reading = True
            self._submit(partial(self._read, self._next, self.size), self._take)

    def _fetch_content(self, item: int, then: Then, packed: bool) -> None:
        if packed:  # in a lane of its own, since reads may wait for the producer
            self._outbox.jobs.append(
                Job(partial(self._load, self._held[item], packed), then, self._fail, b"pack")
            )
        else:
            then(Loaded(self._held[item]))

    def _known_digest(self, index: int) -> bytes:
        return (
            blocks.stated_digest(self._held[index]) if index in self._held else super()._known_digest(index)
        )

    def _read(self, index: int, offset: int) -> tuple[bytearray, int | None]:
        block = self._blank(self._layout.capacity)
        length = self._source.read(offset, memoryview(block)[: self._layout.capacity])
        if length:
            if length < self._layout.capacity:
                block = block[: self._layout.packets_for(length) * self._layout.packet_size]
            blocks.finish(block, index, length)
        return block, length

    def _take(self, result: tuple[bytearray, int | None]) -> None:
        self._reading = False
        block, length = result
        if length == 0:
            self.end = self._next, self._fingerprint
            if not self.size:
                cure = "if the program that feeds it failed, send with --from-command, which notices"
                self._outbox.notice("empty", f"the stream is empty: {cure}")
        elif length and self._next == INDEXES:
            self._fail(
                TransferError(Status.TOO_LARGE, f"the stream has over {INDEXES:,} blocks: send it in parts")
            )
        elif length:
            self._held[self._next] = block
            self.available.add(self._next, self._next + 1)
            self._count(block)
            self._next += 1
            self.size += length


def reader_for(
    source: Source, mode: TransferMode, compressor: AdaptiveCompressor, outbox: Outbox
) -> BlockReader:
    if mode.rereadable:
        return FileBlockReader(cast(RereadableSource, source), mode.layout, compressor, outbox)
    return StreamBlockReader(source, mode.layout, compressor, outbox)
