"""Infers from loss how fast a path may be sent to, where no queue gives warning.

What arrives is `delivery * min(1, capacity / rate)` of what is sent. The medium's delivery does not depend
on the rate, and what a policer or a full buffer drops does. Both are unknown and either may change, so this
is a Bayes filter: a guess for each capacity on a grid, each with a Kalman filter for the delivery.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ncbroadcast.protocol.congestion import constants

_UNLIMITED = 1000  # the step on the grid that stands for all capacities far above the rate


class Observation(NamedTuple):
    rate: float
    datagrams: float
    delivery: float
    small: float  # the share that held no data: those slip past where data is dropped
    burstiness: float
    had_room: bool  # whether the queue was far shorter than it has been

    def share_that_fits(self, capacity: float) -> float:
        return 1.0 if capacity >= self.rate else self.small + (1 - self.small) * capacity / self.rate


@dataclass(slots=True)
class Guess:
    """A capacity, its probability, and the mean and variance of the medium's delivery if it is right."""

    capacity: float
    weight: float
    delivery: float = constants.PRESUMED_DELIVERY
    variance: float = (1 - constants.PRESUMED_DELIVERY) ** 2

    def observe(self, seen: Observation) -> None:
        fits = seen.share_that_fits(self.capacity)
        expected = fits * self.delivery
        typical = (expected + seen.delivery) / 2
        chance = seen.burstiness * (typical * (1 - typical) + 1 / seen.datagrams) / seen.datagrams
        spread = chance + (constants.PRECISION / 2) ** 2 + fits * fits * self.variance
        error = seen.delivery - expected
        surprise = 1 + error * error / (spread * constants.TAILS)
        self.weight *= surprise ** (-(constants.TAILS + 1) / 2) / math.sqrt(spread)
        if seen.had_room and fits < 1:
            self.weight *= 1 - constants.RARE
        gain = fits * self.variance / spread
        self.delivery = min(1.0, max(0.0, self.delivery + gain * error))
        self.variance *= 1 - gain * fits

    def absorb(self, weight: float, like: "Guess") -> None:
        """Merges in another history that leads to the same capacity."""
        self.weight += weight
        share, gap = weight / self.weight, like.delivery - self.delivery
        self.delivery += share * gap
        self.variance += share * (like.variance - self.variance) + share * (1 - share) * gap * gap


