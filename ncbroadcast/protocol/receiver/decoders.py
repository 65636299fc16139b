"""The blocks that a receiver is in the middle of decoding."""

from ncbroadcast.coding.batches import BatchDecoder
from ncbroadcast.wire.block.ids import BlockId
from ncbroadcast.wire.messages import Data, Sources


class Decoders:
    """Holds a decoder for each. Past a window of them, the one polled least recently is dropped."""

    def __init__(self) -> None:
        self.useful_packets = 0
        self._held: dict[BlockId, tuple[BatchDecoder, int]] = {}  # each with its number of packets

    def __contains__(self, block: BlockId) -> bool:
        return block in self._held

    def fits(self, block: BlockId, message: Data) -> bool:
        return self._held[block][1] == message.packets

    def start(self, block: BlockId, packets: int, packet_size: int, window: int) -> None:
        while len(self._held) >= window:
            del self._held[next(iter(self._held))]
        self._held[block] = BatchDecoder(packets, packet_size), packets

    def wants(self, block: BlockId) -> int:
        self._held[block] = self._held.pop(block)
        return self._held[block][0].wants

    def is_mostly_there(self, block: BlockId) -> bool:
        decoder, packets = self._held.get(block, (None, 0))
        return decoder is not None and 2 * decoder.wants.bit_count() < packets

    def feed(self, block: BlockId, message: Data) -> BatchDecoder | None:
        """Gives the decoder if that has completed the block."""
        decoder = self._held[block][0]
        needed = decoder.wants.bit_count()
        for part in message.parts:
            if isinstance(part, Sources):
                decoder.take_sources(*part)
            else:
                decoder.take_mixes(*part)
        self.useful_packets += needed - decoder.wants.bit_count()
        return self._held.pop(block)[0] if decoder.complete else None

    def drop(self, first: int, stop: int) -> None:
        """Those for the data of a run of blocks, in any form."""
        for block in [each for each in self._held if each.is_data and first <= each.position < stop]:
            del self._held[block]

    def clear(self) -> None:
        self._held.clear()
