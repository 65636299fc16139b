"""What one receiver's reports say about the way to it: loss, queueing, and the rate it can take."""

import math
from typing import NamedTuple

from ncbroadcast.protocol.congestion.pacer import Departure
from ncbroadcast.wire.messages import Report

_QUEUE_BYTES = 32_000  # our share of a bottleneck's queue: about what a TCP flow keeps there
_LEAST_QUEUE_SECONDS = 0.003  # anything shorter is lost in scheduling noise
_HOME_SECONDS = 0.06  # a longer wait in the sender's own host delays feedback, and counts after all
_CALM_QUEUE_SECONDS = 0.001  # loss under a queue this short is put down to the medium
_STANDING_SECONDS = 0.008  # in the sender's own host: more than the burst just sent
_SETTLING_SECONDS = 0.1  # a queue is steered to its target over this, or longer on a slow or long path
_BASE_MEMORY_SECONDS = 60.0  # the least round trip is forgotten, in case the route changed
_SHORTEST_SPAN = 0.006  # rates over shorter spans mostly measure bursts
_LOSS_MEMORY = 600  # datagrams
_CLEAN_LOSS = 0.02  # on a cleaner path TCP can thrive, so loss at a queue counts as it does for TCP
_CONGESTION_LOSS = 0.08  # backing off keeps loss below this, so more that lasts has another cause
_LOSS_BACKOFF = 0.75  # near what CUBIC does
_LONG_QUEUE = 4  # times the target: the link was surely busy throughout, so its rate is what arrived
_DRAINING_SHARE = 0.7  # of what arrives: enough to drain a queue, so late news need not cut again and again
_RELAXING = 0.1  # a second: how fast an old estimate of capacity is doubted
_DEEPEST_CUT = 0.2  # on the evidence of one sample
_SIGNIFICANT = 3.0  # standard deviations


class Mark(NamedTuple):
    """One end of a sample."""

    report: Report
    departure: Departure
    round_trip: float


class Share:
    """A ratio of counts that forgets old ones."""

    def __init__(self, memory: float, initial: float) -> None:
        self.value, self.weight, self._memory = initial, 0.0, memory

    def add(self, part: int, whole: int) -> None:
        kept = self.weight * math.exp(-whole / self._memory)
        self.weight = kept + whole
        self.value = (self.value * kept + part) / self.weight


