"""Keeps a live stream from flooding a link that cannot carry it."""

import math
from statistics import median_high, median_low

from ncbroadcast.protocol.live.audience import FAILING
from ncbroadcast.protocol.live.listener import Listener, Sample

_TRIAL_SHARE = 0.8  # of what arrived: surely below the capacity, so that a queue drains too
_CONGESTED = 0.9  # a capacity below this share of what was offered is the link's doing, and not chance
_KEPT_SHARE = 0.95  # of the capacity found
_GROWTH = 0.005  # for each sample since the last trial, so that a link that has recovered is soon found
_LEAST_RATE = 8_000  # bytes a second
_FIRST_REST, _LONGEST_REST = 5.0, 300.0  # after a trial that found no congestion


class Governor:
    """A stream sets its own rate, so there is no cap until most receivers are missing it.

    Loss alone cannot say whether more repair would help or harm. So a trial sends less than was arriving:
    the loss that remains is the medium's, and what was arriving before, allowing for that, is the capacity.
    The cap then creeps up until the next trial, and is lifted once the stream is well below it.
    """

    def __init__(self, latency: float, now: float) -> None:
        self.cap = math.inf  # bytes a second
        self.congested = False
        self.offered = 0  # bytes so far that were sent, or that the socket did not take in time
        self._latency = latency
        self._since, self._offered_since = now, 0
        self._trial: tuple[Sample, float] | None = None  # what led to it, and the rate then offered
        self._medium = 1.0  # its delivery
        self._queue = 0.0  # in the last sample
        self._calm = self._failures = 0  # samples in a row
        self._rest, self._rest_until = _FIRST_REST, now

    def update(self, listeners: list[Listener], now: float) -> None:
        samples = [sample for listener in listeners if (sample := listener.sample(self._since))]
        if not listeners:
            self.cap, self.congested, self._trial = math.inf, False, None
        if not samples or 2 * len(samples) < len(listeners):
            return
        delivery, rate, missed, queue = zip(*samples, strict=True)
        typical = Sample(median_high(delivery), median_high(rate), median_low(missed), median_low(queue))
        offered = (self.offered - self._offered_since) / (now - self._since)
        self._since, self._offered_since = now, self.offered
        if self._trial:
            if not self._has_drained(self._trial[0], typical):  # the delay that remains is the path's own
                for listener in listeners:
                    listener.least_round_trip = listener.recent_round_trip
            self._conclude(*self._trial, typical, now)
        elif self._is_suspect(typical, offered, now):
            self._trial, self.cap = (typical, offered), max(_LEAST_RATE, _TRIAL_SHARE * typical.rate)
        elif self.congested:
            self._calm += 1
            self.congested = self.cap < 2 * offered
            self.cap = self.cap * (1 + _GROWTH * self._calm) if self.congested else math.inf

    def _is_suspect(self, sample: Sample, offered: float, now: float) -> bool:
        if self.congested:
            return sample.delivery < _CONGESTED * self._medium or sample.queue > self._latency / 2
        failing = sample.missed > FAILING and sample.rate < _CONGESTED * offered
        # A delay that has risen once and stays is a longer path. An overloaded queue goes on growing.
        growing, self._queue = sample.queue > max(self._latency, self._queue), sample.queue
        self._failures = self._failures + 1 if failing or growing else 0
        return self._failures >= 2 and now >= self._rest_until  # once may have been a stall

    def _has_drained(self, before: Sample, after: Sample) -> bool:
        return after.queue < before.queue - self._latency / 4

    def _conclude(self, before: Sample, offered: float, after: Sample, now: float) -> None:
        capacity, drained = before.rate / after.delivery, self._has_drained(before, after)
        self._trial, self._medium, self._calm, self._failures = None, after.delivery, 0, 0
        if self.congested or drained or capacity < _CONGESTED * offered:
            self.congested, self.cap = True, max(_LEAST_RATE, _KEPT_SHARE * capacity)
            self._rest = _FIRST_REST
        else:
            self.cap = math.inf
            self._rest_until, self._rest = now + self._rest, min(_LONGEST_REST, 2 * self._rest)
