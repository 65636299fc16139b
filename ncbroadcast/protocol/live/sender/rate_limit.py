"""Keeps a live stream from flooding a link that cannot carry it, or cannot take its repairs in bursts."""

import math

from ncbroadcast.protocol.live.sender.member import LinkSample, LiveMember
from ncbroadcast.protocol.live.sender.members import FAILING
from ncbroadcast.protocol.machine import Trace
from ncbroadcast.protocol.medians import median_high, median_low

_TRIAL_SHARE = 0.8  # of what arrived: surely below the capacity, so that a queue drains too
_CONGESTED = 0.9  # a capacity below this share of what was offered is congestion, and not chance
_RUNAWAY_DELIVERY = 0.3  # with less, our repairs may be causing the loss that they repair
_KEPT_SHARE = 0.9  # of the capacity found: as far below it as the cap will next grow above
_GROWTH_STEP = 0.005  # growth quickens by this for each sample, so that a recovered link is soon found
_FIRST_GROWTH = 0.1  # bursts overflow a link that is far from full, so the first capacity may be far too low
_BUSY_LAG = 0.03  # of the budget: a host that leaves datagrams unread for longer is short of CPU
_LEAST_BUSY_LAG = 0.002  # seconds
_MIN_CAP = 8_000  # bytes a second
_FIRST_REST, _LONGEST_REST = 5.0, 300.0  # after a trial that found no congestion


class LiveRateLimit:
    """Caps a stream's rate, but only once most receivers miss datagrams or lose most packets.

    Loss alone cannot say whether more repair would help or harm. So a trial sends less than was arriving:
    the loss that remains is the medium's, and what was arriving before, allowing for that, is the capacity.
    The cap, which also spaces out repairs, stays while nothing is missed. Otherwise it grows until there
    is more loss than the medium's, and is lifted once it is well above the capacity and the stream.
    """

    def __init__(self, latency: float, now: float, trace: Trace | None) -> None:
        self.cap = math.inf  # bytes a second
        self.overloaded = False  # whether the stream does not fit the capacity
        self._latency, self._trace = latency, trace
        self._since, self._offered_since = now, 0
        self._trial: tuple[LinkSample, float] | None = None  # what led to it, and the rate then offered
        self._capacity: float | None = None
        self._medium_delivery = 1.0  # the share that arrives with no congestion
        self._growth = 0.0  # of the cap, at the last sample with misses
        self._queue = 0.0  # in the last sample
        self._failures = 0  # samples in a row that looked congested
        self._rest, self._rest_until = _FIRST_REST, now

    def update(self, members: list[LiveMember], offered_bytes: int, own_lag: float, now: float) -> None:
        """`offered_bytes` is all that has been sent so far, or that the socket did not take in time.

        `own_lag` is how long datagrams wait in this host's socket.
        """
        samples = [sample for member in members if (sample := member.sample(self._since))]
        if not members:
            self._lift()
        if not samples or 2 * len(samples) < len(members):
            return
        delivery, rate, *troubles = zip(*samples, strict=True)
        typical = LinkSample(median_high(delivery), median_high(rate), *map(median_low, troubles))
        busy = max(typical.lag, own_lag) > max(_LEAST_BUSY_LAG, _BUSY_LAG * self._latency)
        offered = (offered_bytes - self._offered_since) / (now - self._since)
        self._since, self._offered_since = now, offered_bytes
        if self._trial:
            if not self._has_drained(self._trial[0], typical):  # the delay that remains is the path's own
                for member in members:
                    member.accept_longer_path()
            self._end_trial(*self._trial, typical, now)
        elif self._capacity:
            self._steer(self._capacity, typical, offered)
        elif self._is_suspect(typical, offered, now, busy=busy):
            self._begin_trial(typical, offered)
        if self._trace:
            phase = "trial" if self._trial else "capped" if self._capacity else "uncapped"
            rates = {"rate": 8 * offered, "ceiling": 8 * self.cap, "bandwidth": 8 * typical.rate}
            signs = {"queue": typical.queue, "loss": 1 - typical.delivery, "missed": typical.missed}
            self._trace(now, {"phase": phase, **rates, **signs})

    def _is_suspect(self, sample: LinkSample, offered: float, now: float, *, busy: bool) -> bool:
        """`busy` hosts explain misses, to which a cap would only add."""
        explained = busy and sample.queue < self._latency / 2
        failing = sample.missed > FAILING and sample.rate < _CONGESTED * offered and not explained
        # A delay that has risen once and stays is a longer path. An overloaded queue goes on growing.
        growing = sample.queue > max(self._latency, self._queue)
        self._queue = sample.queue
        suspect = failing or growing or sample.delivery < _RUNAWAY_DELIVERY
        self._failures = self._failures + 1 if suspect else 0
        return self._failures >= 2 and now >= self._rest_until  # once may have been a stall

    def _steer(self, capacity: float, sample: LinkSample, offered: float) -> None:
        losing = sample.delivery < _CONGESTED * self._medium_delivery and offered > _TRIAL_SHARE * self.cap
        congested = losing or sample.queue > self._latency / 2
        self._failures = self._failures + 1 if congested else 0
        self.overloaded = sample.missed > FAILING and (congested or self.overloaded)
        if self._failures > 1:  # backing off did not help, so the medium may have changed
            self._begin_trial(sample, offered)
        elif congested:
            self._keep_below(min(self.cap, sample.rate / self._medium_delivery), 0.0)
        elif sample.missed:
            if not self._growth:  # just after backing off, the loss is surely the medium's
                self._medium_delivery = (self._medium_delivery + sample.delivery) / 2
            self._growth += _GROWTH_STEP
            self.cap *= 1 + self._growth
        elif self.cap > 2 * max(offered, capacity):
            self._lift()

    def _begin_trial(self, sample: LinkSample, offered: float) -> None:
        self._trial = sample, offered
        self.cap = max(_MIN_CAP, _TRIAL_SHARE * sample.rate)

    def _has_drained(self, before: LinkSample, after: LinkSample) -> bool:
        return after.queue < before.queue - self._latency / 4

    def _end_trial(self, before: LinkSample, offered: float, after: LinkSample, now: float) -> None:
        capacity = before.rate / after.delivery
        self._medium_delivery = after.delivery
        self._trial = None
        self._failures = 0
        if self._capacity or self._has_drained(before, after) or capacity < _CONGESTED * offered:
            self._keep_below(capacity, 0.0 if self._capacity else _FIRST_GROWTH)
            self._rest = _FIRST_REST
        else:
            self._lift()
            self._rest_until = now + self._rest
            self._rest = min(_LONGEST_REST, 2 * self._rest)

    def _keep_below(self, capacity: float, growth: float) -> None:
        self._capacity, self._growth = capacity, growth
        self.cap = max(_MIN_CAP, _KEPT_SHARE * capacity)

    def _lift(self) -> None:
        self.cap = math.inf
        self.overloaded = False
        self._capacity = self._trial = None
