"""Finds the sending rate: as fast as the slowest receiver that is not far slower than most.

Neither loss nor delay is congestion by itself. A standing queue is, and so is loss that falls when the
rate does. docs/architecture.md has the reasoning.
"""

import math
from collections.abc import Collection
from enum import StrEnum, auto

from ncbroadcast.protocol.congestion import constants
from ncbroadcast.protocol.congestion.capacity import ProbingCeiling
from ncbroadcast.protocol.congestion.delay import MIN_RTT_WINDOW
from ncbroadcast.protocol.congestion.path import Path, PathEstimate
from ncbroadcast.protocol.congestion.survey import PathSurvey
from ncbroadcast.protocol.machine import Trace
from ncbroadcast.protocol.medians import median_high

_INITIAL_RATE = 2.5e6  # the most that is sent before anything is known: 20 Mbit/s
_INITIAL_WINDOW_BYTES = 12_000  # what may be in flight before any round trip is known
_MIN_WINDOW_BYTES, _MAX_WINDOW_BYTES = 32_000, 256_000  # in the first round trip
_WINDOW_GAIN = 2.0  # the window is this many times what a round needs, or what has been delivered
_STARTUP_GROWTH, _FLAT_ROUNDS = 1.25, 4  # less growth than this in so many rounds ends startup (BBR's rule)
_MIN_GAIN, _MAX_GAIN = 0.5, 2.0  # the rate at most halves or doubles in a round, as TCP's does
_FAST_ROUND = 0.04  # in shorter rounds an overshoot is soon over, so startup squares its gain
_RAMP_ROUNDS = 6  # after this many with no queue, growth is back at its fastest
_SETTLING_ROUNDS = 2.0  # a queue is steered to its target over this many, since reports are a round old
_TARGET_SLACK = 1.25  # a queue below this many times its target is under control
_BACKOFF_ROUNDS = 36  # a queue that stays above that lowers the gain by one in so many rounds
_APP_LIMITED_HEADROOM = 2.0  # rates that were measured while short of data understate the path
_PAUSE_JUMP = 2.0  # a pause that grows by this factor at once explains what had looked like a queue
_CEILING_REACH = 1.25  # a ceiling below this many times the throughput is what limits it
_OVERFLOW_MEMORY = 1.0  # seconds of fine bursts after a receiver's socket has overflowed
_DRAIN_GAIN = 0.85  # of the throughput: surely below the capacity, so that a queue drains
_MAX_DRAIN_SECONDS = 1.0  # on a slow path, a longer drain would cost more than it saves
_SLOWDOWN, _SLOWDOWN_SECONDS = 1.25, 1.0  # a queue that divides the throughput by this for so long is drained


class Phase(StrEnum):
    STARTING = auto()
    STEERING = auto()
    DRAINING = auto()


