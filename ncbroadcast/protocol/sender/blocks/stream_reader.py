"""Blocks from a source that can be read only once: a pipe or a command."""

from functools import partial

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.protocol.machine import Job, Outbox
from ncbroadcast.protocol.sender.blocks.demand import Demand
from ncbroadcast.protocol.sender.blocks.reader import BlockReader, LoadedBlock, Then
from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.protocol.storage_interface import Source
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.ids import INDEX_LIMIT, BlockId


class StreamBlockReader(BlockReader):
    """Reads once, in order, at most a window ahead of the slowest receiver."""

    def __init__(self, source: Source, layout: Layout, settings: SenderSettings, outbox: Outbox) -> None:
        super().__init__(source, layout, settings, outbox)
        self._held: dict[int, bytearray] = {}
        self._oldest = self._next = layout.manifest_blocks
        self._reading = False

    @property
    def has_start(self) -> bool:
        return self._oldest == self.layout.manifest_blocks

    def advance(self, demand: Demand, floor: int, now: float, *, link_idle: bool) -> None:
        window = self.layout.window
        # The start is kept until its room is needed, for those that join a little late.
        while self._oldest < floor and len(self._held) >= window:
            del self._held[self._oldest]
            self.available.remove(BlockId(self._oldest))
            self._oldest += 1
        if not (self._reading or self.end or len(self._held) >= window):
            self._reading = True
            self._submit(partial(self._read, self.size), self._take, after=partial(self._finish, self._next))

    def _fetch_content(self, wanted: BlockId, then: Then, compress: bool) -> None:
        if compress:  # in a lane of its own, since reads may wait for the producer
            load = partial(self._load, self._held[wanted.position], compress)
            self._outbox.submit(Job.parallel(load, then, b"pack"))
        else:
            then(LoadedBlock(self._held[wanted.position]))

    def _known_digest(self, index: int) -> bytes:
        return (
            blocks.stated_digest(self._held[index]) if index in self._held else super()._known_digest(index)
        )

    def _read(self, offset: int) -> tuple[bytearray, int | None]:
        block = self._blank(self.layout.capacity)
        return block, self._source.read(offset, memoryview(block)[: self.layout.capacity])

    def _finish(self, index: int, read: tuple[bytearray, int | None]) -> tuple[bytearray, int | None]:
        block, length = read
        if length:
            if length < self.layout.capacity:
                whole, block = block, self._blank(length)
                block[:length] = memoryview(whole)[:length]
            blocks.finish(block, index, length)
        return block, length

    def _take(self, result: tuple[bytearray, int | None]) -> None:
        self._reading = False
        block, length = result
        if length == 0:
            self.end = self._next, self._fingerprint
            self.checked = True
            if not self.size:
                cure = "if the program that feeds it failed, send with --from-command, which notices"
                self._outbox.notice("empty", f"the stream is empty: {cure}")
        elif length and self._next == INDEX_LIMIT:
            self._fail(
                TransferError(
                    Status.TOO_LARGE, f"the stream has over {INDEX_LIMIT:,} blocks: send it in parts"
                )
            )
        elif length:
            self._held[self._next] = block
            self.available.add(BlockId(self._next))
            self._fold(block)
            self._next += 1
            self.size += length