class Bottleneck:
    """The capacity is as `likely` to be above as below, and probably between `low` and `high`.

    While nothing contradicts them, higher capacities regain weight, until they are tried again.
    """

    def __init__(self) -> None:
        self.low = self.likely = self.high = math.inf
        self.delivered = math.inf  # the rate that arrives at the likely capacity: no capacity is below it
        self._guesses = {_UNLIMITED: Guess(math.inf, 1.0)}
        self._arrived = 0.0  # the rate in the latest observation
        self._top = 0  # the highest step that has a guess of its own

    def observe(self, seen: Observation, change: float, *, afresh: bool) -> None:
        """`change` is the probability that the capacity has changed. `afresh` doubts all that is known."""
        lowest = _step_of(seen.rate * max(constants.PRECISION, seen.delivery) / constants.MOST_GAIN)
        steps = range(lowest, _step_of(seen.rate * constants.MOST_GAIN) + 1)
        self._fit_grid(steps)
        self._allow_for_change(steps, change)
        for guess in self._guesses.values():
            guess.observe(seen)
        self._allow_for_new_path(steps, seen, 1.0 if afresh else constants.RARE * change)
        total = sum(guess.weight for guess in self._guesses.values())
        for step, guess in list(self._guesses.items()):
            guess.weight /= total
            if step < lowest and guess.weight < constants.PRESUMED_LIMIT**2:
                del self._guesses[step]
        self._conclude(seen)

    def _fit_grid(self, steps: range) -> None:
        """Capacities that the rate has come near get guesses of their own, and those far above lose them."""
        unlimited = self._guesses[_UNLIMITED]
        for step in range(self._top + 1 if self._top else steps[0], steps[-1] + 1):
            weight = unlimited.weight * constants.PRESUMED_LIMIT
            self._guesses[step] = Guess(_capacity_of(step), weight, unlimited.delivery, unlimited.variance)
            unlimited.weight -= weight
            self._top = step
        while self._top > steps[-1] + len(steps):
            if guess := self._guesses.pop(self._top, None):
                unlimited.absorb(guess.weight, guess)
            self._top -= 1

    def _allow_for_change(self, steps: range, change: float) -> None:
        """A limit that falls shows itself at once, so most of the weight goes to one that was lifted."""
        medium = Guess(math.inf, 0.0)  # as all the guesses together have it
        for guess in self._guesses.values():
            guess.variance += change * (constants.PRECISION / 4) ** 2
            medium.absorb(guess.weight, guess)
            guess.weight *= 1 - change
        self._guesses[_UNLIMITED].absorb(change * (1 - constants.RARE), medium)
        for step in steps:
            if step not in self._guesses:
                self._guesses[step] = Guess(_capacity_of(step), 0.0)
            self._guesses[step].absorb(change * constants.RARE / len(steps), medium)

    def _allow_for_new_path(self, steps: range, seen: Observation, chance: float) -> None:
        """The medium may have changed too. Then nothing counts but the latest observation."""
        for step in (*steps, _UNLIMITED):
            guess = self._guesses[step]
            fresh = Guess(
                guess.capacity, chance * (1 if step == _UNLIMITED else 2 * constants.PRESUMED_LIMIT)
            )
            fresh.observe(seen)
            guess.absorb(fresh.weight, fresh)

    def _conclude(self, seen: Observation) -> None:
        low, likely, high = map(self._quantile, (constants.CAUTION, 1 / 2, 1 - constants.CAUTION))
        delivery = sum(guess.weight * guess.delivery for guess in self._guesses.values())
        # A fade is over once we hear of it, so it takes two poor observations to cut below what was arriving.
        earlier, self._arrived = self._arrived, seen.rate * seen.delivery
        least = constants.DRAIN_GAIN * max(earlier, self._arrived)
        self.likely = max(least, likely)
        self.delivered = max(least, delivery * self.likely)
        self.low = max(least, min(low, (1 - 2 * constants.PRECISION) * self.likely))
        self.high = max(least, min(high, constants.GROWTH * self.likely))

    def _quantile(self, share: float) -> float:
        for step in sorted(self._guesses):
            weight = self._guesses[step].weight
            if weight >= share and step != _UNLIMITED:
                return _capacity_of(step + share / weight - 1 / 2)
            share -= weight
        return math.inf


class Ceiling:
    """Swings between what a bottleneck probably can and cannot carry: a steady rate would teach nothing.

    Every capacity below the rate explains the loss equally well. So at doubling intervals the low swing
    goes down to what arrives, where any loss that is left must be the medium's. That swing starts with a
    deep dip: what passes for a policer may be a queue that TCP had filled before we first measured it.
    """

    def __init__(self) -> None:
        self._high = False
        self._swung_at = self._swing_at = -math.inf
        self._low_swings = 0  # at which the ceiling was in reach

    def over(self, bottleneck: Bottleneck, seconds: float, now: float, *, in_reach: bool) -> float:
        """Each swing lasts for `seconds`."""
        if now > self._swing_at:
            self._high, self._swung_at, self._swing_at = not self._high, now, now + seconds
            self._low_swings += in_reach and not self._high
        if self._high:
            return bottleneck.high
        if not in_reach or self._low_swings.bit_count() != 1:
            return bottleneck.low
        if now - self._swung_at < constants.SHORTEST_SPAN:
            return bottleneck.likely / constants.MOST_GAIN**2
        return min(bottleneck.low, bottleneck.delivered)


def _step_of(capacity: float) -> int:
    return round(math.log(capacity, 1 + constants.PRECISION))


def _capacity_of(step: float) -> float:
    return math.pow(1 + constants.PRECISION, step)
