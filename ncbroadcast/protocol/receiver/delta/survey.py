"""Locates data that has moved far, or to another file, without reading the old files through.

Any two packets' worth of moved data holds one whole packet of its block. So it takes only such a sample
from every half block of an old file, 0.4% of it, to see where each block of the new one lies.
"""

from array import array
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import NamedTuple

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.wire.block import sketch as sketches
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.sketch import Sketch

_REACH = 8  # bytes of old files that are sampled for each byte that could be saved
_LEAST_STAKE = 16  # blocks, for which the samples take a few milliseconds
_MOST_FILES = 64
_BYTES_PER_FILE = 1 << 15  # of the new file, for each old one that is sampled
_MOST_SAMPLES = 1 << 14  # of one file at first, and of all the others together: each may be a seek
_FINER = 4  # times as many samples in each further pass over a file
_FINEST_SHARE = 4  # a pass reads at most this many times the size of the blocks that it looks for
_FRUITLESS_PASSES = 2  # in a row, after which a file is not sampled more finely
_SKIPPED_SHARE = 1 / 4  # after n blocks with nothing located, no survey starts in the next n/4
_SAMPLES_AT_ONCE = 1024

Sample = tuple[BasisFile, int]


class Sighting(NamedTuple):
    """Where a block would start in an old file, to judge by one of its packets."""

    packet: int
    basis: BasisFile
    origin: int


class Survey:
    """Looks for the blocks of one new file, all at once for those whose sketches have come.

    It samples the old files a pass at a time, so that it can stop as soon as the data is found.
    """

    def __init__(self, layout: Layout) -> None:
        self.useful: set[Hashable] = set()  # the old files in which missing packets were sighted
        self._layout = layout
        self._sample_size = 2 * layout.packet_size - 1
        self._batch: Mapping[int, Sketch] = {}
        self._hashes = array("Q")  # of the batch's packets
        self._seen: dict[int, Sample] = {}  # where they are, by hash
        self._passes: Iterator[Iterable[Sample]] = iter(())
        self._successes = 0
        self._fruitless: list[int] = []  # the blocks at which batches began, since the last success

    def sightings(self, index: int, packets: Sequence[int]) -> list[Sighting]:
        """Of these packets of a block, by the passes so far. The next block's start hints at the last."""
        if index not in self._batch or not packets:
            return []
        found = list(self._sighted(index, packets))
        if index + 1 in self._batch:
            following = self._sighted(index + 1, range(len(self._batch[index + 1].hashes)))
            for _, basis, origin in islice(following, 1):
                found.append(Sighting(packets[-1], basis, origin - self._layout.capacity))
        return found

    def handle_success(self, basis: BasisFile) -> None:
        """A sighting in this file has led to missing packets."""
        self.useful.add(basis.file)
        self._successes += 1
        self._fruitless.clear()

    def sample_more(self, index: int, held: Mapping[int, Sketch], known: Sequence[BasisFile]) -> bool:
        """Makes one more pass for a block, if it is worth it. `known` ends with the file of its name."""
        if index not in self._batch:
            if self._is_resting(index):
                return False
            self._begin_batch(index, held, known)
        if (samples := next(self._passes, None)) is None:
            return False
        remaining = iter(samples)
        while some := list(islice(remaining, _SAMPLES_AT_ONCE)):
            self._look_in(some)
        return True

    def _sighted(self, index: int, packets: Iterable[int]) -> Iterator[Sighting]:
        hashes = self._batch[index].hashes
        for packet in packets:
            if hashes[packet] and (sample := self._seen.get(hashes[packet])):
                yield Sighting(packet, sample[0], sample[1] - packet * self._layout.packet_size)

    def _is_resting(self, index: int) -> bool:
        if not self._fruitless:
            return False
        first, last = self._fruitless[0], self._fruitless[-1]
        return last <= index <= last + (last - first) * _SKIPPED_SHARE

    def _begin_batch(self, index: int, held: Mapping[int, Sketch], known: Sequence[BasisFile]) -> None:
        last = index - (-known[-1].bytes_after // self._layout.capacity)
        ahead = sorted(each for each in held if index <= each <= last)
        most = sketches.MOST_SOUGHT // self._layout.block_packets
        self._batch = {each: held[each] for each in ahead[:most]}
        self._hashes = array("Q", chain.from_iterable(each.hashes for each in self._batch.values()))
        self._seen = {}
        self._fruitless.append(index)
        self._passes = self._plan_passes(known)

    def _plan_passes(self, known: Sequence[BasisFile]) -> Iterator[Iterable[Sample]]:
        named = known[-1]
        stride = max(self._sample_size, min(self._layout.capacity // 2, named.new_size // 3))
        related = {each.file: each for each in known if each.file in self.useful}
        if named.size:
            related[named.file] = named
        for basis in related.values():
            yield from self._passes_over(basis, stride, _REACH * named.new_size)

        count = min(_MOST_FILES, named.new_size // _BYTES_PER_FILE)
        listed = chain(known, named.matches(), islice(named.others(), count))
        files = list({each.file: each for each in listed if each.size and each.file not in related}.values())
        yield self._glances(named, files)

        # Of an edited file, only the gap can be saved. Of a new one all can, less likely with each attempt.
        attempts = max(1, len(self._fruitless))
        capacity = self._layout.capacity
        stake = attempts * capacity if related else max(named.new_size // attempts, _LEAST_STAKE * capacity)
        reach = min(_REACH * min(stake, named.new_size), _MOST_SAMPLES * stride)
        for basis in sorted(files, key=lambda each: each.file not in self.useful):
            if reach <= 0:
                return
            yield from self._passes_over(basis, stride, max(reach, named.new_size))
            reach -= max(basis.size, stride)

    def _glances(self, part: BasisFile, files: list[BasisFile]) -> Iterator[Sample]:
        """Where the part would be, if an old file began or ended as the new one does."""
        length = part.stop - part.start
        for basis in files:
            for shift in dict.fromkeys((0, -basis.growth)):
                offsets = (part.offset + shift + length * thirds // 3 for thirds in (1, 2))
                yield from ((basis, offset) for offset in offsets if 0 <= offset < basis.size)

    def _passes_over(self, basis: BasisFile, stride: int, reach: int) -> Iterator[Iterable[Sample]]:
        """One coarse pass and, if the file has been of use, finer ones that find smaller pieces."""
        length = min(basis.size, reach)
        stride = max(stride, length // _MOST_SAMPLES)
        most_samples = _FINEST_SHARE * len(self._batch) * self._layout.capacity // self._sample_size
        finest = max(self._layout.packet_size, length // max(1, most_samples))
        fruitless = 0
        while True:
            before = self._successes
            yield ((basis, offset) for offset in range(0, length, stride))
            fruitless = fruitless + 1 if self._successes == before else 0
            if basis.file not in self.useful or fruitless == _FRUITLESS_PASSES or stride <= finest:
                return
            stride = max(finest, stride // _FINER)

    def _look_in(self, samples: list[Sample]) -> None:
        size = self._sample_size
        data = b"".join(basis.read(offset, size).ljust(size, b"\0") for basis, offset in samples)
        for place, at in sketches.search(data, self._layout.packet_size, self._hashes).items():
            basis, offset = samples[at // size]
            self._seen[self._hashes[place]] = basis, offset + at % size
