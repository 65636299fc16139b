"""The age of a sender's stamp, with no clock in common."""

import math

from ncbroadcast.wire.pieces import WRAP, difference, stamp_of


class SenderClock:
    """Maps the sender's stamps to our clock, taking the quickest recent packet to have had no delay.

    Recent is the last one or two periods, so that drift, and a path that has become longer, are followed.
    """

    def __init__(self, stamp: int, arrived: float, period: float) -> None:
        self._offset = stamp_of(arrived) - stamp
        self._period, self._period_ends_at = period, arrived + period
        self._least = math.inf  # of this period's ages

    def age(self, stamp: int, now: float) -> float:
        return difference(stamp_of(now) - self._offset, stamp) / 1e6

    def handle_stamp(self, stamp: int, arrived: float) -> None:
        """Takes the stamp of a source packet. A repair will not do: it leaves long after its stamp."""
        age = self.age(stamp, arrived)
        self._least = min(self._least, age)
        if age < 0 or (arrived >= self._period_ends_at and self._least < math.inf):
            self._offset = (self._offset + round(self._least * 1e6)) % WRAP
            self._least = 0.0
        if arrived >= self._period_ends_at:
            self._period_ends_at = arrived + self._period
            self._least = math.inf
