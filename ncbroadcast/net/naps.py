"""When to read a busy socket. Waking for a packet costs more than the packet, so reads are spaced out."""

_BUFFER_SHARE = 1 / 4  # that may fill during a nap; the rest is for late wake-ups
_SHORTEST_SPAN = 0.002  # a rate over less than this is that of one burst


class Naps:
    """For a socket that holds `capacity` datagrams."""

    def __init__(self, capacity: int) -> None:
        self.napping = False
        self._room = capacity * _BUFFER_SHARE
        self._read_at = 0.0
        self._count = 0
        self._rate = 0.0  # datagrams a second, near its recent peak

    def after_reading(self, count: int, more: bool, read_delay: float, now: float) -> float:
        """How long to leave the socket alone, if `napping`. Otherwise, wait for it to be readable."""
        self._count += count
        self.napping = bool(self._count and read_delay)
        if more:
            return 0.0
        self._rate = max(self._count / max(now - self._read_at, _SHORTEST_SPAN), 0.95 * self._rate, 1.0)
        self._read_at, self._count = now, 0
        return min(read_delay, self._room / self._rate)
