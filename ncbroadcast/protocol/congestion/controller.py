"""Finds the sending rate: as fast as the slowest receiver that is not far slower than most.

Loss alone does not slow it. A growing queue or an overflowing socket does (see path.py), and so
does loss that a trial shows to depend on the rate, as at a policer or a very short queue.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from statistics import median_low

from ncbroadcast.protocol.congestion.path import Path

_INITIAL_RATE = 2.5e6  # bytes a second, as every rate here
_LEAST_RATE = 16e3
_STARTUP_GAIN = 2.0
_FLAT_ROUNDS = 6  # updates without a quarter more throughput
_BOLD_AFTER = 8  # settling times without congestion
_OUTPACED = 0.5  # a path this much slower than most is left to catch up later
_QUORUM, _QUORUM_HORIZONS = 3, 4  # with fewer paths in the news, older samples help to say what most can take

# A long round trip may hide a standing queue, ours or another flow's. Easing off now and then shows it.
_DRAIN_ROUND_TRIP = 0.002
_DRAIN_GAIN = 0.4
_FIRST_DRAIN_INTERVAL, _LONGEST_DRAIN_INTERVAL = 0.5, 20.0

_SUSPECT_DELIVERY = 0.85  # of the usual
_SUSPECT_AT_STARTUP = 0.7  # a trial now would hold back the search, so milder loss waits
_TRIAL_GAIN = 0.75
_TRIAL_DATAGRAMS = 250
_TRIAL_SECONDS = 3.0
_TRIAL_HOLD_OFF = 0.5  # after a trial that found nothing; doubles up to sixteen times that


class Phase(Enum):
    STARTING = auto()
    STEADY = auto()


@dataclass
class _Trial:
    """Slows down to see whether a path's loss falls."""

    path: Path
    proof: float  # the delivery that would show this step to have helped
    fallback: float  # the rate to go on with if it does not
    proven: bool  # by an earlier step
    expires: float
    counts: tuple[int, int] | None = None  # the path's, once the lower rate has reached it


