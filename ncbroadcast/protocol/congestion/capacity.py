"""Infers from loss how fast a path may be sent to, where no queue gives warning.

What arrives is `delivery * min(1, capacity / rate)` of what is sent. The medium's delivery does not depend
on the rate, and what a policer or a full buffer drops does. Both are unknown and either may change, so this
is a Bayes filter: a hypothesis for each capacity on a grid, each with a Kalman filter for the delivery.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ncbroadcast.protocol.congestion.constants import MIN_SAMPLE_SECONDS

_GRID_STEP = 0.04  # between the capacities that are told apart
_GRID_REACH = 2.0  # the grid runs from this factor below what arrives to this factor above what is sent
_MIN_DELIVERY = 0.04  # keeps the grid finite when nothing arrives
_PRIOR_DELIVERY = 0.8  # of a medium that is not yet known, give or take the rest
_PRIOR_LIMIT = 0.004  # the chance of a limit in each step: about one in fifteen for a doubling of the rate
_NEGLIGIBLE_WEIGHT = 1.6e-5  # a hypothesis below the grid is dropped at this probability
_RATE_ERROR = 0.02  # the standard deviation of our own measured rate, as a share of it
_DELIVERY_DRIFT = 0.01  # that of the medium's delivery, over the life of one capacity
_TAILS = 6  # the degrees of freedom of Student's t for a count: one fade can be of any length
_LIMIT_FALLS = 0.1  # the share of changes that bring a new limit, and do not just lift the old one
_MEDIUM_CHANGES = 0.1  # the share of changes in which the medium changes too
_DROPS_WITH_ROOM = 0.9  # the likelihood ratio for a limit that drops packets while its queue has room
_CAUTION = 0.3  # the chance that the capacity is below `low`, or above `high`
_LOW_MARGIN = 0.08  # `low` is at least this far below the likely capacity
_HIGH_PROBE = 1.25  # and `high` at most this many times it
_MAX_CUT = 0.85  # no estimate is below this share of what has just been arriving
_DIP_GAIN = 0.25  # of the likely capacity: low enough to empty another flow's queue
_UNLIMITED = 1000  # the step on the grid that stands for all capacities far above the rate


class LossObservation(NamedTuple):
    rate: float
    datagrams: float
    delivery: float
    control_share: (
        float  # of datagrams that held no data: those are small, and slip past where data is dropped
    )
    burstiness: float
    had_room: bool  # whether the queue was far shorter than it has been

    def share_that_fits(self, capacity: float) -> float:
        control = self.control_share
        return 1.0 if capacity >= self.rate else control + (1 - control) * capacity / self.rate


@dataclass(slots=True)
class Hypothesis:
    """A capacity, its probability, and the mean and variance of the medium's delivery if it is right."""

    capacity: float
    weight: float
    delivery: float = _PRIOR_DELIVERY
    variance: float = (1 - _PRIOR_DELIVERY) ** 2

    def observe(self, seen: LossObservation) -> None:
        fits = seen.share_that_fits(self.capacity)
        expected = fits * self.delivery
        typical = (expected + seen.delivery) / 2
        chance = seen.burstiness * (typical * (1 - typical) + 1 / seen.datagrams) / seen.datagrams
        spread = chance + _RATE_ERROR**2 + fits * fits * self.variance
        error = seen.delivery - expected
        surprise = 1 + error * error / (spread * _TAILS)
        self.weight *= surprise ** (-(_TAILS + 1) / 2) / math.sqrt(spread)
        if seen.had_room and fits < 1:
            self.weight *= _DROPS_WITH_ROOM
        gain = fits * self.variance / spread
        self.delivery = min(1.0, max(0.0, self.delivery + gain * error))
        self.variance *= 1 - gain * fits

    def absorb(self, weight: float, like: "Hypothesis") -> None:
        """Merges in another history that leads to the same capacity."""
        self.weight += weight
        share = weight / self.weight
        gap = like.delivery - self.delivery
        self.delivery += share * gap
        self.variance += share * (like.variance - self.variance) + share * (1 - share) * gap * gap


