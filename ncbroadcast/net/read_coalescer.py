"""When to read a busy socket. Waking for a packet costs more than the packet, so reads are spaced out."""

_BUFFER_SHARE = 1 / 4  # that may fill during a nap; the rest is for late wake-ups
_SHORTEST_SPAN = 0.002  # a rate over less than this is that of one burst
_HEADROOM, _BOOKKEEPING = 400, 256  # what Linux adds to a datagram before and after it rounds up


class ReadCoalescer:
    def __init__(self, buffer_bytes: int) -> None:
        self.napping = False
        self._room = buffer_bytes * _BUFFER_SHARE
        self._read_at = 0.0
        self._charged = 0
        self._rate = 0.0  # at which the buffer fills, near its recent peak

    def after_reading(self, batches: list[list[bytes]], more: bool, read_delay: float, now: float) -> float:
        """How long to leave the socket alone, if `napping`. Otherwise, wait for it to be readable."""
        self._charged += sum(len(batch) * _charge(max(map(len, batch[:3]), default=0)) for batch in batches)
        self.napping = bool(self._charged and read_delay)
        if more:
            return 0.0
        self._rate = max(self._charged / max(now - self._read_at, _SHORTEST_SPAN), 0.95 * self._rate, 1.0)
        self._read_at, self._charged = now, 0
        return min(read_delay, self._room / self._rate)


def _charge(size: int) -> int:
    """What a datagram takes of a socket's buffer: 2,304 bytes for a usual frame, and 16,640 for a jumbo."""
    return max(2048, 1 << (size + _HEADROOM).bit_length()) + _BOOKKEEPING
