"""Tells the parts of a round trip apart: distance, waiting, and a standing queue."""

import math
from collections import deque
from typing import NamedTuple

from ncbroadcast.protocol.congestion.constants import MAX_PAUSE, MIN_SAMPLE_SECONDS, NOISE_SECONDS
from ncbroadcast.protocol.congestion.pacer import Departure

MIN_RTT_WINDOW = 20.0  # seconds after which the least round trip is measured afresh: routes change
_MAX_HOST_DELAY = 0.06  # a longer wait in the sender's own host delays feedback, and counts as a queue
_DIP_SHARE = 1 / 3  # delay that comes and goes by this share of itself is a pause, not a queue
_UNCHANGED = 0.04  # round trips within this share of each other count as equal


class RttSample(NamedTuple):
    sent_at: float
    total_bytes: int  # sent by then
    rate: float  # of sending, since the sample before
    round_trip: float


class RttEstimator:
    """Tracks `min_rtt`, and `pause`: what a packet may wait on top of that with no queue.

    Behind an access point's beacons even the least delay rises with the load, up to a whole interval, so
    it cannot be compared with `min_rtt` alone. Pauses give themselves away by dips: the delay falls and comes
    back within a moment, which a queue that we steer does not. The delay around such a dip is the pause.
    """

    def __init__(self) -> None:
        self.pause = 0.0
        self._minima = [math.inf, math.inf]  # of the previous window, and of this one
        self._window_ends_at = -math.inf
        self._recent: deque[RttSample] = deque(maxlen=128)
        self._highest = self._highest_since = 0.0  # the longest round trip since a time
        self._samples = 0  # since then
        self._before_drain = math.inf  # the least round trip just before

    @property
    def min_rtt(self) -> float:
        return min(self._minima)

    def add(self, departure: Departure, round_trip: float, host_delay: float) -> None:
        """`host_delay` was spent in our own socket. It is no congestion, since a full socket blocks."""
        sent_at = departure.time
        if sent_at >= self._window_ends_at:
            self._minima = [self._minima[1], math.inf]
            self._window_ends_at = sent_at + MIN_RTT_WINDOW
        self._minima[1] = min(self._minima[1], round_trip)
        round_trip = max(self.min_rtt, round_trip - min(host_delay, _MAX_HOST_DELAY))
        rate = departure.rate
        if self._recent and (elapsed := sent_at - self._recent[-1].sent_at) > MIN_SAMPLE_SECONDS:
            rate = min(rate, max(1, departure.total_bytes - self._recent[-1].total_bytes) / elapsed)
        recent, sample = self._recent, RttSample(sent_at, departure.total_bytes, rate, round_trip)
        while len(recent) > 8 and recent[0].sent_at < sent_at - 2 * MAX_PAUSE:
            recent.popleft()
        if round_trip - self.min_rtt > self.pause + NOISE_SECONDS:
            self._raise_pause(sample)
        recent.append(sample)
        self._lower_pause(sent_at, round_trip)

    def handle_draining(self) -> None:
        self._before_drain = self.min_rtt + self.least_excess(MAX_PAUSE)

    def handle_drained(self, since: float) -> None:
        """No queue of ours has stood since then. A delay that draining did not lower is a longer route."""
        if not (round_trips := [each.round_trip for each in self._recent if each.sent_at >= since]):
            return
        least = min(round_trips)
        unchanged = abs(least - self._before_drain) < _UNCHANGED * least
        if unchanged and least > self.min_rtt + self.pause:
            self._minima = [least, least]
        # Of n waits that are evenly spread, the longest falls short of the pause by an nth.
        longest = max(0.0, max(round_trips) - self.min_rtt)
        self.pause = min(self.pause, longest * (1 + 1 / len(round_trips)))

    def least_excess(self, seconds: float) -> float:
        """The least delay above `min_rtt` lately. It takes two samples, since one may be a busy host."""
        since, least = self._recent[-1].sent_at - seconds, math.inf
        for count, (sent_at, _, _, round_trip) in enumerate(reversed(self._recent)):
            if sent_at < since and count >= 2:
                break
            least = min(least, round_trip)
        return max(0.0, least - self.min_rtt)

    def _raise_pause(self, latest: RttSample) -> None:
        """Looks back for a dip in the delay that ends at this sample."""
        min_rtt = self.min_rtt
        bottom, slowest = latest, latest.rate
        for earlier in reversed(self._recent):
            slowest = min(slowest, earlier.rate)
            if earlier.round_trip < bottom.round_trip:
                bottom = earlier
                continue
            rim = min(earlier.round_trip, latest.round_trip)
            ours = _self_inflicted_depth(earlier, bottom, latest, slowest)
            depth = rim - bottom.round_trip - NOISE_SECONDS - 2 * ours
            if depth > _DIP_SHARE * (rim - min_rtt):
                self.pause = max(self.pause, min(rim - min_rtt, MAX_PAUSE))

    def _lower_pause(self, sent_at: float, round_trip: float) -> None:
        """Shortens a pause that no round trip has come near for a while."""
        self._highest = max(self._highest, round_trip)
        self._samples += 1
        if sent_at - self._highest_since > 2 * MAX_PAUSE and self._samples > 16:
            if self._highest - self.min_rtt < self.pause / 2:
                self.pause = max(0.0, self._highest - self.min_rtt)
            self._highest, self._highest_since = 0.0, sent_at
            self._samples = 0


def _self_inflicted_depth(before: RttSample, bottom: RttSample, after: RttSample, slowest: float) -> float:
    """The depth of a dip that our own uneven sending explains: the queue drained, and we filled it again.

    If it drained, the capacity is above both our mean rate and our `slowest`.
    """
    mean = max(1, after.total_bytes - before.total_bytes) / max(after.sent_at - before.sent_at, 1e-6)
    refill = (after.total_bytes - bottom.total_bytes) / min(mean, slowest)
    return max(0.0, refill - (after.sent_at - bottom.sent_at))
