"""A live receiver's blocks. They hold its packets from the socket until the playout has passed them on."""

from bisect import bisect_right, insort

from ncbroadcast import limits
from ncbroadcast.batch import Batch
from ncbroadcast.bit_sets import runs_of
from ncbroadcast.coding.batches import BatchDecoder
from ncbroadcast.wire.messages import Data, Sources

_BOOKKEEPING = 1024  # bytes for each block


class _PartialBlock:
    """A block's packets so far. Its shape is a guess, which grows, until its first coded packet gives it."""

    def __init__(self, packets: int, size: int) -> None:
        self.decoder = BatchDecoder(packets, size)
        self.shape = packets, size
        self.is_coded = False

    @property
    def memory(self) -> int:
        packets, size = self.shape
        return _BOOKKEEPING + (2 * packets * size + 3 * packets**2 if self.is_coded else packets * size)

    def add_sources(self, sources: Sources, size: int) -> int:
        """Gives those that are new."""
        packets = sources.packets.bit_length()
        if packets > self.shape[0] or size > self.shape[1]:
            if self.is_coded:
                return 0
            self._reshape(max(self.shape[0], _room_for(packets)), max(self.shape[1], size))
        new = sources.packets & ~self.decoder.decoded
        self.decoder.take_sources(*sources)
        return new

    def accepts_mixes(self, packets: int, size: int) -> bool:
        if not self.is_coded and self.decoder.decoded >> packets == 0 and size >= self.shape[1]:
            self._reshape(packets, size)
            self.is_coded = True
        return self.is_coded and self.shape == (packets, size)

    def _reshape(self, packets: int, size: int) -> None:
        earlier, self.decoder, self.shape = self.decoder, BatchDecoder(packets, size), (packets, size)
        self.decoder.take_sources(earlier.decoded, earlier.payloads(earlier.decoded))


class LiveDecoders:
    """Decodes the open blocks, keyed by their first piece. Batches of their packets stay valid."""

    def __init__(self) -> None:
        self._blocks: dict[int, _PartialBlock] = {}
        self._firsts: list[int] = []  # sorted
        self._memory = 0
        self._usual_packets = 1

    @property
    def surplus_until(self) -> int | None:
        """If memory is short, the piece up to which blocks must go."""
        return self._firsts[1] if self._memory > limits.MAX_LIVE_BYTES else None

    def feed(self, first: int, data: Data) -> tuple[int, int]:
        """The new packets of a block: those that were heard, and those that were repaired."""
        if (block := self._blocks.get(first)) is None:
            block = self._blocks[first] = _PartialBlock(_room_for(self._usual_packets), data.packet_size)
            insort(self._firsts, first)
        else:
            self._memory -= block.memory
        known, heard = block.decoder.decoded, 0
        for part in data.parts:
            if isinstance(part, Sources):
                heard |= block.add_sources(part, data.packet_size)
            elif part.members & ~block.decoder.decoded and block.accepts_mixes(
                data.packets, data.packet_size
            ):
                self._usual_packets = data.packets
                block.decoder.take_mixes(*part)
        self._memory += block.memory
        return heard, block.decoder.decoded ^ known ^ heard

    def packets(self, first: int, index: int, count: int) -> Batch:
        """A run of decoded packets of a block, with their padding."""
        return self._blocks[first].decoder.run_of_payloads(index, count)

    def next_run(self, piece: int) -> tuple[int, int, int] | None:
        """The first run of decoded packets from a piece on, as the arguments of `packets`."""
        for at in range(max(0, bisect_right(self._firsts, piece) - 1), len(self._firsts)):
            skipped = max(0, piece - (first := self._firsts[at]))
            for index, count in runs_of(self._blocks[first].decoder.decoded >> skipped):
                return first, skipped + index, count
        return None

    def wants(self, first: int, packets: int) -> tuple[int, int]:
        """What would complete a block, and the packets of it that are missing."""
        block = self._blocks.get(first)
        missing = ~(block.decoder.decoded if block else 0) & (1 << packets) - 1
        return block.decoder.wants if block and block.is_coded else missing, missing

    def forget_below(self, piece: int) -> None:
        """A block's length may be unknown, but it ends where the next begins."""
        passed = max(0, bisect_right(self._firsts, piece) - 1)
        for first in self._firsts[:passed]:
            self._memory -= self._blocks.pop(first).memory
        del self._firsts[:passed]


def _room_for(packets: int) -> int:
    return min(limits.MAX_LIVE_PACKETS, 2 * packets)
