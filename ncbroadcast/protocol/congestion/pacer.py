"""Spaces the sender's bursts, and remembers when each one left."""

from bisect import bisect_left
from collections import deque
from typing import NamedTuple

from ncbroadcast.protocol.congestion import constants

FRAMING_BYTES = 42  # Ethernet, IPv4 and UDP: rates are rates on the wire
_REMEMBERED_BURSTS = 16_384  # several seconds even of fine ones


class Departure(NamedTuple):
    sequence: int  # of the burst's last datagram
    time: float
    total_bytes: int
    rate: float
    small: int  # datagrams so far that held no data
    idle: float  # the seconds so far in which there was nothing to send
    silent: float  # those, and the seconds in which too much was in flight
    accepted: float  # when the socket had taken it
    backlog: int  # bytes that were then still in this host


class Pacer:
    def __init__(self, now: float) -> None:
        self.ready_at = now
        self.total_bytes = self._small = 0
        self._log: list[Departure] = []
        self._idle, self._idling = 0.0, True
        self._stalled, self._stalling = 0.0, False
        self._sleeps = deque([0.0], maxlen=constants.HABIT_WAKES)  # how late the latest wake-ups were

    def record(
        self, datagrams: list[bytes], last_sequence: int, rate: float, burst: float, now: float, *, data: bool
    ) -> int:
        """Accounts for datagrams sent at `rate`, in bursts of so many seconds. Gives their wire size."""
        size = sum(map(len, datagrams)) + FRAMING_BYTES * len(datagrams)
        self.total_bytes += size
        self._small += 0 if data else len(datagrams)
        # Time without work earns no credit, and says nothing of the link. Nor does a long freeze.
        if self._idling or now - self.ready_at > constants.LONGEST_MEASURE:
            self._idle += max(0.0, now - self.ready_at)
            self.ready_at, self._idling = max(self.ready_at, now), False
        elif self._stalling:
            self._stalled += max(0.0, now - self.ready_at)
            self.ready_at = max(self.ready_at, now)
        elif self._log and now - self._log[-1].time > burst:
            self._sleeps.append(min(now - self.ready_at, constants.HOME_SECONDS))
        self._stalling &= not data
        # A host that always wakes late must make that good, or it would take its own crawl for the link's.
        catch_up = max(constants.CATCH_UP_BURSTS * burst, min(self._sleeps))
        self.ready_at = max(self.ready_at, now - catch_up) + size / rate
        self._log.append(
            Departure(
                last_sequence,
                now,
                self.total_bytes,
                rate,
                self._small,
                self._idle,
                self._idle + self._stalled,
                now,
                0,
            )
        )
        if len(self._log) > _REMEMBERED_BURSTS:
            del self._log[: len(self._log) // 2]
        return size

    def handle_idle(self) -> None:
        """It was time to send, and there was nothing."""
        self._idling = True

    def handle_stall(self) -> None:
        """It was time to send, and too much was in flight."""
        self._stalling = True

    def confirm(self, backlog: int, now: float) -> None:
        self._log[-1] = Departure(*self._log[-1][:-2], now, backlog)

    def departure_of(self, sequence: int) -> Departure | None:
        """The burst that held a datagram, up to that one, unless it is long forgotten or was never sent."""
        position = bisect_left(self._log, (sequence,))
        if position == len(self._log) or (position == 0 and sequence != 1):
            return None
        burst = self._log[position]
        if burst.sequence == sequence or position == 0:
            return burst
        before = self._log[position - 1]
        unsent = (burst.sequence - sequence) / (burst.sequence - before.sequence)
        return burst._replace(
            total_bytes=round(burst.total_bytes - unsent * (burst.total_bytes - before.total_bytes))
        )
