"""Spaces the sender's bursts, and remembers when each one left."""

from bisect import bisect_left
from collections import deque
from typing import NamedTuple

from ncbroadcast.batch import Batch
from ncbroadcast.protocol.congestion import constants

FRAMING_BYTES = 42  # Ethernet, IPv4 and UDP: rates are rates on the wire
_REMEMBERED_BURSTS = 16_384  # several seconds even of fine ones
_FREEZE_SECONDS = 1.0  # a wake-up that is later than this was a suspended process
_HABIT_WAKES = 8  # lateness that this many wake-ups in a row share is made good in full
_MAX_HABIT_SECONDS = 0.06  # but only up to this much


class Departure(NamedTuple):
    sequence: int  # of the burst's last datagram
    time: float
    total_bytes: int
    rate: float
    control: int  # datagrams so far that held no data
    app_limited: float  # the seconds so far in which there was nothing to send
    silent: float  # those, and the seconds in which too much was in flight
    accepted: float  # when the socket had taken it
    backlog: int  # bytes that were then still in this host


class Pacer:
    """Says when the next burst may leave, and keeps a log of departures to match reports against."""

    def __init__(self, now: float) -> None:
        self.ready_at = now
        self.total_bytes = self._control = 0
        self._log: list[Departure] = []
        self._idle_seconds, self._idling = 0.0, True
        self._stalled_seconds, self._stalling = 0.0, False
        self._lateness = deque([0.0], maxlen=_HABIT_WAKES)  # how late the latest wake-ups were

    @property
    def backlog(self) -> int:
        """The bytes that were still in this host after a recent burst. The last may not be confirmed yet."""
        return max((each.backlog for each in self._log[-2:]), default=0)

    def record(
        self, datagrams: Batch, last_sequence: int, rate: float, burst: float, now: float, *, data: bool
    ) -> int:
        """Accounts for datagrams sent at `rate`, in bursts of so many seconds. Gives their wire size."""
        size = datagrams.nbytes + FRAMING_BYTES * len(datagrams)
        self.total_bytes += size
        if not data:
            self._control += len(datagrams)
        # Time without work earns no credit, and says nothing of the link. Nor does a long freeze.
        if self._idling or now - self.ready_at > _FREEZE_SECONDS:
            self._idle_seconds += max(0.0, now - self.ready_at)
            self.ready_at = max(self.ready_at, now)
            self._idling = False
        elif self._stalling:
            self._stalled_seconds += max(0.0, now - self.ready_at)
            self.ready_at = max(self.ready_at, now)
        elif self._log and now - self._log[-1].time > burst:
            self._lateness.append(min(now - self.ready_at, _MAX_HABIT_SECONDS))
        if data:
            self._stalling = False
        # A host that always wakes late must catch up, or its own slowness would pass for the link's.
        catch_up = max(constants.CATCH_UP_BURSTS * burst, min(self._lateness))
        self.ready_at = max(self.ready_at, now - catch_up) + size / rate
        totals = self._control, self._idle_seconds, self._idle_seconds + self._stalled_seconds
        self._log.append(Departure(last_sequence, now, self.total_bytes, rate, *totals, now, 0))
        if len(self._log) > _REMEMBERED_BURSTS:
            del self._log[: len(self._log) // 2]
        return size

    def overdue(self, burst: float, now: float) -> float:
        """The seconds of whole bursts that a late wake-up has to make good."""
        late = 0.0 if self._idling or self._stalling else now - self.ready_at
        return min(late // burst, constants.CATCH_UP_BURSTS) * burst

    def handle_idle(self) -> None:
        """It was time to send, and there was nothing."""
        self._idling = True

    def handle_stall(self) -> None:
        """It was time to send, and too much was in flight."""
        self._stalling = True

    def confirm(self, backlog: int, now: float) -> None:
        """The socket has taken the last burst, and holds `backlog` bytes."""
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
        unsent_bytes = unsent * (burst.total_bytes - before.total_bytes)
        return burst._replace(total_bytes=round(burst.total_bytes - unsent_bytes))
