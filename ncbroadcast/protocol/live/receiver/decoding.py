"""A live receiver's blocks: each packet is handed on the moment that it is heard or decoded."""

from collections.abc import Iterator

from ncbroadcast import limits
from ncbroadcast.coding import Decoder, indices
from ncbroadcast.wire.messages import Data


class _PartialBlock:
    """A block's packets so far. It gets a decoder with its first coded packet, which gives its shape."""

    def __init__(self) -> None:
        self.heard = 0
        self.sources: dict[int, bytes] = {}
        self.decoder: Decoder | None = None
        self.shape = 0, 0  # packets, and their size
        self.size = 1024  # about the bytes that it may hold


class LiveDecoders:
    """Decodes the open blocks, keyed by their first piece. Drops the oldest when memory runs short."""

    def __init__(self) -> None:
        self._blocks: dict[int, _PartialBlock] = {}
        self._size = 0

    def feed(self, first: int, data: Data) -> Iterator[tuple[int, bytes, bool]]:
        """The new packets: the number of each, its bytes, and whether it was repaired."""
        if (block := self._blocks.get(first)) is None:
            block = self._blocks[first] = _PartialBlock()
            self._size += block.size
        size = data.packet_size
        for part in data.parts:
            if len(part) == 2:  # a run of source packets
                for index, at in enumerate(range(0, len(part[1]), size), part[0]):
                    if not block.heard >> index & 1:
                        packet = bytes(part[1][at : at + size])
                        yield first + index, packet, False
                        self._add_source(block, index, packet)
            elif ~block.heard & part[0] and (decoder := self._decoder(block, data)):
                decoder.add_mix(*part)
        if block.decoder and (decoded := block.decoder.decoded & ~block.heard):
            block.heard |= decoded
            for index in indices(decoded):
                yield first + index, block.decoder.packet(index), True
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

    def _add_source(self, block: _PartialBlock, index: int, packet: bytes) -> None:
        block.heard |= 1 << index
        if block.decoder is None:
            block.sources[index] = packet
            self._grow(block, len(packet) + 100)
        elif index < block.shape[0] and len(packet) <= block.shape[1]:
            block.decoder.add_sources(index, packet.ljust(block.shape[1], b"\0"))

    def _decoder(self, block: _PartialBlock, data: Data) -> Decoder | None:
        packets, size = data.packets, data.packet_size
        if block.decoder is None:
            block.decoder = Decoder(packets, size)
            block.shape = packets, size
            self._grow(block, 2 * packets * size + 3 * packets**2)
            while block.sources:
                self._add_source(block, *block.sources.popitem())
        return block.decoder if block.shape == (packets, size) else None

    def _grow(self, block: _PartialBlock, size: int) -> None:
        block.size += size
        self._size += size

    def _drop(self, first: int) -> None:
        self._size -= self._blocks.pop(first).size
