"""Finds the sending rate: as fast as the slowest receiver that is not far slower than most.

Neither loss nor delay is congestion by itself. A queue that stands is, and so is loss that falls when the
rate does. docs/architecture.md has the reasoning, and constants.py every number.
"""

import math
from collections.abc import Collection
from enum import Enum, auto
from statistics import median_high

from ncbroadcast.protocol.congestion import constants
from ncbroadcast.protocol.congestion.bottleneck import Ceiling
from ncbroadcast.protocol.congestion.path import Path, Reading


class Phase(Enum):
    STARTING = auto()
    STEERING = auto()
    DRAINING = auto()


class Controller:
    """While a queue stands, what comes out of it is the capacity, and the rate is steered to keep it short.

    With no queue the rate grows, ever more boldly, until one stands or loss shows a ceiling.

        STARTING -> STEERING   a queue stands, or throughput has stopped growing
        STEERING -> DRAINING   the path is due to be measured without our queue, or may have become longer
        DRAINING -> STEERING   that has been done
    """

    def __init__(self, cap: float, now: float, *, fixed: bool = False, leaves_behind: bool = True) -> None:
        self.rate = cap if fixed else min(constants.INITIAL_RATE, cap)
        self.phase = Phase.STARTING
        self.throughput = 0.0
        self.round = constants.SHORTEST_SPAN
        self.worst: Path | None = None  # the path to hear from most often
        self.limited_at = -math.inf  # when the network, and not this host, last set the rate
        self.is_policed = False  # whether the limit has shown itself by loss
        self._cap, self._fixed, self._leaves_behind = cap, fixed, leaves_behind
        self._news: set[Path] = set()
        self._readings: dict[Path, Reading] = {}
        self._pause = 0.0  # the longest on any path: they likely share an access point
        self._acknowledged = self._bytes_at_start = 0
        self._first_flight: float = constants.LEAST_BYTES
        self._peak = self._milestone = self._delivered = 0.0
        self._milestone_at = self._drained_at = self._measured_at = now
        self._queued_at = self._overflowed_at = -math.inf
        self._rate_before_drain = self._empty_at = 0.0
        self._best, self._near_best_at = 0.0, now  # throughput, since the last drain
        self._ceiling = Ceiling()
        self._queueless = False  # whether the last limit that loss revealed had no room for a whole burst
        self._shallow = False  # whether some buffer on the way is too small for whole bursts

    @property
    def starting(self) -> bool:
        return self.phase is Phase.STARTING

    @property
    def burst_seconds(self) -> float:
        return (
            constants.FINE_BURST_SECONDS
            if self._shallow or self.phase is Phase.STARTING
            else constants.BURST_SECONDS
        )

    def may_send(self, total_bytes: int) -> bool:
        """Data waits while too much is unacknowledged, as before the first news or when all fall silent."""
        acknowledged = max(self._acknowledged, self._bytes_at_start)
        steady = self.rate * 2 * (self.round + constants.LONGEST_PAUSE)
        flight = self._first_flight + min(steady, self._delivered * constants.MOST_GAIN)
        return self._fixed or total_bytes - acknowledged < flight

    def begin(
        self, paths: Collection[Path], total_bytes: int, now: float, rate: float = constants.INITIAL_RATE
    ) -> None:
        """Starts the search, at no more than `rate`. The handshake has given each path a round trip."""
        round_trip = median_high(
            [path.latest.round_trip for path in paths if path.sampled_at > -math.inf] or [0]
        )
        self._first_flight = max(constants.QUEUE_BYTES, min(constants.INITIAL_FLIGHT, rate * round_trip / 4))
        self._delivered = 0.0
        self._bytes_at_start, self._milestone_at, self._measured_at = total_bytes, now, now
        if not self._fixed:
            self.rate = min(
                self._cap, rate, self._first_flight / max(round_trip / 4, constants.SHORTEST_SPAN / 2)
            )

    def handle_sample(self, path: Path) -> None:
        self._news.add(path)
        if (more := path.latest.departure.total_bytes - self._acknowledged) > 0:
            self._acknowledged += more
            self._delivered += more * path.loss.recent.delivery

    def update(self, paths: Collection[Path], copies: int, now: float) -> None:
        """Sets the rate of each of so many copies. `paths` lead to the receivers that are being served."""
        news = self._read(paths)
        pacing = self._pacing_paths(news, now)
        fresh = [reading for reading in pacing if reading.path in news]
        if fresh:
            self.round = max(reading.round for reading in pacing)
            self.throughput = fresh[0].span.sending
        if self._fixed or not fresh:
            return
        if self.phase is Phase.DRAINING or self._is_drain_due(fresh[0], now):
            self._drain(now)
        else:
            self._steer(pacing, now)
        self.rate = min(self._cap, max(constants.LEAST_RATE / copies, self.rate))

    def _read(self, paths: Collection[Path]) -> set[Path]:
        news, self._news = self._news, set()
        pause = max((path.delay.pause for path in paths), default=0.0)
        if pause > constants.MOST_GAIN * self._pause + constants.SHORTEST_SPAN:
            self._queued_at = -math.inf  # what passed for a queue was a pause
        self._pause, earlier = pause, self._readings
        self._readings = {
            path: path.read(pause, self.rate, shallow=self._shallow) if path in news else earlier[path]
            for path in paths
            if path in news or path in earlier
        }
        return news

    def _pacing_paths(self, news: set[Path], now: float) -> list[Reading]:
        """Those with recent news, but for any that is far slower or lossier than half of all."""
        readings = self._readings.values()
        since = now - self.round - constants.SHORTEST_SPAN
        recent = [each for each in readings if each.path in news or each.path.sampled_at > since]
        if not recent:
            return []
        self._peak = max(self._peak, median_high(min(each.through, each.span.sending) for each in recent))
        if not self._leaves_behind:
            return recent
        capacity = median_high(each.path.capacity for each in readings)
        if self.phase is not Phase.STARTING:  # until then, a slow few must not hide what the rest can take
            capacity = min(capacity, self._peak)
        delivery = median_high(each.path.loss.recent.delivery for each in readings)
        return [
            each
            for each in recent
            if each.path.capacity >= constants.OUTPACED * capacity
            and each.path.loss.recent.delivery >= constants.OUTPACED * delivery
        ]

    def _steer(self, pacing: list[Reading], now: float) -> None:
        worst = max(pacing, key=lambda each: (each.span.overflows > 0, each.queue / each.target))
        self.worst = worst.path
        if worst.queue < constants.GROWTH * worst.target or worst.span.idle:
            self._drained_at = now
        if worst.span.overflows > 0:
            self._overflowed_at = now
        if worst.congested:
            self.phase, self._queued_at, self.limited_at = Phase.STEERING, now, now
            self.rate = min(self._steered(each, now) for each in pacing if each.congested)
        else:
            self._grow(max(pacing, key=lambda each: each.path.sampled_at), self._gain(worst), now)
        self._keep_under_ceiling(
            min((each.path for each in pacing), key=lambda each: each.bottleneck.low), now
        )

    def _keep_under_ceiling(self, tightest: Path, now: float) -> None:
        reach = constants.GROWTH * self.throughput
        self.is_policed = tightest.bottleneck.likely < reach
        overflowing = now - self._overflowed_at < constants.LONGEST_MEASURE
        if self.is_policed:
            burst = max(constants.LEAST_BYTES, reach * constants.BURST_SECONDS)
            self._queueless = tightest.deepest_queue < burst
        self._shallow = overflowing or self._queueless
        swing = constants.SETTLING_ROUNDS * self.round
        ceiling = self._ceiling.over(tightest.bottleneck, swing, now, in_reach=self.is_policed)
        self.rate = min(self.rate, ceiling)
        if self.rate == ceiling < reach:
            self.worst, self.limited_at = tightest, now

    def _gain(self, reading: Reading) -> float:
        """The rate, as a share of the capacity, that brings the queue to its target without overshooting."""
        settling = constants.SETTLING_ROUNDS * (self.round + reading.target)
        return 1 + (reading.target - reading.queue) / settling

    def _steered(self, reading: Reading, now: float) -> float:
        # A queue that will not drain is a full one, which drops some of what we count as crossing.
        stubborn = max(0.0, (now - self._drained_at) / self.round - constants.SETTLING_ROUNDS)
        gain = max(1 / constants.MOST_GAIN, self._gain(reading) - stubborn / constants.BOLD_ROUNDS**2)
        if reading.span.overflows > 0:
            gain = min(gain, constants.DRAIN_GAIN)
        if reading.span.idle:
            return min(self.rate, constants.MOST_GAIN * gain * reading.through)
        return gain * reading.through

    def _grow(self, latest: Reading, gain: float, now: float) -> None:
        # Cubic, so that a queue that has only just drained is refilled gently.
        boldness = min(1.0, (now - self._queued_at) / (constants.BOLD_ROUNDS * self.round)) ** 3
        gain = min(constants.MOST_GAIN, gain + (constants.MOST_GAIN - 1) * boldness)
        through = min(latest.through, latest.span.sending)
        if self.phase is Phase.STARTING and self.round < 2 * constants.SHORTEST_SPAN:
            gain **= 2  # an overshoot is over in a moment
        self.rate = max(self.rate, gain * through)
        if self._peak > constants.GROWTH * self._milestone or latest.span.idle:
            self._milestone, self._milestone_at = self._peak, now
        elif now - self._milestone_at > constants.FLAT_ROUNDS * self.round:
            self.phase = Phase.STEERING

    def _is_drain_due(self, latest: Reading, now: float) -> bool:
        """Now and then, and soon once a queue has cost us much of our rate: it may be a longer route."""
        self._best = max(self._best, min(latest.through, self.throughput))
        queued = now - self._queued_at < self.round and not latest.span.idle
        if not queued or constants.GROWTH * self.throughput > self._best:
            self._near_best_at = now
        slowed = now - self._near_best_at > constants.LONGEST_MEASURE + constants.FLAT_ROUNDS * self.round
        return slowed or (queued and now - self._measured_at > constants.BASE_MEMORY)

    def _drain(self, now: float) -> None:
        """The queue is emptied, so that `base` and `pause` are measured without it."""
        if self.phase is not Phase.DRAINING:
            self.phase, self._rate_before_drain = Phase.DRAINING, self.rate
            self.rate = constants.DRAIN_GAIN * min(self.rate, self.throughput)
            queue = max(each.queue for each in self._readings.values())
            self._empty_at = now + min(constants.LONGEST_MEASURE, queue / (1 - constants.DRAIN_GAIN))
            for path in self._readings:
                path.delay.handle_draining()
        elif now > self._empty_at + self.round + self._pause:
            for path in self._readings:
                path.delay.handle_drained(self._empty_at)
            self.phase, self.rate = (
                Phase.STEERING,
                min(self._rate_before_drain, self.rate / constants.DRAIN_GAIN),
            )
            self._measured_at = self._drained_at = self._queued_at = now
            self._best = 0.0
