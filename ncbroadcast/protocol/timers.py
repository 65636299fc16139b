"""Small pieces of timekeeping that both sides use."""

import math
from collections import deque

LINK_DOWN_AFTER = 4.0  # of silence: several of the slowest heartbeats
HINT_AFTER = 6.0  # a silence is explained once it has lasted this long
HEARTBEATS_PER_TIMEOUT = 8  # at least, so that a short timeout is not met by mere loss
PROGRESS_INTERVAL = 0.25
STATS_INTERVAL = 1.0  # of a live stream
LAST_MESSAGE_COPIES = 8  # of a final message, which nobody will ask for again

_BACKOFF_SECONDS = 15  # so that the interval is 0.6 s after three seconds
_LAG_MEMORY = 64  # reads
_SLOW_CALL_SECONDS = 600.0
_SLOWEST_DISK = 1e6  # bytes a second, as a cheap USB stick or SD card writes
_MOST_UNSYNCED_BYTES = 8 << 30  # about what a page cache holds back


class Backoff:
    """Times the repeats of a message. The interval grows with the square of the time since `restart`."""

    def __init__(self, shortest: float, longest: float) -> None:
        self.due = math.inf
        self._shortest, self._longest = shortest, longest
        self._started_at = -math.inf

    def restart(self, now: float) -> None:
        self._started_at = self.due = now

    def hasten(self, now: float) -> None:
        self.due = now

    def set_limits(self, shortest: float, longest: float) -> None:
        self._shortest, self._longest = shortest, longest

    def stop(self) -> None:
        self.due = math.inf

    def fires(self, now: float) -> bool:
        if now < self.due:
            return False
        self.due = now + min(
            self._longest, max(self._shortest, (now - self._started_at) ** 2 / _BACKOFF_SECONDS)
        )
        return True


class RateMeter:
    """The recent rate of a growing count of bytes."""

    _SPAN = 4.0

    def __init__(self) -> None:
        self._readings: deque[tuple[float, int]] = deque()

    def read(self, count: int, now: float) -> float:
        """Bytes a second."""
        if count:  # the wait for the first bytes says nothing of the rate
            self._readings.append((now, count))
        if not self._readings:
            return 0.0
        while len(self._readings) > 2 and self._readings[0][0] < now - self._SPAN:
            self._readings.popleft()
        then, earlier = self._readings[0]
        return max(0, count - earlier) / (now - then) if now > then else 0.0


def seconds_left(done: int, size: int | None, speed: float) -> float | None:
    return None if size is None or not speed else round(max(0, size - done) / speed, 1)


def sync_timeout(size: int) -> float:
    """How long one call that shows no progress, a sync or a last look at the source, may take."""
    return _SLOW_CALL_SECONDS + min(size, _MOST_UNSYNCED_BYTES) / _SLOWEST_DISK


class StallTimer:
    """Times how long a measure of progress has stood still."""

    def __init__(self) -> None:
        self._progress: object = None
        self._since = 0.0

    def seconds(self, progress: object, now: float) -> float:
        if progress != self._progress:
            self._progress, self._since = progress, now
        return now - self._since


class ReadLag:
    """How long datagrams wait in a socket, over the latest reads. It shows a host that is short of CPU."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def add(self, waited: float) -> None:
        self.seconds += (waited - self.seconds) / _LAG_MEMORY
