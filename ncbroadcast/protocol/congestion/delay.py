"""Tells the parts of a round trip apart: distance, waiting, and a standing queue."""

import math
from collections import deque
from typing import NamedTuple

from ncbroadcast.protocol.congestion import constants
from ncbroadcast.protocol.congestion.pacer import Departure


class Sample(NamedTuple):
    sent_at: float
    total_bytes: int  # sent by then
    rate: float  # of sending, since the sample before
    round_trip: float


class Delay:
    """`base` is the least round trip. `pause` is what a packet may wait on top of that with no queue.

    Behind an access point's beacons even the least delay rises with the load, up to a whole interval, so
    it cannot be compared with `base` alone. Pauses give themselves away by dips: the delay falls and comes
    back within a moment, which a queue that we steer does not. The rim of such a dip is the pause.
    """

    def __init__(self) -> None:
        self.pause = 0.0
        self._bases = [math.inf, math.inf]
        self._bases_rotate_at = -math.inf
        self._recent: deque[Sample] = deque(maxlen=128)
        self._highest, self._highest_since, self._samples = 0.0, 0.0, 0
        self._before_drain = math.inf  # the least round trip just before

    @property
    def base(self) -> float:
        return min(self._bases)

    def add(self, departure: Departure, round_trip: float, at_home: float) -> None:
        """`at_home` is no congestion: in the sender's own host, a full socket holds the sender back."""
        sent_at = departure.time
        if sent_at >= self._bases_rotate_at:
            self._bases, self._bases_rotate_at = [self._bases[1], math.inf], sent_at + constants.BASE_MEMORY
        self._bases[1] = min(self._bases[1], round_trip)
        round_trip = max(self.base, round_trip - min(at_home, constants.HOME_SECONDS))
        rate = departure.rate
        if self._recent and (elapsed := sent_at - self._recent[-1].sent_at) > constants.SHORTEST_SPAN:
            rate = min(rate, max(1, departure.total_bytes - self._recent[-1].total_bytes) / elapsed)
        recent, sample = self._recent, Sample(sent_at, departure.total_bytes, rate, round_trip)
        while len(recent) > 8 and recent[0].sent_at < sent_at - 2 * constants.LONGEST_PAUSE:
            recent.popleft()
        if round_trip - self.base > self.pause + constants.NOISE_SECONDS:
            self._raise_pause(sample)
        recent.append(sample)
        self._lower_pause(sent_at, round_trip)

    def handle_draining(self) -> None:
        self._before_drain = self.base + self.least(constants.LONGEST_PAUSE)

    def handle_drained(self, since: float) -> None:
        """No queue of ours has stood since then. A delay that has not moved is distance."""
        if not (round_trips := [each.round_trip for each in self._recent if each.sent_at >= since]):
            return
        least = min(round_trips)
        if abs(least - self._before_drain) < constants.PRECISION * least and least > self.base + self.pause:
            self._bases = [least, least]
        # Of n waits that are evenly spread, the longest falls short of the pause by an nth.
        self.pause = min(self.pause, max(0.0, max(round_trips) - self.base) * (1 + 1 / len(round_trips)))

    def least(self, span: float) -> float:
        """Above `base`, among the packets of the last `span`, and at least two: one may be a busy host."""
        since, least = self._recent[-1].sent_at - span, math.inf
        for count, (sent_at, _, _, round_trip) in enumerate(reversed(self._recent)):
            if sent_at < since and count >= 2:
                break
            least = min(least, round_trip)
        return max(0.0, least - self.base)

    def _raise_pause(self, latest: Sample) -> None:
        base, bottom, slowest = self.base, latest, latest.rate
        for earlier in reversed(self._recent):
            slowest = min(slowest, earlier.rate)
            if earlier.round_trip < bottom.round_trip:
                bottom = earlier
                continue
            rim = min(earlier.round_trip, latest.round_trip)
            ours = _our_part(earlier, bottom, latest, slowest)
            depth = rim - bottom.round_trip - constants.NOISE_SECONDS - 2 * ours
            if depth > constants.DIP_SHARE * (rim - base):
                self.pause = max(self.pause, min(rim - base, constants.LONGEST_PAUSE))

    def _lower_pause(self, sent_at: float, round_trip: float) -> None:
        self._highest, self._samples = max(self._highest, round_trip), self._samples + 1
        if sent_at - self._highest_since > 2 * constants.LONGEST_PAUSE and self._samples > 16:
            if self._highest - self.base < self.pause / 2:
                self.pause = max(0.0, self._highest - self.base)
            self._highest, self._highest_since, self._samples = 0.0, sent_at, 0


def _our_part(before: Sample, bottom: Sample, after: Sample, slowest: float) -> float:
    """The depth of a dip that our own uneven sending explains: the queue drained, and we filled it again.

    If it drained, the capacity is above both our mean rate and our `slowest`.
    """
    mean = max(1, after.total_bytes - before.total_bytes) / max(after.sent_at - before.sent_at, 1e-6)
    refill = (after.total_bytes - bottom.total_bytes) / min(mean, slowest)
    return max(0.0, refill - (after.sent_at - bottom.sent_at))
