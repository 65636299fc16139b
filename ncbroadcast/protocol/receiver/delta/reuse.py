"""What a receiver may have of each block already, and how it finds out."""

from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any, Protocol

from ncbroadcast import limits
from ncbroadcast.protocol.receiver.delta.search import Found, Search
from ncbroadcast.protocol.storage_interface import Sink
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.digest import digest_of
from ncbroadcast.wire.block.sketch import Sketch
from ncbroadcast.wire.messages import DIGEST_BYTES, MAX_DIGESTS, MAX_PRIMED, Digests

_LEAST_PACKETS = 4  # an older copy with fewer is not worth a sketch
_WORTH_PATCHING = 0.9  # a patch must cost under this share of the whole block
_AHEAD = 64  # blocks past the first that awaits a search, for which sketches are asked for
_SKIPPED_SHARE = 1 / 4  # after n blocks of a file with no match, the search skips its next n/4


class DeltaListener(Protocol):
    """Runs the search's jobs, and is told what each block turns out to be."""

    def submit(self, work: Callable[[], Any], done: Callable[[Any], None]) -> None: ...

    def handle_kept(self, index: int, digest: bytes) -> None: ...

    def handle_found(self, index: int, found: Found) -> None: ...

    def handle_absent(self, first: int, stop: int) -> None: ...


class DeltaSearch:
    """Decides, for each block that may be on the disk, whether it is. Until then the block is `undecided`.

    unchecked  -> kept         it has the sender's digest where it lies
    unchecked  -> unsearched   it has not, and there is an older copy to search
    unsearched -> found        its sketch shows enough of it to be there; it is `primed` until it is complete
    either     -> absent       otherwise
    """

    def __init__(self, layout: Layout, sink: Sink, listener: DeltaListener) -> None:
        self.undecided = Ranges()
        self.primed: dict[int, Found] = {}
        self._layout, self._sink, self._listener = layout, sink, listener
        self._search = Search(layout)
        self._unchecked, self._unsearched = Ranges(), Ranges()
        self._searchable = Ranges([(layout.manifest_blocks, layout.blocks)])  # until the disk has been seen
        self._sketches: dict[int, Sketch] = {}
        self._checking: set[int] = set()
        self._searching = 0
        self._fruitless = 0, 0  # the latest run of blocks in which nothing was found

    @property
    def check(self) -> int | None:
        """The first block whose digest would help."""
        first, unsearched = self._unchecked.first_from(0), self._unsearched.first_from(0)
        if first is None or (unsearched is not None and first > unsearched + 2 * _AHEAD):
            return None
        return first if len(self._checking) <= MAX_DIGESTS else None

    @property
    def is_waiting(self) -> bool:
        """Whether no job is at work, so that only the sender can move things on."""
        return not (self._checking or self._searching)

    def wanted_sketches(self) -> list[int]:
        return [index for index in islice(self._unsearched.members(), _AHEAD) if index not in self._sketches]

    def takes_sketch(self, index: int) -> bool:
        """A sketch that another receiver asked for first is taken too, so that it is sent only once."""
        return index in self._searchable and index not in self._sketches

    def takes_block(self, index: int) -> bool:
        return index in self.undecided and index not in self._checking

    def plan(self, on_disk: Ranges, similar: Ranges) -> None:
        """`on_disk` is the content that may be in place, and `similar` that which has an older copy."""
        layout, before, self._searchable = self._layout, self._searchable, Ranges()
        capacity, first = layout.capacity, layout.manifest_blocks
        self._unchecked = Ranges(layout.blocks_within(*run) for run in on_disk)
        for start, stop in similar:
            if stop - start >= _LEAST_PACKETS * layout.packet_size:
                for run in before.within(first + start // capacity, first - (-stop // capacity)):
                    self._searchable.add(*run)
        self._unsearched, self.undecided = Ranges(self._searchable), Ranges(self._searchable)
        for run in self._unchecked:
            self._unsearched.remove(*run)
            self.undecided.add(*run)
        self._sketches = {index: each for index, each in self._sketches.items() if index in self._searchable}

    def forget(self, first: int, stop: int) -> None:
        """These blocks are complete, or must come from the sender."""
        for each in (self.undecided, self._unchecked, self._unsearched, self._searchable):
            each.remove(first, stop)
        for held in (self._sketches, self.primed):
            for index in [index for index in held if first <= index < stop]:
                del held[index]

    def handle_digests(self, message: Digests) -> None:
        for index, at in enumerate(range(0, len(message.digests), DIGEST_BYTES), message.first):
            if index in self._unchecked and len(self._checking) < 2 * MAX_DIGESTS:
                self._unchecked.remove(index, index + 1)
                self._checking.add(index)
                digest = message.digests[at : at + DIGEST_BYTES]
                self._listener.submit(
                    partial(self._adopt, index, digest), partial(self._checked, index, digest)
                )

    def handle_sketch(self, index: int, sketch: Sketch) -> None:
        if index in self._searchable:
            self._sketches[index] = sketch
        if len(self._sketches) > limits.MAX_SKETCHES:
            del self._sketches[max(self._sketches)]

    def unclaimed(self, first: int, stop: int) -> list[tuple[int, int]]:
        """The runs of undecided blocks in a range that no job is about to keep."""
        runs = Ranges(self.undecided.within(first, stop))
        for index in self._checking:
            runs.remove(index, index + 1)
        return list(runs)

    def start_searches(self, room: int) -> None:
        """What is found waits in memory, so there is room for only so many."""
        while self._searching + len(self.primed) < min(room, MAX_PRIMED):
            index = self._unsearched.first_from(0)
            if index is None or index not in self._sketches:
                return
            self._unsearched.remove(index, index + 1)
            self._searching += 1
            held = dict(self._sketches)  # the job runs in another thread
            self._listener.submit(
                partial(self._find, index, held), partial(self._searched, index, held[index])
            )

    def _adopt(self, index: int, digest: bytes) -> bool:
        return self._sink.adopt(*self._layout.span(index), lambda data: digest_of(index, data) == digest)

    def _checked(self, index: int, digest: bytes, kept: bool) -> None:
        self._checking.remove(index)
        if kept:
            self._listener.handle_kept(index, digest)
        elif index in self._searchable:
            self._unsearched.add(index, index + 1)
        else:
            self._give_up(index, index + 1)

    def _find(self, index: int, held: dict[int, Sketch]) -> tuple[Found, int]:
        """Also gives the number of whole blocks that follow in the same file."""
        basis_files = self._sink.basis_files(*self._layout.span(index))
        last_part = [each for each in basis_files if each.start == basis_files[-1].start]
        following = last_part[0].bytes_after // self._layout.capacity if last_part else 0
        return self._search.find(index, held, basis_files), following

    def _searched(self, index: int, sketch: Sketch, result: tuple[Found, int]) -> None:
        found, following = result
        self._searching -= 1
        if index not in self.undecided:
            return
        lacking = len(found.data) - found.right_bytes
        if lacking < _WORTH_PATCHING * min(sketch.compressed_bytes, len(found.data)):
            self.forget(index, index + 1)
            self.primed[index] = found
            self._listener.handle_found(index, found)
            return
        start, stop = self._fruitless
        if not (following and start < index <= stop):
            start = stop = index
        skipped = min(following, int((index - start) * _SKIPPED_SHARE))
        self._fruitless = start, max(stop, index + 1 + skipped)
        for run in self.unclaimed(index, self._fruitless[1]):
            self._give_up(*run)

    def _give_up(self, first: int, stop: int) -> None:
        self.forget(first, stop)
        self._listener.handle_absent(first, stop)
