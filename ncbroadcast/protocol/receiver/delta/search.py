"""Finds a block's packets in basis files, by the rolling hashes of its sketch, much as rsync does."""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block import sketch as sketches
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.digest import digest_of
from ncbroadcast.wire.block.sketch import Sketch
from ncbroadcast.wire.messages import Data

# Packets missing in a row that are worth looking for elsewhere. With its size unchanged, a file has
# more likely been overwritten in places than shifted.
_GAP_IF_RESIZED = 2
_GAP_OTHERWISE = 16
_SEGMENT_BLOCKS = 4  # a basis file's anchors are indexed this many blocks at a time
_REACH_SEGMENTS = 48  # how far to look for an anchor: about 280 MB each way
_ANCHORS_IN_SEGMENT = 128


class Found(NamedTuple):
    """A block as far as the basis files had it."""

    data: bytearray
    right: Ranges  # the bytes of `data` that matched
    digest: bytes | None  # the block's, if all of it is right

    @property
    def right_bytes(self) -> int:
        return sum(stop - start for start, stop in self.right)

    def as_packets(self, number: int, shape: Layout) -> Data:
        size = shape.packet_size
        view = memoryview(self.data)
        runs = ((-(-start // size), stop // size) for start, stop in self.right)
        parts = ((first, view[first * size : stop * size]) for first, stop in runs if stop > first)
        return Data(number, shape.packets_for(len(view)), size, list(parts))


class Search:
    """Searches for one block after another. A shift is an offset in the old file less that in the new.

    It tries the last block's shift, then every offset nearby, and then the shifts that anchors suggest.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._size = layout.packet_size
        self._shifts: dict[Hashable, int] = {}  # for each basis file, at the end of the last block
        self._segments: dict[tuple[Hashable, int], dict[int, int]] = {}  # the offsets of anchors, by hash

    def find(self, index: int, sketch: Sketch, basis_files: list[BasisFile]) -> Found:
        _, length = self._layout.span(index)
        data = self._read_shifted(length, basis_files)
        missing = Ranges([(0, len(sketch.hashes))])
        self._take_matching(data, data, missing, sketch)
        if missing and len({each.start for each in basis_files}) < len(basis_files):
            self._take_matching(self._read_shifted(length, basis_files[::-1]), data, missing, sketch)
        for basis in reversed(basis_files):
            self._search_nearby(basis, data, missing, sketch)
        self._shifts = {each.file: self._shifts.get(each.file, 0) for each in basis_files[-2:]}

        tail = len(sketch.hashes) * self._size
        if not missing:
            if digest_of(index, data) != sketch.digest:
                last_files = [each for each in basis_files if each.stop > tail]
                data[tail:] = self._read_shifted(length, last_files)[tail:]
            if digest_of(index, data) == sketch.digest:
                return Found(data, Ranges([(0, length)]), sketch.digest)
        right = Ranges([(0, tail)])
        for first, stop in missing:
            right.remove(first * self._size, stop * self._size)
        return Found(data, right, None)

    def _read_shifted(self, length: int, basis_files: list[BasisFile]) -> bytearray:
        data = bytearray(length)
        for each in {each.start: each for each in basis_files}.values():
            offset = each.offset + self._shifts.get(each.file, 0)
            part = each.read(offset, each.stop - each.start) if offset >= 0 else b""
            memoryview(data)[each.start : each.start + len(part)] = part
        return data

    def _take_matching(self, guess: bytearray, data: bytearray, missing: Ranges, sketch: Sketch) -> None:
        size = self._size
        hashes = sketches.hash_packets(guess, size)
        matching = [packet for packet in missing.members() if hashes[packet] == sketch.hashes[packet]]
        for first, stop in _runs(matching):
            missing.remove(first, stop)
            if guess is not data:
                data[first * size : stop * size] = guess[first * size : stop * size]

    def _search_nearby(self, basis: BasisFile, data: bytearray, missing: Ranges, sketch: Sketch) -> None:
        size = self._size
        margin = max(len(data) // 4, 4 * size)
        inside = -(-basis.start // size), basis.stop // size  # the packets wholly within this file
        least = _GAP_IF_RESIZED if basis.growth else _GAP_OTHERWISE
        tried: list[int] = []
        shifts = self._likely_shifts(basis, sketch, lambda: _count(missing, *inside) * size > margin)
        while any(stop - first >= least for first, stop in missing.within(*inside)):
            untried = (each for each in shifts if all(abs(each - old) > margin / 2 for old in tried))
            if (shift := next(untried, None)) is None:
                return
            tried.append(shift)
            packets = list(Ranges(missing.within(*inside)).members())
            origin = basis.offset - basis.start  # of the block, in the new file
            start = max(0, origin + packets[0] * size + shift - margin)
            old = basis.read(start, (packets[-1] + 1 - packets[0]) * size + 2 * margin)
            offsets = sketches.search(old, size, [sketch.hashes[packet] for packet in packets])
            found = {packet: at for packet, at in zip(packets, offsets, strict=True) if at is not None}
            for packet, at in found.items():
                data[packet * size : (packet + 1) * size] = old[at : at + size]
                if sketch.hashes[packet] != sketch.hashes[packet - 1]:  # a repeated packet matches anywhere
                    self._shifts[basis.file] = start + at - origin - packet * size
            for run in _runs(list(found)):
                missing.remove(*run)

    def _likely_shifts(
        self, basis: BasisFile, sketch: Sketch, lacks_much: Callable[[], bool]
    ) -> Iterator[int]:
        last = self._shifts.get(basis.file, 0)
        yield from (last, 0, -basis.growth)
        origin = basis.offset - basis.start
        anchors = {hashed: origin + at for at, hashed in sketch.anchors if basis.start <= at < basis.stop}
        length = _SEGMENT_BLOCKS * self._layout.capacity
        centre = (basis.offset + last) // length
        end = min(centre + _REACH_SEGMENTS, basis.size // length) + 1
        near = range(max(0, centre - _REACH_SEGMENTS), end)
        for segment in sorted(near, key=lambda each: abs(each - centre)) if basis.growth else ():
            if not (anchors and lacks_much()):
                return
            known = self._anchors_in(basis, segment, length)
            yield from (known[hashed] - anchors.pop(hashed) for hashed in known.keys() & anchors.keys())

    def _anchors_in(self, basis: BasisFile, segment: int, length: int) -> dict[int, int]:
        key = basis.file, segment
        if (known := self._segments.pop(key, None)) is None:
            old = basis.read(segment * length, length + self._size - 1)
            anchors = sketches.find_anchors(old, self._layout, _ANCHORS_IN_SEGMENT)
            known = {hashed: segment * length + at for at, hashed in anchors}
        self._segments[key] = known
        if len(self._segments) > 8 * _REACH_SEGMENTS:
            del self._segments[next(iter(self._segments))]
        return known


def _count(members: Ranges, start: int, stop: int) -> int:
    return sum(last - first for first, last in members.within(start, stop))


def _runs(ascending: list[int]) -> Iterator[tuple[int, int]]:
    start = 0
    for stop in range(1, len(ascending) + 1):
        if stop == len(ascending) or ascending[stop] != ascending[stop - 1] + 1:
            yield ascending[start], ascending[stop - 1] + 1
            start = stop
