"""Picks, from the paths to all receivers, those that may set the rate."""

from collections.abc import Collection

from ncbroadcast.protocol.congestion.constants import MIN_RATE, MIN_SAMPLE_SECONDS
from ncbroadcast.protocol.congestion.path import Path, PathEstimate
from ncbroadcast.protocol.medians import median_high

_OUTPACED = 0.5  # a path below this share of the median's capacity or delivery is left to catch up later


class PathSurvey:
    """Keeps the latest estimate of each path, and what they say together."""

    def __init__(self, *, leaves_behind: bool) -> None:
        self.estimates: dict[Path, PathEstimate] = {}
        self.pacing: list[PathEstimate] = []  # of the paths that may set the rate
        self.round = MIN_SAMPLE_SECONDS  # the longest among those
        self.pause = 0.0  # the longest on any path: they likely share an access point
        self.peak_rate = 0.0  # the most that the median path has carried
        self.min_rate = MIN_RATE  # of each copy
        self._leaves_behind = leaves_behind
        self._sampled: set[Path] = set()  # since the last update

    def handle_sample(self, path: Path) -> None:
        self._sampled.add(path)

    def update(
        self, paths: Collection[Path], rate: float, copies: int, now: float, *, starting: bool, shallow: bool
    ) -> PathEstimate | None:
        """Returns a new estimate of a pacing path, if there is one to act on."""
        sampled, self._sampled = self._sampled, set()
        self.pause = max((path.delay.pause for path in paths), default=0.0)
        self.min_rate = MIN_RATE / max(1, copies)
        earlier, self.estimates = self.estimates, {}
        for path in paths:
            if path in sampled:
                self.estimates[path] = path.read(self.pause, rate, self.min_rate, shallow=shallow)
            elif path in earlier:
                self.estimates[path] = earlier[path]
        since = now - self.round - MIN_SAMPLE_SECONDS
        recent = [each for path, each in self.estimates.items() if path in sampled or path.sampled_at > since]
        if not recent:
            return None
        self.peak_rate = max(self.peak_rate, median_high(each.carried_rate for each in recent))
        self.pacing = self._without_stragglers(recent, starting=starting) if self._leaves_behind else recent
        if fresh := next((each for each in self.pacing if each.path in sampled), None):
            self.round = max(each.round for each in self.pacing)
        return fresh

    def _without_stragglers(self, recent: list[PathEstimate], *, starting: bool) -> list[PathEstimate]:
        capacity = median_high(path.capacity for path in self.estimates)
        if not starting:  # until then, a slow few must not hide what the rest can take
            capacity = min(capacity, self.peak_rate)
        delivery = median_high(path.loss.recent.delivery for path in self.estimates)
        return [
            each
            for each in recent
            if each.path.capacity >= _OUTPACED * capacity
            and each.path.loss.recent.delivery >= _OUTPACED * delivery
        ]
