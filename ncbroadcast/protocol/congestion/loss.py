"""Counts what a path loses, and measures how much those counts scatter by chance."""

import math
from typing import NamedTuple

from ncbroadcast.protocol.congestion import constants


class Count(NamedTuple):
    sent: float = 0.0
    heard: float = 0.0

    @property
    def delivery(self) -> float:
        return self.heard / self.sent if self.sent else 1.0

    def plus(self, other: "Count", times: float = 1.0) -> "Count":
        return Count(self.sent + times * other.sent, self.heard + times * other.heard)


class Loss:
    def __init__(self) -> None:
        self.total = self.recent = Count()
        self.ours = 0.0  # datagrams that were lost by being sent too fast
        self._scatter, self._expected_scatter = constants.PRESUMED_BURSTINESS / 2, 1 / 2

    @property
    def burstiness(self) -> float:
        """How many times the variance of independent losses this path shows."""
        return max(1.0, self._scatter / self._expected_scatter)

    @property
    def of_medium(self) -> float:
        return max(0.0, 1 - Count(self.total.sent - self.ours, self.total.heard).delivery)

    @property
    def expected(self) -> float:
        """What the next packets can be expected to suffer, erring low."""
        known = self.total.sent >= constants.LOSS_MEMORY
        return min(self.of_medium, 1 - self.recent.delivery) if known else 0.0

    def add(self, sample: Count) -> None:
        self.total = self.total.plus(sample)
        self.recent = sample.plus(self.recent, math.exp(-sample.sent / constants.LOSS_MEMORY))

    def compare(self, this: Count, last: Count) -> None:
        """Takes two counts in a row that should differ only by chance."""
        pooled = this.plus(last).delivery
        expected = pooled * (1 - pooled)
        scatter = (this.delivery - last.delivery) ** 2 / (1 / this.sent + 1 / last.sent)
        kept = 1 - expected * constants.BIN_DATAGRAMS / constants.LOSS_MEMORY
        self._scatter = kept * self._scatter + min(scatter, 8 * self.burstiness * expected)
        self._expected_scatter = kept * self._expected_scatter + expected
