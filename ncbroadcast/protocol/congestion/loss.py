"""Counts what a path loses, and measures how much those counts scatter by chance."""

import math
from typing import NamedTuple

from ncbroadcast.protocol.congestion.constants import LOSS_MEMORY

BIN_DATAGRAMS = 32  # the fewest that are counted together: a few of the longest bursts
_PRIOR_BURSTINESS = 4.0  # until it is measured: the variance of losses that come two or three in a row


class PacketCount(NamedTuple):
    sent: float = 0.0
    heard: float = 0.0

    @property
    def delivery(self) -> float:
        return self.heard / self.sent if self.sent else 1.0

    def plus(self, other: "PacketCount", times: float = 1.0) -> "PacketCount":
        return PacketCount(self.sent + times * other.sent, self.heard + times * other.heard)


class LossEstimator:
    """Keeps a path's total and recent loss, and tells the medium's share from that of congestion."""

    def __init__(self) -> None:
        self.total = self.recent = PacketCount()
        self._congestive = 0.0  # datagrams that were lost by being sent too fast
        self._scatter, self._expected_scatter = _PRIOR_BURSTINESS / 2, 1 / 2

    @property
    def burstiness(self) -> float:
        """How many times the variance of independent losses this path shows."""
        return max(1.0, self._scatter / self._expected_scatter)

    @property
    def of_medium(self) -> float:
        return max(0.0, 1 - PacketCount(self.total.sent - self._congestive, self.total.heard).delivery)

    @property
    def expected(self) -> float:
        """What the next packets can be expected to suffer, erring low."""
        known = self.total.sent >= LOSS_MEMORY
        return min(self.of_medium, 1 - self.recent.delivery) if known else 0.0

    def add(self, sample: PacketCount) -> None:
        self.total = self.total.plus(sample)
        self.recent = sample.plus(self.recent, math.exp(-sample.sent / LOSS_MEMORY))

    def add_congestive(self, datagrams: float) -> None:
        self._congestive += datagrams

    def compare(self, this: PacketCount, last: PacketCount) -> None:
        """Measures burstiness from two bins in a row that should differ only by chance."""
        pooled = this.plus(last).delivery
        expected = pooled * (1 - pooled)
        scatter = (this.delivery - last.delivery) ** 2 / (1 / this.sent + 1 / last.sent)
        kept = 1 - expected * BIN_DATAGRAMS / LOSS_MEMORY
        self._scatter = kept * self._scatter + min(scatter, 8 * self.burstiness * expected)
        self._expected_scatter = kept * self._expected_scatter + expected
