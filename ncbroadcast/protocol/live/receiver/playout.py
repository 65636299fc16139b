"""Passes each datagram on once, in time or not at all."""

import heapq
import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ncbroadcast import limits
from ncbroadcast.batch import Batch
from ncbroadcast.protocol.live.receiver.fragments import Fragments
from ncbroadcast.ranges import Ranges

_BOOKKEEPING = 300  # bytes for each run that is held


class _Run(NamedTuple):
    """Consecutive datagrams of one piece each, or one datagram of several."""

    first: int
    stop: int  # the number of the piece after its last
    deadline: float  # of its first
    datagrams: Batch | None  # None if they were passed on already, or came too late

    @property
    def size(self) -> int:
        return _BOOKKEEPING + (self.datagrams.nbytes if self.datagrams else 0)


class Playout:
    """A jitter buffer: a datagram waits behind a gap until that is repaired, or its own deadline comes.

    Pieces before `cursor` are delivered or given up. Misses are worked out from the sender's count of
    datagrams, which also covers those of which nothing arrived.
    """

    def __init__(
        self, start: int, datagrams: int, deliver: Callable[[Batch], bool], *, ordered: bool
    ) -> None:
        self.cursor = start
        self.passed = self.bytes = self.missed = 0
        self._deliver, self._ordered = deliver, ordered
        self._fragments = Fragments()
        self._runs: dict[int, _Run] = {}
        self._waiting: list[int] = []  # a heap of their first pieces
        self._held_pieces = Ranges()
        self._held_bytes = 0
        # The stop and the number of datagrams of each run that was passed on since `settle`.
        self._uncounted: deque[tuple[int, int]] = deque(maxlen=limits.MAX_LIVE_BYTES // _BOOKKEEPING)
        self._first_datagram = datagrams

    @property
    def _is_full(self) -> bool:
        return self._held_bytes + self._fragments.held_bytes > limits.MAX_LIVE_BYTES

    def deadline(self) -> float:
        return self._runs[self._waiting[0]].deadline if self._waiting else math.inf

    def put_whole(self, first: int, datagrams: Batch, deadline: float, *, late: bool) -> None:
        """Datagrams of one piece each."""
        if (passed_over := self.cursor - first) > 0:
            first, datagrams = self.cursor, datagrams[passed_over:]
        if datagrams:
            self._put(_Run(first, first + len(datagrams), deadline, None if late else datagrams))

    def put_fragment(self, number: int, data: bytes, shape: int, deadline: float, *, late: bool) -> None:
        if (
            number >= self.cursor
            and not self._is_full
            and (whole := self._fragments.add(number, data, shape))
        ):
            first, stop, datagram = whole
            if first >= self.cursor:
                self._put(_Run(first, stop, deadline, None if late else Batch.single(datagram)))

    def release(self, now: float) -> None:
        """Passes on what has no gap before it, and gives up the gaps before what is due."""
        while self._waiting:
            run = self._runs[self._waiting[0]]
            if run.first > self.cursor and now < run.deadline and not self._is_full:
                return
            del self._runs[heapq.heappop(self._waiting)]
            self._held_pieces.remove(run.first, run.stop)
            self._held_bytes -= run.size
            self.cursor = max(self.cursor, run.stop)
            self._pass_on(run)

    def settle(self, piece: int, datagrams: int) -> None:
        """Gives up on all before `piece`. The sender had sent `datagrams` datagrams by then."""
        self.cursor = max(self.cursor, piece)
        self.release(-math.inf)
        self._fragments.forget_below(self.cursor)
        later = [each for each in self._uncounted if each[0] > piece]
        self._uncounted = deque(later, self._uncounted.maxlen)
        passed_before = self.passed - sum(min(count, stop - piece) for stop, count in later)
        self.missed = max(self.missed, datagrams - self._first_datagram - passed_before)

    def _put(self, run: _Run) -> None:
        if self._waiting and any(self._held_pieces.within(run.first, run.stop)):
            return  # a block that was dropped for memory has been heard again
        if run.first == self.cursor or not self._ordered:
            self._pass_on(run)
            run = _Run(*run[:-1], None)
        if run.first == self.cursor:
            self.cursor = run.stop
        else:
            self._runs[run.first] = run
            self._held_pieces.add(run.first, run.stop)
            self._held_bytes += run.size
            heapq.heappush(self._waiting, run.first)
        # Deadlines wait for `release`: what fills a gap may be later in the same read.
        self.release(-math.inf)

    def _pass_on(self, run: _Run) -> None:
        if run.datagrams and self._deliver(run.datagrams):
            self.passed += len(run.datagrams)
            self.bytes += run.datagrams.nbytes
            self._uncounted.append((run.stop, len(run.datagrams)))
