"""The age of a sender's stamp, with no clock in common."""

import math

from ncbroadcast.wire.pieces import WRAP, difference, stamp_of


class SenderClock:
    """The quickest recent packet counts as having taken no time.

    Recent is the last one or two periods, so that drift, and a path that has become longer, are followed.
    """

    def __init__(self, stamp: int, arrived: float, period: float) -> None:
        self._offset = stamp_of(arrived) - stamp
        self._period, self._period_ends_at = period, arrived + period
        self._least = math.inf  # of this period's ages

    def age(self, stamp: int, now: float) -> float:
        return difference(stamp_of(now) - self._offset, stamp) / 1e6

    def handle_stamp(self, stamp: int, arrived: float) -> None:
        """Of a packet that was sent when it was stamped, and so not of a repair."""
        age = self.age(stamp, arrived)
        self._least = min(self._least, age)
        if age < 0 or (arrived >= self._period_ends_at and self._least < math.inf):
            self._offset = (self._offset + round(self._least * 1e6)) % WRAP
            self._least = 0.0
        if arrived >= self._period_ends_at:
            self._period_ends_at, self._least = arrived + self._period, math.inf
