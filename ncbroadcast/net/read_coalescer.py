"""When to read a busy socket. Waking for a packet costs more than the packet, so reads are spaced out."""

from collections.abc import Callable

from ncbroadcast.batch import Batch

_BUFFER_SHARE = 1 / 4  # that may fill between reads; the rest is for late wake-ups
_BUSY_GAPS = 2  # times the allowed wait: the timer itself may be late
_SHORTEST_SPAN = 0.002  # over a shorter time, one burst would pass for the rate
_HEADROOM = 400  # what Linux adds to a datagram before it rounds up to a power of two
_BOOKKEEPING = 256  # and after


class ReadCoalescer:
    """Works out how long a socket may go unread before its buffer is at risk."""

    def __init__(self, buffer_bytes: int, allowed: Callable[[], float]) -> None:
        """`allowed` gives the longest that datagrams may wait."""
        self.allowed = allowed
        self._room = buffer_bytes * _BUFFER_SHARE
        self._read_at = 0.0
        self._charged = 0
        self._rate = 0.0  # at which the buffer fills, near its recent peak

    def next_read(self, batches: list[Batch], more: bool, now: float) -> float | None:
        """Seconds until the next read, given what this one got. None: read when the socket is readable."""
        self._charged += sum([len(each) * _charge(max(each.sizes[:3], default=0)) for each in batches])
        delay, longest = 0.0, self.allowed()
        # With datagrams further apart, a timer would only add wake-ups that find nothing.
        busy = more or (self._charged > 0 and now - self._read_at < _BUSY_GAPS * longest)
        if not more:
            fill_rate = self._charged / max(now - self._read_at, _SHORTEST_SPAN)
            self._rate = max(fill_rate, 0.95 * self._rate, 1.0)
            self._read_at = now
            self._charged = 0
            delay = min(longest, self._room / self._rate)
        return delay if busy and longest else None


def _charge(size: int) -> int:
    """What a datagram takes of a socket's buffer: 2,304 bytes for a usual frame, and 16,640 for a jumbo."""
    return max(2048, 1 << (size + _HEADROOM).bit_length()) + _BOOKKEEPING
