"""A live receiver's blocks: packets are handed on the moment that they are heard or decoded."""

from collections.abc import Iterator

from ncbroadcast import limits
from ncbroadcast.coding.batches import BatchDecoder, subset
from ncbroadcast.wire import pieces
from ncbroadcast.wire.messages import Data, Sources
from ncbroadcast.wire.pieces import Pieces

_BOOKKEEPING = 500  # bytes for each run of packets that is held


class _PartialBlock:
    """A block's packets so far. It gets a decoder with its first coded packet, which gives its shape."""

    def __init__(self) -> None:
        self.heard = 0
        self.sources: list[Sources] = []
        self.decoder: BatchDecoder | None = None
        self.shape = 0, 0  # packets, and their size
        self.size = 1024  # about the bytes that it may hold


class LiveDecoders:
    """Decodes the open blocks, keyed by their first piece. Drops the oldest when memory runs short."""

    def __init__(self) -> None:
        self._blocks: dict[int, _PartialBlock] = {}
        self._size = 0

    def feed(self, first: int, data: Data) -> Iterator[tuple[int, Pieces, bool]]:
        """The new packets: a set of them, what they hold, and whether they were repaired."""
        if (block := self._blocks.get(first)) is None:
            block = self._blocks[first] = _PartialBlock()
            self._size += block.size
        for part in data.parts:
            if not (new := part[0] & ~block.heard):
                continue
            if isinstance(part, Sources):
                parsed = pieces.parse(subset(part.payloads, part.packets, new))
                yield new, parsed, False
                self._add_sources(block, Sources(new, parsed.packets))
            elif decoder := self._decoder(block, data):
                decoder.take_mixes(*part)
        if block.decoder and (decoded := block.decoder.decoded & ~block.heard):
            block.heard |= decoded
            yield decoded, pieces.parse(block.decoder.payloads(decoded)), True
        while self._size > limits.MAX_LIVE_BYTES:
            self._drop(next(iter(self._blocks)))

    def wants(self, first: int, packets: int) -> tuple[int, int]:
        """What would complete a block, and the packets of it that are missing."""
        block = self._blocks.get(first) or _PartialBlock()
        missing = ~block.heard & (1 << packets) - 1
        return block.decoder.wants if block.decoder else missing, missing

    def forget_below(self, piece: int) -> None:
        """A block's length may be unknown, but it ends where the next begins."""
        for first in sorted(each for each in self._blocks if each <= piece)[:-1]:
            self._drop(first)

    def _add_sources(self, block: _PartialBlock, sources: Sources) -> None:
        block.heard |= sources.packets
        if block.decoder is None:
            block.sources.append(sources)
            self._grow(block, sources.payloads.nbytes + _BOOKKEEPING)
        elif sources.packets.bit_length() <= block.shape[0] and max(sources.payloads.sizes) <= block.shape[1]:
            block.decoder.take_sources(*sources)

    def _decoder(self, block: _PartialBlock, data: Data) -> BatchDecoder | None:
        packets, size = data.packets, data.packet_size
        if block.decoder is None:
            block.decoder = BatchDecoder(packets, size)
            block.shape = packets, size
            self._grow(block, 2 * packets * size + 3 * packets**2)
            while block.sources:
                self._add_sources(block, block.sources.pop())
        return block.decoder if block.shape == (packets, size) else None

    def _grow(self, block: _PartialBlock, size: int) -> None:
        block.size += size
        self._size += size

    def _drop(self, first: int) -> None:
        self._size -= self._blocks.pop(first).size
