"""Puts together the datagrams that did not fit one packet."""

from ncbroadcast import limits
from ncbroadcast.wire.pieces import HAS_EARLIER, HAS_LATER

_BOOKKEEPING = 200  # bytes for each piece that is held
_MOST_PIECES = 1200  # of one datagram, in the smallest packets


class Fragments:
    """Holds pieces, by their numbers, until their datagram is whole."""

    def __init__(self) -> None:
        self._held_bytes = 0
        self._pieces: dict[int, tuple[bytes, int]] = {}  # the data and the shape of each

    def add(self, number: int, data: bytes, shape: int) -> tuple[int, bytes] | None:
        """If the piece's datagram is now whole, gives the number that follows it, and its bytes."""
        if number in self._pieces or self._held_bytes > limits.MAX_LIVE_BYTES:
            return None
        self._pieces[number] = data, shape
        self._held_bytes += _BOOKKEEPING + len(data)
        last = self._find_end(number, 1, HAS_LATER)
        if last is None or (first := self._find_end(number, -1, HAS_EARLIER)) is None:
            return None
        return last + 1, b"".join([self._take(each) for each in range(first, last + 1)])

    def forget_below(self, number: int) -> None:
        for each in [each for each in self._pieces if each < number]:
            self._take(each)

    def _find_end(self, start: int, step: int, has_more: int) -> int | None:
        for number in range(start, start + step * _MOST_PIECES, step):
            if (piece := self._pieces.get(number)) is None:
                return None
            if not piece[1] & has_more:
                return number
        return None

    def _take(self, number: int) -> bytes:
        data = self._pieces.pop(number)[0]
        self._held_bytes -= _BOOKKEEPING + len(data)
        return data