class Controller:
    """Doubles the rate while STARTING, until a path is congested or throughput stops growing; then STEADY."""

    def __init__(self, cap: float | None, now: float) -> None:
        self._cap = cap or math.inf
        self.rate = min(_INITIAL_RATE, self._cap)
        self._phase = Phase.STARTING
        self._recent: dict[Path, None] = {}
        self._latest: list[Path] = []
        self._news = False
        self._peak = self._milestone = 0.0
        self._flat_rounds = 0
        self._congested_at = self._limited_at = -math.inf
        self._drain_at, self._drain_interval = now, _FIRST_DRAIN_INTERVAL
        self._draining: tuple[float, float] | None = None  # until when, and the rate to go back to
        self._trial: _Trial | None = None
        self._next_trial_at = now
        self._hold_off = _TRIAL_HOLD_OFF
        self._presumed_delivery = 1.0  # for paths that have had no trial: they likely share a medium

    @property
    def starting(self) -> bool:
        return self._phase is Phase.STARTING

    @property
    def suspect(self) -> Path | None:
        """A path whose reports are awaited."""
        return self._trial.path if self._trial else None

    def handle_sample(self, path: Path, rate_then: float) -> None:
        self._recent[path] = None
        self._latest = [path, *(each for each in self._latest if each is not path)][:_QUORUM]
        self._news = True
        usual = self._usual(path)
        if path.delivery.weight >= 2 * _TRIAL_DATAGRAMS and path.delivery.value > usual:
            path.usual_delivery = usual + (path.delivery.value - usual) / 16
        trial = self._trial
        if trial and path is trial.path and trial.counts is None and rate_then <= self.rate:
            trial.counts = path.sent, path.heard

    def update(self, throughput: float, horizon: float, now: float) -> None:
        """Sets the rate from what is really being sent, and the samples of the last `horizon` seconds."""
        self._recent = {path: None for path in self._recent if path.sampled_at >= now - horizon}
        self._latest = [path for path in self._latest if path.sampled_at >= now - _QUORUM_HORIZONS * horizon]
        news, self._news = self._news, False
        if self._drains(horizon, now) or not (news and self._recent):
            return
        if not (pacing := self._pacing_paths(list(self._recent))):
            return
        limits = [path.limit for path in pacing if path.limit]
        if self._trial:
            self._judge(self._trial, now)
        elif limits:
            self._phase, self._congested_at, self._limited_at = Phase.STEADY, now, now
            self.rate = min(limits)
        elif (path := self._find_suspect(pacing, now)) is None:
            self._grow(pacing, now)
        elif now >= self._next_trial_at and throughput > self.rate / 4:
            self._step_down(path, path.delivery.value, min(self.rate, throughput), False, now)
        self.rate = min(self._cap, max(_LEAST_RATE, self.rate))

    def _drains(self, seconds: float, now: float) -> bool:
        if self._draining and now >= self._draining[0]:
            self.rate, self._draining = self._draining[1], None
        elif now >= self._drain_at and not (self.starting or self._trial or self._draining):
            self._drain_at = now + self._drain_interval
            self._drain_interval = min(2 * self._drain_interval, _LONGEST_DRAIN_INTERVAL)
            if any(path.base > _DRAIN_ROUND_TRIP for path in self._recent):
                self._draining = now + seconds, self.rate
                self.rate = max(_LEAST_RATE, self.rate * _DRAIN_GAIN)
        return self._draining is not None

    def _pacing_paths(self, paths: list[Path]) -> list[Path]:
        """Those that set the pace. While starting, a slow minority must not hide what the rest can take."""
        self._peak = max(self._peak, median_low(path.absorbed for path in paths))
        proven = [path.absorbed for path in self._latest if path not in paths]
        typical = median_low([*proven, *(path.capacity for path in paths)])
        if not self.starting:
            typical = min(typical, self._peak)
        delivery = median_low(path.delivery.value for path in paths)
        pacing = [path for path in paths if path.capacity >= _OUTPACED * typical]
        return [path for path in pacing if path.delivery.value >= _OUTPACED * delivery] or pacing

    def _grow(self, paths: list[Path], now: float) -> None:
        absorbed = max(paths, key=lambda path: path.sampled_at).absorbed
        if self.starting:
            gain = _STARTUP_GAIN
            if self._peak > 1.25 * self._milestone:
                self._milestone, self._flat_rounds = self._peak, 0
            elif absorbed > self._peak / 2:  # an idle spell says nothing
                self._flat_rounds += 1
                if self._flat_rounds >= _FLAT_ROUNDS:
                    self._phase = Phase.STEADY
        else:
            # Gently after congestion, and ever more boldly while none shows.
            calm = (now - self._congested_at) / (_BOLD_AFTER * max(path.settling for path in paths))
            boldness = min(1.0, calm) ** 3 / 2
            gain = 1 + min(path.headroom for path in paths) + boldness
        self.rate = max(self.rate, absorbed * gain)

    def _usual(self, path: Path) -> float:
        return path.usual_delivery or self._presumed_delivery

    def _find_suspect(self, paths: list[Path], now: float) -> Path | None:
        """The path with the most loss that is neither usual nor explained."""
        if now - self._limited_at < max(path.settling for path in paths):
            return None  # the rate has yet to recover from draining a queue
        known = [path for path in paths if path.sent >= max(_TRIAL_DATAGRAMS, path.explained_until)]
        path = min(known, key=lambda path: path.delivery.value / self._usual(path), default=None)
        bar = _SUSPECT_AT_STARTUP if self.starting else _SUSPECT_DELIVERY
        return path if path and path.delivery.value < bar * self._usual(path) else None

    def _step_down(self, path: Path, delivery: float, rate: float, proven: bool, now: float) -> None:
        # Down to what gets through, if that is lower: while bursts overrun a queue, small steps show nothing.
        gain = max(0.1, min(_TRIAL_GAIN, delivery / self._usual(path)))
        hoped = min(self._usual(path), delivery / _TRIAL_GAIN)
        self._trial = _Trial(path, (delivery + hoped) / 2, rate, proven, now + _TRIAL_SECONDS)
        self.rate = rate * gain

    def _judge(self, trial: _Trial, now: float) -> None:
        path = trial.path
        sent, heard = (path.sent - trial.counts[0], path.heard - trial.counts[1]) if trial.counts else (0, 0)
        if sent < _TRIAL_DATAGRAMS and now < trial.expires:
            return
        delivery = path.delivery.value = heard / sent if sent else path.delivery.value
        helped = sent > 0 and delivery > trial.proof
        if helped and delivery < _SUSPECT_DELIVERY * self._usual(path):
            self._step_down(path, delivery, self.rate, True, now)
            return
        self._trial = None
        if not helped:
            self.rate = trial.fallback
            for each in (path, *self._recent):
                each.usual_delivery = max(0.01, min(self._usual(each), each.delivery.value))
            self._presumed_delivery = min(self._presumed_delivery, self._usual(path))
        if helped or trial.proven:
            path.capacity = self.rate
            self._phase, self._congested_at, self._hold_off = Phase.STEADY, now, _TRIAL_HOLD_OFF
        else:
            self._next_trial_at = now + self._hold_off
            self._hold_off = min(2 * self._hold_off, 16 * _TRIAL_HOLD_OFF)
