"""What one receiver's reports say about the way to it: how much arrives, how late, and how much is lost."""

import math
from collections import deque
from typing import NamedTuple

from ncbroadcast.protocol.congestion import constants
from ncbroadcast.protocol.congestion.bottleneck import Bottleneck, Observation
from ncbroadcast.protocol.congestion.delay import Delay
from ncbroadcast.protocol.congestion.loss import Count, Loss
from ncbroadcast.protocol.congestion.pacer import Departure
from ncbroadcast.wire.messages import Report


class Mark(NamedTuple):
    """One report's counts, and when the newest datagram that it tells of left."""

    tally: Count
    overflows: int
    departure: Departure
    round_trip: float


class Span(NamedTuple):
    """What happened between two marks."""

    sending: float  # the rate at which it left
    crossing: float  # the rate at which it came out, lost datagrams included
    tally: Count
    overflows: int
    idle: bool  # whether the sender lacked work for much of it, so that its rates say little
    seconds: float
    small: float  # the share of its datagrams that held no data

    @classmethod
    def between(cls, first: Mark, last: Mark) -> "Span":
        size = last.departure.total_bytes - first.departure.total_bytes
        sending = max(last.departure.time - first.departure.time, constants.FINE_BURST_SECONDS)
        # Reports that were held up arrive close together, which must not pass for any capacity.
        crossing = max(sending + last.round_trip - first.round_trip, sending / constants.MOST_GAIN)
        idle = last.departure.idle - first.departure.idle > max(sending, crossing) / 4
        count = last.tally.plus(first.tally, -1)
        small = (last.departure.small - first.departure.small) / max(1, count.sent)
        overflows = last.overflows - first.overflows
        return cls(size / sending, size / crossing, count, overflows, idle, sending, min(small, 1 / 2))


class Reading(NamedTuple):
    """What a path's latest reports mean for the rate."""

    path: "Path"
    span: Span
    through: float  # the rate that crosses it, less the loss that seems to be ours
    queue: float  # seconds that stand, beyond the pauses
    target: float  # seconds that should
    round: float  # seconds from a change of rate until its effect is measured

    @property
    def congested(self) -> bool:
        return self.queue > self.target / 2 or self.span.overflows > 0


