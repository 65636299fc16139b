"""Passes each datagram on once, in time or not at all."""

import math
from collections import deque
from collections.abc import Callable

from ncbroadcast.batch import Batch
from ncbroadcast.bit_sets import runs_of
from ncbroadcast.protocol.live.receiver.decoding import LiveDecoders
from ncbroadcast.protocol.live.receiver.fragments import Fragments
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire import pieces

_MOST_UNCOUNTED = 250_000  # runs: only a sender that sends no beats leaves so many


class Playout:
    """A jitter buffer: a datagram waits behind a gap until that is repaired, or its own deadline comes.

    It waits in its block, so a run of any length costs one step. Pieces before `cursor` are delivered or
    given up. Misses are worked out from the sender's count of datagrams, which also covers those of which
    nothing arrived.
    """

    def __init__(
        self,
        start: tuple[int, int],
        blocks: LiveDecoders,
        deadline_of: Callable[[int], float],
        deliver: Callable[[Batch], bool],
    ) -> None:
        """`start` is a piece, and the count of datagrams before it. `deadline_of` takes a piece's stamp."""
        self.cursor, self._first_datagram = start
        self.passed = self.bytes = self.missed = 0
        self.deadline = math.inf  # of what waits behind the first gap
        self._blocks, self._deadline_of, self._deliver = blocks, deadline_of, deliver
        self._fragments = Fragments()
        self._spent = Ranges()  # pieces from the cursor on that came too late, or were passed on at once
        # The stop and the number of datagrams of each run that was passed on since `settle`.
        self._uncounted: deque[tuple[int, int]] = deque(maxlen=_MOST_UNCOUNTED)

    def discard(self, piece: int) -> None:
        self._spent.add(max(piece, self.cursor), piece + 1)

    def pass_on_at_once(self, first: int, packets: int) -> None:
        """Some new packets of a block, whatever is missing before them."""
        for index, count in runs_of(packets):
            self._pass_on_unspent(first, max(self.cursor, first + index), first + index + count)

    def release(self, now: float = -math.inf) -> None:
        """Passes on what has no gap before it, and gives up the gaps before what is due."""
        while (piece := self._blocks.surplus_until) is not None:
            self._give_up_until(piece)
        self._release(now, self.cursor)

    def settle(self, piece: int, datagrams: int) -> None:
        """Gives up on all before `piece`. The sender had sent `datagrams` datagrams by then."""
        self._give_up_until(piece)
        later = [each for each in self._uncounted if each[0] > piece]
        self._uncounted = deque(later, _MOST_UNCOUNTED)
        passed_before = self.passed - sum(min(count, stop - piece) for stop, count in later)
        self.missed = max(self.missed, datagrams - self._first_datagram - passed_before)

    def _give_up_until(self, piece: int) -> None:
        self._release(-math.inf, piece)
        self._blocks.forget_below(self.cursor)
        self._fragments.forget_below(piece)

    def _release(self, now: float, hopeless_below: int) -> None:
        began, self.deadline = self.cursor, math.inf
        while run := self._blocks.next_run(self.cursor):
            first, index, count = run
            if first + index > max(self.cursor, hopeless_below):
                deadline = self._deadline_of(pieces.stamp_in(self._blocks.packets(first, index, 1)[0]))
                if now < deadline:
                    self.deadline = deadline
                    break
            self.cursor = first + index + count
            self._pass_on_unspent(first, first + index, self.cursor)
        self.cursor = max(self.cursor, hopeless_below)
        self._spent.remove(began, self.cursor)

    def _pass_on_unspent(self, first: int, start: int, stop: int) -> None:
        at = start
        for spent, after in (*self._spent.within(start, stop), (stop, stop)):
            if at < spent:
                self._pass_on_packets(at, self._blocks.packets(first, at - first, spent - at))
            at = after
        self._spent.add(start, stop)

    def _pass_on_packets(self, number: int, packets: Batch) -> None:
        data, shapes = pieces.parse(packets)
        if not any(shapes):
            self._pass_on(number + len(data), data)
            return
        for at, shape in enumerate(shapes):
            if not shape:
                self._pass_on(number + at + 1, data[at : at + 1])
            elif shape != pieces.MALFORMED and (whole := self._fragments.add(number + at, data[at], shape)):
                self._pass_on(whole[0], Batch.single(whole[1]))

    def _pass_on(self, stop: int, datagrams: Batch) -> None:
        if self._deliver(datagrams):
            self.passed += len(datagrams)
            self.bytes += datagrams.nbytes
            self._uncounted.append((stop, len(datagrams)))
