"""Puts pieces together into datagrams, and passes each on once, in time or not at all."""

import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

from ncbroadcast import limits
from ncbroadcast.wire.pieces import Piece

_BOOKKEEPING = 200  # bytes for each thing that is held
_MOST_PIECES = 1200  # of one datagram, in the smallest packets


class _Assembled(NamedTuple):
    stop: int  # the number of the piece after its last
    deadline: float
    data: bytes | None  # None if it was passed on already, or came too late


class Playout:
    """A jitter buffer: a datagram waits behind a gap until that is repaired, or its own deadline comes.

    Pieces before `cursor` are delivered or given up. Misses are worked out from the sender's count of
    datagrams, which also covers those of which nothing arrived.
    """

    def __init__(
        self, start: int, datagrams: int, deliver: Callable[[bytes], bool], *, ordered: bool
    ) -> None:
        self.cursor = start
        self.passed = self.bytes = self.missed = 0
        self._deliver, self._ordered = deliver, ordered
        self._pieces: dict[int, Piece] = {}  # of datagrams that are not whole
        self._assembled: dict[int, _Assembled] = {}
        self._waiting: list[int] = []  # a heap of their first pieces
        self._held_bytes = 0
        self._uncounted: list[int] = []  # a heap of the first pieces of those passed on since `settle`
        self._first_datagram = datagrams

    def deadline(self) -> float:
        return self._assembled[self._waiting[0]].deadline if self._waiting else math.inf

    def put(self, number: int, piece: Piece, time_left: float, now: float) -> None:
        if number < self.cursor or number in self._assembled:
            return
        first, stop, data = number, number + 1, piece.data
        if not (piece.first and piece.last):
            if (whole := self._complete(number, piece)) is None:
                return
            first, stop, data = whole
        if first == self.cursor or not self._ordered or time_left < 0:
            if time_left >= 0:
                self._pass_on(first, data)
            kept = None
        else:
            kept = data
        if first == self.cursor:
            self.cursor = stop
        elif first > self.cursor and first not in self._assembled:
            self._assembled[first] = _Assembled(stop, now + time_left, kept)
            self._held_bytes += _BOOKKEEPING + len(kept or b"")
            heapq.heappush(self._waiting, first)
        if self._waiting and (self._waiting[0] <= self.cursor or self._held_bytes > limits.MAX_LIVE_BYTES):
            self.release(now)

    def release(self, now: float) -> None:
        while self._waiting:
            first = self._waiting[0]
            stop, deadline, data = self._assembled[first]
            if first > self.cursor and now < deadline and self._held_bytes <= limits.MAX_LIVE_BYTES:
                return
            del self._assembled[heapq.heappop(self._waiting)]
            self._held_bytes -= _BOOKKEEPING + len(data or b"")
            self.cursor = max(self.cursor, stop)
            if data is not None:
                self._pass_on(first, data)

    def settle(self, piece: int, datagrams: int, now: float) -> None:
        """Gives up on all before `piece`. The sender had sent `datagrams` datagrams by then."""
        self.cursor = max(self.cursor, piece)
        self.release(now)
        for number in [each for each in self._pieces if each < self.cursor]:
            self._take_piece(number)
        while self._uncounted and self._uncounted[0] < piece:
            heapq.heappop(self._uncounted)
        self.missed = max(self.missed, datagrams - self._first_datagram - self.passed + len(self._uncounted))

    def _pass_on(self, first: int, data: bytes) -> None:
        if self._deliver(data):
            self.passed += 1
            self.bytes += len(data)
            heapq.heappush(self._uncounted, first)
            if len(self._uncounted) * _BOOKKEEPING > limits.MAX_LIVE_BYTES:
                heapq.heappop(self._uncounted)

    def _complete(self, number: int, piece: Piece) -> tuple[int, int, bytes] | None:
        """Holds a piece. Gives the span and the bytes of its datagram, if that is now whole."""
        if number in self._pieces or self._held_bytes > limits.MAX_LIVE_BYTES:
            return None
        self._pieces[number] = piece
        self._held_bytes += _BOOKKEEPING + len(piece.data)
        last = self._find_end(number, 1)
        if last is None or (first := self._find_end(number, -1)) is None:
            return None
        return first, last + 1, b"".join([self._take_piece(each) for each in range(first, last + 1)])

    def _find_end(self, start: int, step: int) -> int | None:
        for number in range(start, start + step * _MOST_PIECES, step):
            if (piece := self._pieces.get(number)) is None:
                return None
            if piece.last if step > 0 else piece.first:
                return number
        return None

    def _take_piece(self, number: int) -> bytes:
        data = self._pieces.pop(number).data
        self._held_bytes -= _BOOKKEEPING + len(data)
        return data