class Path:
    """The way to one receiver. Two of its reports, and when their packets left, make one sample.

    A sample sets `limit` if it shows congestion, and `headroom` either way.
    """

    def __init__(self) -> None:
        self.sent = self.heard = 0  # datagrams since the first report
        self.delivery = Share(_LOSS_MEMORY, 1.0)
        self.usual_delivery: float | None = None  # as the medium alone allows, once that is known
        self.explained_until = 0  # until `sent` passes this, `delivery` still shows loss to congestion
        self.queue = 0.0  # seconds
        self.sampled_at = -math.inf
        self.absorbed = 0.0  # bytes a second that last crossed the path, lost or not
        self.headroom = 0.0  # the share by which the rate may grow before the queue is on target
        self.settling = _SETTLING_SECONDS
        self.limit: float | None = None  # the rate that the last sample demands, if it shows congestion
        self.capacity = math.inf  # a longer-lived estimate, once there has been congestion
        self._calm_loss = Share(4 * _LOSS_MEMORY, 0.0)
        self._bases = [math.inf, math.inf]
        self._bases_rotate_at = -math.inf
        self._last_queue = 0.0
        self._calm = True  # no queue anywhere, the sender's own included
        self._queued_at_home = False
        self._counted: Report | None = None
        self._mark: Mark | None = None

    @property
    def loss(self) -> float:
        return 1 - self.heard / self.sent if self.sent else 0.0

    @property
    def base(self) -> float:
        """The least round trip of late."""
        return min(self._bases)

    @property
    def random_loss(self) -> float:
        """What the next packets can be expected to suffer, erring low."""
        return min(self.loss, 1 - self.delivery.value) if self.sent >= _LOSS_MEMORY else 0.0

    def handle_report(self, report: Report, departure: Departure | None, arrived: float) -> bool:
        """Whether the report made a new sample."""
        earlier, self._counted = self._counted, report
        if earlier and report.seen <= earlier.seen:
            self._counted = earlier
            return False
        if earlier:
            sent, heard = _counts(earlier, report)
            self.sent, self.heard = self.sent + sent, self.heard + heard
            self.delivery.add(heard, sent)
        if departure is None:
            return False
        round_trip = max(0.0, arrived - departure.time - report.held)
        self._time_queue(round_trip, departure, arrived)
        if self._mark and departure.time - self._mark.departure.time < _SHORTEST_SPAN:
            return False
        mark, self._mark = self._mark, Mark(report, departure, round_trip)
        if mark is None:
            return False
        self._sample(mark, self._mark)
        self.sampled_at = arrived
        return True

    def _time_queue(self, round_trip: float, departure: Departure, now: float) -> None:
        if now >= self._bases_rotate_at:
            self._bases, self._bases_rotate_at = [self._bases[1], math.inf], now + _BASE_MEMORY_SECONDS
        if self.base - round_trip > _LEAST_QUEUE_SECONDS and self.base < math.inf:
            self._calm_loss = Share(
                4 * _LOSS_MEMORY, 0.0
            )  # what passed for calm was someone's standing queue
        self._bases[1] = min(self._bases[1], round_trip)
        # Time in the sender's own host is no congestion: there, a full socket holds the sender back.
        at_home = departure.accepted - departure.time + departure.backlog / (self.absorbed or departure.rate)
        queue = max(0.0, round_trip - min(at_home, _HOME_SECONDS) - self.base)
        self._queued_at_home = at_home > max(_HOME_SECONDS, 0.75 * round_trip)
        # Yet a queue discipline there may drop to ask for less, as CoDel does once a queue has stood a while.
        standing = departure.backlog / departure.rate > _STANDING_SECONDS and self.sent > _LOSS_MEMORY
        self._calm = queue < _CALM_QUEUE_SECONDS and not standing
        # One slow answer is a busy host; two in a row are a queue.
        self.queue, self._last_queue = min(queue, self._last_queue), queue

    def _sample(self, earlier: Mark, later: Mark) -> None:
        rate, size = later.departure.rate, later.departure.total_bytes - earlier.departure.total_bytes
        sending = later.departure.time - earlier.departure.time
        arriving = max(sending / 2, sending + later.round_trip - earlier.round_trip)
        self.absorbed = size / max(sending, arriving)

        target = max(_LEAST_QUEUE_SECONDS, _QUEUE_BYTES / rate)
        self.settling = _SETTLING_SECONDS + 2 * self.base + 4 * target
        self.headroom = (target - self.queue) / self.settling

        sent, heard = _counts(earlier.report, later.report)
        overflows = min(later.report.overflows - earlier.report.overflows, sent - heard)
        expected = sent * self._calm_loss.value
        excess = sent - heard - expected > _SIGNIFICANT * math.sqrt(expected)
        limits = []
        if self.headroom < 0:
            # A queue that grows stretches the spacing of packets, and one that is full drops them.
            dropping = excess and not self._queued_at_home
            through = max(_DEEPEST_CUT, heard / (sent - expected)) if dropping else 1.0
            steered, served = rate * min(sending / arriving, 1.1) * (1 + self.headroom), size / arriving
            if self.queue > _LONG_QUEUE * target:
                steered = min(steered, served)
            limits.append(max(_DRAINING_SHARE * served, steered) * through)
        if overflows > 0:
            limits.append(rate * max(_DRAINING_SHARE, 0.9 * (1 - overflows / sent)))
        elif self._calm:
            self._calm_loss.add(sent - heard, sent)
        elif excess and self._calm_loss.value < _CLEAN_LOSS and self.random_loss < _CONGESTION_LOSS:
            limits.append(rate * _LOSS_BACKOFF)

        self.limit = min(limits, default=None)
        if overflows > 0 or (limits and excess):
            self.explained_until = self.sent + 2 * _LOSS_MEMORY
        self.capacity = self.limit or max(self.capacity * (1 + _RELAXING * min(sending, 1)), self.absorbed)


def _counts(earlier: Report, later: Report) -> tuple[int, int]:
    sent = later.seen - earlier.seen
    return sent, max(0, min(sent, later.heard - earlier.heard))
