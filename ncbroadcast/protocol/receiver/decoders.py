"""The blocks that a receiver is in the middle of decoding, by their numbers on the wire."""

from ncbroadcast.coding import Decoder
from ncbroadcast.wire.block.forms import INDEXES, SKETCHES
from ncbroadcast.wire.messages import Data


class Decoders:
    """Past a window of them, the one that was asked about least recently is dropped."""

    def __init__(self) -> None:
        self.useful_packets = 0
        self._held: dict[int, tuple[Decoder, int]] = {}  # each with its number of packets

    def __contains__(self, number: int) -> bool:
        return number in self._held

    def fits(self, message: Data) -> bool:
        return self._held[message.block][1] == message.packets

    def start(self, number: int, packets: int, packet_size: int, window: int) -> None:
        while len(self._held) >= window:
            del self._held[next(iter(self._held))]
        self._held[number] = Decoder(packets, packet_size), packets

    def wants(self, number: int) -> int:
        self._held[number] = self._held.pop(number)
        return self._held[number][0].wants

    def is_mostly_there(self, number: int) -> bool:
        decoder, packets = self._held.get(number, (None, 0))
        return decoder is not None and 2 * decoder.wants.bit_count() < packets

    def feed(self, message: Data) -> Decoder | None:
        """The decoder, if that has completed it."""
        decoder = self._held[message.block][0]
        needed = decoder.wants.bit_count()
        for part in message.parts:
            if len(part) == 2:
                decoder.add_sources(*part)
            else:
                decoder.add_mix(*part)
        self.useful_packets += needed - decoder.wants.bit_count()
        return self._held.pop(message.block)[0] if decoder.complete else None

    def drop(self, first: int, stop: int) -> None:
        """In whatever form they hold the data of these blocks."""
        for number in [each for each in self._held if each < SKETCHES and first <= each % INDEXES < stop]:
            del self._held[number]

    def clear(self) -> None:
        self._held.clear()