class AdaptiveRate:
    """While a queue stands, what comes out of it is the capacity, and the rate is steered to keep it short.

    With no queue the rate grows, ever faster, until one stands or loss shows a ceiling.

        STARTING -> STEERING   a queue stands, or throughput has stopped growing
        STEERING -> DRAINING   min_rtt is due to be measured without our queue, as in BBR's ProbeRTT
        DRAINING -> STEERING   that has been done
    """

    def __init__(self, cap: float, survey: PathSurvey, now: float, trace: Trace | None) -> None:
        self.rate = min(_INITIAL_RATE, cap)
        self.throughput = 0.0
        self.round = survey.round
        self.worst: Path | None = None
        self.limited_at = -math.inf
        self.is_policed = False
        self._cap, self._survey, self._trace = cap, survey, trace
        self._phase = Phase.STARTING
        self._ceiling = ProbingCeiling()
        self._acknowledged = self._bytes_at_start = 0
        self._first_window: float = _INITIAL_WINDOW_BYTES
        self._delivered = 0.0  # bytes since `begin`
        self._plateau, self._plateau_at = 0.0, now  # the peak rate when it last grew markedly
        self._best, self._near_best_at = 0.0, now  # the throughput, since the last drain
        self._on_target_at = self._drained_at = now
        self._queued_at = self._overflowed_at = -math.inf
        self._rate_before_drain = self._empty_at = 0.0
        self._policer_drops_bursts = False  # whether the last limit that loss revealed had no room for one
        self._shallow = False  # whether some buffer on the way is too small for whole bursts

    @property
    def starting(self) -> bool:
        return self._phase is Phase.STARTING

    @property
    def burst_seconds(self) -> float:
        return constants.FINE_BURST_SECONDS if self._shallow or self.starting else constants.BURST_SECONDS

    def may_send(self, total_bytes: int) -> bool:
        """A congestion window, which stops data before the first report, or when all fall silent."""
        in_flight = total_bytes - max(self._acknowledged, self._bytes_at_start)
        per_round = self.rate * (self.round + constants.MAX_PAUSE)
        return in_flight < self._first_window + _WINDOW_GAIN * min(per_round, self._delivered)

    def begin(
        self, paths: Collection[Path], total_bytes: int, now: float, rate: float = _INITIAL_RATE
    ) -> None:
        """Paces the first window over a quarter of the round trip that the handshake measured."""
        round_trips = [path.latest.round_trip for path in paths if path.sampled_at > -math.inf]
        seconds = median_high(round_trips or [0]) / 4
        self._first_window = max(_MIN_WINDOW_BYTES, min(_MAX_WINDOW_BYTES, rate * seconds))
        self._delivered = 0.0
        self._bytes_at_start = total_bytes
        self._plateau_at = self._drained_at = now
        self.rate = min(self._cap, rate, self._first_window / max(seconds, constants.MIN_SAMPLE_SECONDS / 2))

    def handle_sample(self, path: Path) -> None:
        self._survey.handle_sample(path)
        if (more := path.latest.departure.total_bytes - self._acknowledged) > 0:
            self._acknowledged += more
            self._delivered += more * path.loss.recent.delivery

    def update(self, paths: Collection[Path], copies: int, now: float) -> None:
        survey, earlier_pause = self._survey, self._survey.pause
        fresh = survey.update(paths, self.rate, copies, now, starting=self.starting, shallow=self._shallow)
        if survey.pause > _PAUSE_JUMP * earlier_pause + constants.MIN_SAMPLE_SECONDS:
            self._queued_at = -math.inf
        if not fresh:
            return
        self.round = survey.round
        self.throughput = fresh.sample.send_rate
        queued = now - self._queued_at < self.round and not fresh.sample.app_limited
        if self._phase is not Phase.DRAINING:
            self._track_best(fresh, now, queued=queued)
        if self._phase is Phase.DRAINING or self._is_drain_due(now, queued=queued):
            self._drain(now)
            reason, cause, ceiling = "drain", fresh, math.inf
        else:
            reason, cause = self._steer(survey.pacing, now)
            tightest = min(survey.pacing, key=lambda each: each.path.policer.low)
            ceiling = self._keep_under_ceiling(tightest.path, now)
            if self.rate == ceiling:
                reason, cause = "ceiling", tightest
        self.rate = min(self._cap, max(survey.min_rate, self.rate))
        if self._trace:
            decision = {"phase": self._phase, "reason": reason, "rate": 8 * self.rate, "copies": copies}
            self._trace(now, decision | {"ceiling": 8 * ceiling} | cause.trace_fields())

    def _steer(self, pacing: list[PathEstimate], now: float) -> tuple[str, PathEstimate]:
        """Sets the rate. Returns the reason, and the estimate that it came from."""
        worst = max(pacing, key=lambda each: (each.sample.overflows > 0, each.queue / each.target))
        self.worst = worst.path
        if worst.queue < _TARGET_SLACK * worst.target or worst.sample.app_limited:
            self._on_target_at = now
        if worst.sample.overflows > 0:
            self._overflowed_at = now
        if not worst.congested:
            latest = max(pacing, key=lambda each: each.path.sampled_at)
            self._grow(latest, self._gain(worst), now)
            return "grow", latest
        self._phase = Phase.STEERING
        self._queued_at = self.limited_at = now
        slowest = min((each for each in pacing if each.congested), key=lambda each: self._rate_for(each, now))
        self.rate = self._rate_for(slowest, now)
        return "overflow" if slowest.sample.overflows > 0 else "queue", slowest

    def _keep_under_ceiling(self, tightest: Path, now: float) -> float:
        reach = _CEILING_REACH * self.throughput
        self.is_policed = tightest.policer.likely < reach
        if self.is_policed:
            burst = max(constants.SMALL_BUFFER_BYTES, reach * constants.BURST_SECONDS)
            self._policer_drops_bursts = tightest.deepest_queue < burst
        self._shallow = self._policer_drops_bursts or now - self._overflowed_at < _OVERFLOW_MEMORY
        seconds = _SETTLING_ROUNDS * self.round
        ceiling = self._ceiling.update(tightest.policer, seconds, now, in_reach=self.is_policed)
        self.rate = min(self.rate, ceiling)
        if self.rate == ceiling < reach:
            self.worst = tightest
            self.limited_at = now
        return ceiling

    def _gain(self, estimate: PathEstimate) -> float:
        """The rate, as a share of the capacity, that brings the queue to its target without overshooting."""
        settling = _SETTLING_ROUNDS * (self.round + estimate.target)
        return 1 + (estimate.target - estimate.queue) / settling

    def _rate_for(self, congested: PathEstimate, now: float) -> float:
        # A queue that will not shrink is full and drops packets, so the bandwidth is overestimated.
        rounds_overdue = max(0.0, (now - self._on_target_at) / self.round - _SETTLING_ROUNDS)
        gain = max(_MIN_GAIN, self._gain(congested) - rounds_overdue / _BACKOFF_ROUNDS)
        if congested.sample.overflows > 0:
            gain = min(gain, _DRAIN_GAIN)
        if congested.sample.app_limited:
            return min(self.rate, _APP_LIMITED_HEADROOM * gain * congested.bandwidth)
        return gain * congested.bandwidth

    def _grow(self, latest: PathEstimate, gain: float, now: float) -> None:
        # Cubic, so that a queue that has only just drained is refilled gently.
        ramp = min(1.0, (now - self._queued_at) / (_RAMP_ROUNDS * self.round)) ** 3
        gain = min(_MAX_GAIN, gain + (_MAX_GAIN - 1) * ramp)
        if self.starting and self.round < _FAST_ROUND:
            gain **= 2
        self.rate = max(self.rate, gain * latest.carried_rate)
        if self._survey.peak_rate > _STARTUP_GROWTH * self._plateau or latest.sample.app_limited:
            self._plateau, self._plateau_at = self._survey.peak_rate, now
        elif now - self._plateau_at > _FLAT_ROUNDS * self.round:
            self._phase = Phase.STEERING

    def _track_best(self, latest: PathEstimate, now: float, *, queued: bool) -> None:
        self._best = max(self._best, latest.carried_rate)
        if not queued or _SLOWDOWN * self.throughput > self._best:
            self._near_best_at = now

    def _is_drain_due(self, now: float, *, queued: bool) -> bool:
        """Periodically, and sooner if a queue has cost much of the rate: it may really be a longer route."""
        slowed = now - self._near_best_at > _SLOWDOWN_SECONDS + _FLAT_ROUNDS * self.round
        return slowed or (queued and now - self._drained_at > MIN_RTT_WINDOW)

    def _drain(self, now: float) -> None:
        """Empties the queue, so that `min_rtt` and `pause` are measured without it."""
        estimates = self._survey.estimates
        if self._phase is not Phase.DRAINING:
            self._phase = Phase.DRAINING
            self._rate_before_drain = self.rate
            self.rate = _DRAIN_GAIN * min(self.rate, self.throughput)
            queue = max(each.queue for each in estimates.values())
            self._empty_at = now + min(_MAX_DRAIN_SECONDS, queue / (1 - _DRAIN_GAIN))
            for path in estimates:
                path.delay.handle_draining()
        elif now > self._empty_at + self.round + self._survey.pause:
            for path in estimates:
                path.delay.handle_drained(self._empty_at)
            self._phase = Phase.STEERING
            self.rate = min(self._rate_before_drain, self.rate / _DRAIN_GAIN)
            self._drained_at = self._on_target_at = self._queued_at = now
            self._best = 0.0
