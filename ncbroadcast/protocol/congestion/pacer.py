"""Spaces the sender's bursts, and remembers when each one left."""

from bisect import bisect_left
from typing import NamedTuple

FRAMING_BYTES = 42  # Ethernet, IPv4 and UDP: rates are rates on the wire
# Fewer, larger bursts save system calls and wake-ups.
_BURST_SECONDS, _BURST_BYTES = 0.003, 16_000
_LONGEST_BURST_SECONDS, _LARGEST_BURST_BYTES = 0.02, 256_000
_CATCH_UP_BURSTS = 3  # how much of a late wake-up is made good
_LOG_LENGTH = 16_384
_THROUGHPUT_BURSTS = 32


class Departure(NamedTuple):
    sequence: int  # of the burst's last datagram
    time: float
    total_bytes: int
    rate: float
    accepted: float  # when the socket had taken it
    backlog: int  # bytes that were then still in this host


def _burst_seconds(rate: float) -> float:
    return min(_LONGEST_BURST_SECONDS, max(_BURST_SECONDS, _BURST_BYTES / rate))


class Pacer:
    def __init__(self, now: float) -> None:
        self.ready_at = now
        self.total_bytes = 0
        self._log: list[Departure] = []

    @staticmethod
    def burst_bytes(rate: float) -> int:
        return int(min(_LARGEST_BURST_BYTES, rate * _burst_seconds(rate)))

    def record(self, datagrams: list[bytes], last_sequence: int, rate: float, now: float) -> int:
        """Accounts for a burst sent at `rate` bytes a second, and gives its size on the wire."""
        size = sum(map(len, datagrams)) + FRAMING_BYTES * len(datagrams)
        self.total_bytes += size
        self.ready_at = max(self.ready_at, now - _CATCH_UP_BURSTS * _burst_seconds(rate)) + size / rate
        self._log.append(Departure(last_sequence, now, self.total_bytes, rate, now, 0))
        if len(self._log) > _LOG_LENGTH:
            del self._log[: _LOG_LENGTH // 2]
        return size

    def confirm(self, backlog: int, now: float) -> None:
        self._log[-1] = Departure(*self._log[-1][:4], now, backlog)

    def throughput(self, now: float) -> float:
        """Bytes a second that have really been sent of late."""
        earlier = self._log[max(0, len(self._log) - _THROUGHPUT_BURSTS)] if self._log else None
        return (
            (self.total_bytes - earlier.total_bytes) / (now - earlier.time)
            if earlier and now > earlier.time
            else 0.0
        )

    def departure_of(self, sequence: int) -> Departure | None:
        """The burst that held a datagram, unless it is long forgotten or was never sent."""
        position = bisect_left(self._log, (sequence,))
        forgotten = position == 0 and sequence != 1
        return None if forgotten or position == len(self._log) else self._log[position]
