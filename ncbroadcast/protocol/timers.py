"""Small pieces of timekeeping that both sides use."""

import math
from collections import deque

LINK_DOWN_AFTER = 4.0  # of silence: several of the slowest heartbeats
HINT_AFTER = 6.0  # a silence is explained once it has lasted this long
HEARTBEATS_PER_TIMEOUT = 8  # at least, so that a short timeout is not met by mere loss
PROGRESS_INTERVAL = 0.25
STATS_INTERVAL = 1.0  # of a live stream
FAREWELLS = 8  # copies of a last message, which nobody will ask for again

_SLOW_CALL_SECONDS = 600.0
_SLOWEST_DISK = 1e6  # bytes a second, as a cheap USB stick or SD card writes
_MOST_UNSYNCED_BYTES = 8 << 30  # about what a page cache holds back


class Backoff:
    """Repeats eagerly at first, and ever more slowly: every 0.6 s, three seconds after a restart."""

    def __init__(self, shortest: float, longest: float) -> None:
        self.shortest, self.longest = shortest, longest
        self.due = math.inf
        self.started = -math.inf

    def restart(self, now: float) -> None:
        self.started = self.due = now

    def stop(self) -> None:
        self.due = math.inf

    def fires(self, now: float) -> bool:
        if now < self.due:
            return False
        self.due = now + min(self.longest, max(self.shortest, (now - self.started) ** 2 / 15))
        return True


class Speedometer:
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


class Stall:
    """Times how long a count of progress has stood still."""

    def __init__(self) -> None:
        self._progress: int | None = None
        self._since = 0.0

    def seconds(self, progress: int, now: float) -> float:
        if progress != self._progress:
            self._progress, self._since = progress, now
        return now - self._since