class CapacityFilter:
    """Estimates a capacity from loss: `likely` is the median, and `low` and `high` are quantiles.

    While nothing contradicts them, higher capacities regain weight, until they are tried again.
    """

    def __init__(self) -> None:
        self.low = self.likely = self.high = math.inf
        self.delivered = math.inf  # the rate that arrives at the likely capacity: no capacity is below it
        self._grid = {_UNLIMITED: Hypothesis(math.inf, 1.0)}
        self._arrived = 0.0  # the rate in the latest observation
        self._top = 0  # the highest step that has a hypothesis of its own

    def observe(self, seen: LossObservation, change: float, *, afresh: bool) -> None:
        """`change` is the probability that the capacity has changed. `afresh` doubts all that is known."""
        lowest = _step_of(seen.rate * max(_MIN_DELIVERY, seen.delivery) / _GRID_REACH)
        steps = range(lowest, _step_of(seen.rate * _GRID_REACH) + 1)
        self._fit_grid(steps)
        self._allow_for_change(steps, change)
        for hypothesis in self._grid.values():
            hypothesis.observe(seen)
        self._allow_for_new_path(steps, seen, 1.0 if afresh else _MEDIUM_CHANGES * change)
        total = sum(each.weight for each in self._grid.values())
        for step, hypothesis in list(self._grid.items()):
            hypothesis.weight /= total
            if step < lowest and hypothesis.weight < _NEGLIGIBLE_WEIGHT:
                del self._grid[step]
        self._conclude(seen)

    def _fit_grid(self, steps: range) -> None:
        """Capacities that the rate has come near get a hypothesis each, and those far above lose theirs."""
        unlimited = self._grid[_UNLIMITED]
        for step in range(self._top + 1 if self._top else steps[0], steps[-1] + 1):
            weight = unlimited.weight * _PRIOR_LIMIT
            self._grid[step] = Hypothesis(_capacity_of(step), weight, unlimited.delivery, unlimited.variance)
            unlimited.weight -= weight
            self._top = step
        while self._top > steps[-1] + len(steps):
            if hypothesis := self._grid.pop(self._top, None):
                unlimited.absorb(hypothesis.weight, hypothesis)
            self._top -= 1

    def _allow_for_change(self, steps: range, change: float) -> None:
        """A limit that falls shows itself at once, so most of the weight goes to one that was lifted."""
        medium = Hypothesis(math.inf, 0.0)  # as all the hypotheses together have it
        for hypothesis in self._grid.values():
            hypothesis.variance += change * _DELIVERY_DRIFT**2
            medium.absorb(hypothesis.weight, hypothesis)
            hypothesis.weight *= 1 - change
        self._grid[_UNLIMITED].absorb(change * (1 - _LIMIT_FALLS), medium)
        for step in steps:
            if step not in self._grid:
                self._grid[step] = Hypothesis(_capacity_of(step), 0.0)
            self._grid[step].absorb(change * _LIMIT_FALLS / len(steps), medium)

    def _allow_for_new_path(self, steps: range, seen: LossObservation, chance: float) -> None:
        """The medium may have changed too. Then nothing counts but the latest observation."""
        for step in (*steps, _UNLIMITED):
            hypothesis = self._grid[step]
            fresh = Hypothesis(hypothesis.capacity, chance * (1 if step == _UNLIMITED else 2 * _PRIOR_LIMIT))
            fresh.observe(seen)
            hypothesis.absorb(fresh.weight, fresh)

    def _conclude(self, seen: LossObservation) -> None:
        low, likely, high = map(self._quantile, (_CAUTION, 1 / 2, 1 - _CAUTION))
        delivery = sum(each.weight * each.delivery for each in self._grid.values())
        # A fade is over once we hear of it, so it takes two poor observations to cut below what was arriving.
        earlier, self._arrived = self._arrived, seen.rate * seen.delivery
        least = _MAX_CUT * max(earlier, self._arrived)
        self.likely = max(least, likely)
        self.delivered = max(least, delivery * self.likely)
        self.low = max(least, min(low, (1 - _LOW_MARGIN) * self.likely))
        self.high = max(least, min(high, _HIGH_PROBE * self.likely))

    def _quantile(self, share: float) -> float:
        for step in sorted(self._grid):
            weight = self._grid[step].weight
            if weight >= share and step != _UNLIMITED:
                return _capacity_of(step + share / weight - 1 / 2)
            share -= weight
        return math.inf


class ProbingCeiling:
    """Alternates between probing above and below a likely capacity: a steady rate would teach nothing.

    Every capacity below the rate explains the loss equally well. So at doubling intervals the low probe
    goes down to what arrives, where any loss that is left must be the medium's. That probe starts with a
    deep dip: what passes for a policer may be a queue that TCP had filled before we first measured it.
    """

    def __init__(self) -> None:
        self._high = False
        self._began_at = self._ends_at = -math.inf  # of the current probe
        self._low_probes = 0  # at which the ceiling was in reach

    def update(self, capacity: CapacityFilter, seconds: float, now: float, *, in_reach: bool) -> float:
        """Returns the ceiling. Each probe lasts for `seconds`."""
        if now > self._ends_at:
            self._high = not self._high
            self._began_at, self._ends_at = now, now + seconds
            if in_reach and not self._high:
                self._low_probes += 1
        if self._high:
            return capacity.high
        if not in_reach or self._low_probes.bit_count() != 1:  # not a power of two
            return capacity.low
        if now - self._began_at < MIN_SAMPLE_SECONDS:
            return _DIP_GAIN * capacity.likely
        return min(capacity.low, capacity.delivered)


def _step_of(capacity: float) -> int:
    return round(math.log(capacity, 1 + _GRID_STEP))


def _capacity_of(step: float) -> float:
    return math.pow(1 + _GRID_STEP, step)
