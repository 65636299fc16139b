"""A block while it is pieced together from old files."""

from collections.abc import Iterator

from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block import sketch as sketches
from ncbroadcast.wire.block.sketch import Sketch


class Draft:
    """Takes guesses at a block's bytes, and keeps each packet that then has the hash in the sketch.

    The bytes after the last whole packet have no hash, so they always hold the latest guess.
    """

    def __init__(self, index: int, length: int, sketch: Sketch, packet_size: int) -> None:
        self.index = index
        self.data = bytearray(length)
        self.hashes = sketch.hashes
        self.missing = Ranges([(0, len(self.hashes))])  # packets
        self._size = packet_size
        self._unproven = Ranges([(0, length)])  # bytes

    def guess(self, start: int, data: bytes) -> None:
        for first, stop in self._unproven.within(start, start + len(data)):
            self.data[first:stop] = memoryview(data)[first - start : stop - start]

    def check(self, first: int, stop: int) -> list[int]:
        """Gives the packets in a range that were missing, and are now right."""
        size = self._size
        right = []
        for start, end in self.missing.within(first, stop):
            hashes = sketches.hash_packets(memoryview(self.data)[start * size : end * size], size)
            right += [packet for packet, hashed in enumerate(hashes, start) if hashed == self.hashes[packet]]
        for start, end in _runs(right):
            self.missing.remove(start, end)
            self._unproven.remove(start * size, end * size)
        return right

    def lacking(self, first: int, stop: int, least_run: int = 1) -> int:
        """How many packets in a range are missing, in runs of at least that length."""
        runs = (end - start for start, end in self.missing.within(first, stop))
        return sum(run for run in runs if run >= least_run)

    def missing_packets(self, first: int, stop: int) -> list[int]:
        return [packet for run in self.missing.within(first, stop) for packet in range(*run)]

    def is_repeat(self, packet: int) -> bool:
        """A repeated packet, such as one of zeros, matches anywhere and says nothing of its neighbours."""
        return self.hashes[packet] in (0, self.hashes[packet - 1])

    def right_bytes(self) -> Ranges:
        right = Ranges([(0, len(self.data))])
        for run in self._unproven:
            right.remove(*run)
        return right


def _runs(ascending: list[int]) -> Iterator[tuple[int, int]]:
    start = 0
    for stop in range(1, len(ascending) + 1):
        if stop == len(ascending) or ascending[stop] != ascending[stop - 1] + 1:
            yield ascending[start], ascending[stop - 1] + 1
            start = stop