class Path:
    """Measures, and decides nothing. Each report whose departure is remembered makes a mark."""

    def __init__(self) -> None:
        self.delay, self.loss, self.bottleneck = Delay(), Loss(), Bottleneck()
        self.sampled_at = -math.inf
        self.capacity = math.inf  # finite while it is congested
        self.deepest_queue = 0.0  # in bytes: the bottleneck has at least this much room
        self._marks: deque[Mark] = deque(maxlen=256)
        self._counted: Report | None = None
        self._bin_start: Mark | None = None
        self._last_bin: tuple[float, Count] = 0.0, Count()  # with its rate
        self._delivered, self._first_bin_at = 0.0, math.inf  # bytes
        self._lag = constants.SHORTEST_SPAN  # from sending until the news of it

    @property
    def latest(self) -> Mark:
        return self._marks[-1]

    @property
    def waited(self) -> float:
        """How much longer than the least the latest round trip was."""
        return self.latest.round_trip - self.delay.base if self._marks else 0.0

    def handle_report(self, report: Report, departure: Departure | None, arrived: float) -> bool:
        """Whether there is something new to `read`."""
        earlier = self._counted
        if earlier and report.seen <= earlier.seen:
            return False
        self._counted = report
        if earlier:
            sent = report.seen - earlier.seen
            self.loss.add(Count(sent, max(0, min(sent, report.heard - earlier.heard))))
        if departure is None:
            return False
        round_trip = max(0.0, arrived - departure.time - report.held)
        if self._marks:
            self._lag = max(0.9 * self._lag, arrived - self.latest.departure.time)
        self._marks.append(Mark(self.loss.total, report.overflows, departure, round_trip))
        at_home = departure.accepted - departure.time
        if departure.backlog:
            draining = self.span(constants.SHORTEST_SPAN).crossing
            at_home += departure.backlog / max(min(departure.rate, draining), constants.LEAST_RATE)
        self.delay.add(departure, round_trip, at_home)
        self.sampled_at = arrived
        self._close_bin()
        return len(self._marks) > 1

    def _close_bin(self) -> None:
        """Once enough has been sent since the last bin, its loss is put down to us or to the medium."""
        first, last = self._bin_start or self.latest, self.latest
        self._bin_start, span = first, Span.between(first, last)
        queues = [max(0.0, mark.round_trip - self.delay.base - self.delay.pause) for mark in (first, last)]
        gaps = last.departure.silent - first.departure.silent
        working = (
            span.seconds - max(0.0, gaps - queues[0]) + max(0.0, queues[1] - queues[0])
        )  # the bottleneck
        if span.tally.sent < constants.BIN_DATAGRAMS or working < max(
            constants.SHORTEST_SPAN, self.delay.pause
        ):
            return
        rate = span.sending * span.seconds / working
        earlier_rate, earlier = self._last_bin
        self._bin_start, self._last_bin = last, (rate, span.tally)
        self._delivered += rate * working * span.tally.delivery
        if self.loss.recent.delivery < 1 - constants.PRECISION / 4 or self.bottleneck.low < math.inf:
            had_room = 2 * max(constants.LEAST_BYTES, max(queues) * rate) < self.deepest_queue
            count, burstiness = span.tally, self.loss.burstiness
            self._infer(
                Observation(rate, count.sent, count.delivery, span.small, burstiness, had_room), working
            )
        like_rates = 1 / constants.GROWTH < earlier_rate / rate < constants.GROWTH
        if earlier.sent and (like_rates or self.bottleneck.likely == math.inf):
            self.loss.compare(span.tally, earlier)

    def _infer(self, seen: Observation, seconds: float) -> None:
        # Where evidence comes slowly, forgetting must too, or nothing would ever be known.
        aging = min(
            seconds / (constants.STEADY_ROUNDS * self._lag),
            seen.datagrams / seen.burstiness / constants.LOSS_MEMORY,
        )
        # An empty queue or a full token bucket lets the first bytes through at any rate.
        self._first_bin_at = min(self._first_bin_at, self.sampled_at)
        early = self.sampled_at - self._first_bin_at < constants.LONGEST_MEASURE + self.delay.base
        afresh = early and self._delivered < constants.INITIAL_FLIGHT
        self.bottleneck.observe(seen, -math.expm1(-aging), afresh=afresh)
        self.loss.ours += seen.datagrams * (1 - seen.share_that_fits(self.bottleneck.likely))

    def queue_at(self, total_bytes: int, rate: float, now: float) -> float:
        """How long all that was sent needs to leave a bottleneck of that rate."""
        if not self._marks:
            return 0.0
        departure = self.latest.departure
        return max(0.0, departure.time + self.waited + (total_bytes - departure.total_bytes) / rate - now)

    def span(self, seconds: float, datagrams: float = 0) -> Span:
        """The latest that is so long, or as near to it as there are marks."""
        last = first = self._marks[-1]
        for first in reversed(self._marks):
            lasts = last.departure.time - first.departure.time + max(0.0, last.round_trip - first.round_trip)
            size = last.departure.total_bytes - first.departure.total_bytes
            if (
                lasts >= seconds
                and size >= constants.LEAST_BYTES
                and last.tally.sent - first.tally.sent >= datagrams
            ):
                break
        return Span.between(first, last)

    def read(self, pause: float, rate: float, *, shallow: bool) -> Reading:
        """Rates are taken over two pauses, and delay is the least over one (CoDel's test)."""
        seconds = max(constants.SHORTEST_SPAN, 2 * pause, self.delay.base / 4)
        span = self.span(seconds)
        if span.overflows > 0:
            fitting = max(1 / constants.MOST_GAIN, 1 - span.overflows / max(1, span.tally.sent))
        else:
            fitting = min(1.0, self.bottleneck.likely / span.crossing)
        through = max(span.crossing * fitting, constants.LEAST_RATE)

        least = self.delay.least(max(constants.SHORTEST_SPAN, pause))
        queue = max(0.0, least - pause)
        self.deepest_queue = max(self.deepest_queue, queue * span.crossing * span.tally.delivery)
        # A full queue drops packets and grows no longer, so the target stays well inside it.
        target_bytes = min(constants.QUEUE_BYTES, max(constants.LEAST_BYTES / 3, self.deepest_queue / 2))
        noise = constants.FINE_BURST_SECONDS if shallow else constants.NOISE_SECONDS
        draining = max(through, rate) if span.idle else through
        target = max(2 * noise, target_bytes / draining)

        measuring = max(seconds, constants.QUEUE_BYTES / max(draining, rate / constants.MOST_GAIN))
        measuring = min(
            measuring, constants.LONGEST_MEASURE
        )  # or a rate that has fallen far would stay there
        reading = Reading(self, span, through, queue, target, self.delay.base + least + measuring)
        if reading.congested or not span.idle:
            self.capacity = through if reading.congested or fitting < 1 else math.inf
        return reading
