"""Turns a source into finished blocks, through jobs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.protocol.flow import Flow
from ncbroadcast.protocol.machine import Job, Outbox
from ncbroadcast.protocol.ports import RereadableSource, Source
from ncbroadcast.protocol.timers import Stall, sync_timeout
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire import blocks
from ncbroadcast.wire.blocks import Layout
from ncbroadcast.wire.forms import INDEXES
from ncbroadcast.wire.messages import DIGEST_BYTES, MAX_DIGESTS, Digests

_HASHES_QUEUED = 2 * MAX_DIGESTS  # so that checks cannot keep blocks to send waiting for long


class Supply(ABC):
    """Blocks by index. `end` is their number and their fingerprint, once the source has been vouched for."""

    def __init__(self, source: Source, layout: Layout, outbox: Outbox) -> None:
        self.end: tuple[int, bytes] | None = None
        self.failure: TransferError | None = None
        self.size = layout.size or 0  # of the content, as far as it is known
        self.available = Ranges([(0, layout.manifest_blocks)])
        self._source, self._layout, self._outbox = source, layout, outbox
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

    def fetch(self, index: int, then: Callable[[bytearray], None]) -> None:
        """Hands over an available block, now or after a job."""
        if index < len(self._manifest):
            then(self._manifest[index])
        else:
            self._fetch_content(index, then)

    @abstractmethod
    def _fetch_content(self, index: int, then: Callable[[bytearray], None]) -> None: ...

    @abstractmethod
    def advance(self, floor: int, *, awaited: bool) -> None:
        """Every receiver has stored the blocks below `floor`. `awaited`: one may lack only the end."""

    def digests_from(self, first: int) -> Digests | None:
        """The digests that are known from a block on. Starts work on those that are not."""
        return None

    def _blank(self, data_bytes: int) -> bytearray:
        return bytearray(self._layout.packets_for(data_bytes) * self._layout.packet_size)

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


class FileSupply(Supply):
    """Reads any block, as often as it is wanted, and notices if it reads differently.

    Before it vouches for the end, it reads again whatever the source has doubts about.
    """

    _source: RereadableSource

    def __init__(self, source: RereadableSource, layout: Layout, outbox: Outbox) -> None:
        super().__init__(source, layout, outbox)
        self.available.add(0, layout.blocks)
        self._digests = bytearray(DIGEST_BYTES * layout.blocks)
        self._hashed = Ranges([(0, layout.manifest_blocks)])
        self._hashing: set[int] = set()
        self._confirming = False
        self._stall = Stall()

    def watch(self, now: float) -> None:
        idle = self._stall.seconds(self._jobs_done + self._source.activity if self.working else -1, now)
        if self.working and idle > sync_timeout(0):
            reason = f"the source has not answered for {idle:.0f} s: check its disk or mount"
            self._fail(TransferError(Status.IO_ERROR, reason))

    def advance(self, floor: int, *, awaited: bool) -> None:
        if awaited and not self._confirming and self._hashed.covers(0, self._layout.blocks):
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
                self._fetch_content(index, lambda block: None)
        stop = unknown[0] if unknown else stop
        return (
            Digests(first, bytes(self._digests[first * DIGEST_BYTES : stop * DIGEST_BYTES]))
            if stop > first
            else None
        )

    def _fetch_content(self, index: int, then: Callable[[bytearray], None]) -> None:
        self._submit(partial(self._read, index), partial(self._take, index, then))

    def _read(self, index: int) -> bytearray:
        offset, length = self._layout.span(index)
        block = self._blank(length)
        self._source.read(offset, memoryview(block)[:length])
        blocks.finish(block, index, length)
        return block

    def _take(self, index: int, then: Callable[[bytearray], None], block: bytearray) -> None:
        self._hashing.discard(index)
        slot = slice(index * DIGEST_BYTES, (index + 1) * DIGEST_BYTES)
        if index not in self._hashed:
            self._hashed.add(index, index + 1)
            self._digests[slot] = blocks.stated_digest(block)
            self._count(block)
        if self._digests[slot] == blocks.stated_digest(block):
            then(block)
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
            self._fetch_content(index, lambda block: self._vouch(doubtful))


class StreamSupply(Supply):
    """Reads once, in order, at most a window ahead of the slowest receiver."""

    def __init__(self, source: Source, layout: Layout, outbox: Outbox) -> None:
        super().__init__(source, layout, outbox)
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

    def _fetch_content(self, index: int, then: Callable[[bytearray], None]) -> None:
        then(self._held[index])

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


def supply_for(source: Source, flow: Flow, outbox: Outbox) -> Supply:
    if flow.rereadable:
        return FileSupply(cast(RereadableSource, source), flow.layout, outbox)
    return StreamSupply(source, flow.layout, outbox)
