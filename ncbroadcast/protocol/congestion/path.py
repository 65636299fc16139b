"""What one receiver's reports say about the way to it: how much arrives, how late, and how much is lost."""

import math
from collections import deque
from typing import NamedTuple

from ncbroadcast.protocol.congestion import constants
from ncbroadcast.protocol.congestion.capacity import CapacityFilter, LossObservation
from ncbroadcast.protocol.congestion.constants import MIN_RATE, MIN_SAMPLE_SECONDS
from ncbroadcast.protocol.congestion.delay import RttEstimator
from ncbroadcast.protocol.congestion.loss import BIN_DATAGRAMS, LossEstimator, PacketCount
from ncbroadcast.protocol.congestion.pacer import Departure
from ncbroadcast.wire.messages import Report

_MIN_SAMPLE_BYTES = 12_000  # a rate over fewer packets mostly measures bursts
_MAX_SAMPLE_SECONDS = 1.0  # or a rate that has fallen far would take too long to recover
_MAX_COMPRESSION = 2.0  # delayed reports arrive bunched: delivery is at most this many times the send rate
_MIN_TARGET_BYTES, _MAX_TARGET_BYTES = 4_000, 32_000  # our share of a queue: at most about a TCP flow's
_NEGLIGIBLE_LOSS = 0.01  # less is no sign of a policer
_SIMILAR_RATES = 1.25  # bins whose rates are within this factor should lose alike
_STEADY_ROUNDS = 20  # a capacity is expected to last for this many, so a higher one is tried about as often
_BUCKET_BYTES, _BUCKET_SECONDS = 256_000, 1.0  # what a full token bucket may let through at any rate


class Checkpoint(NamedTuple):
    """One report's totals, and the departure of the newest datagram that it acknowledges."""

    datagrams: PacketCount
    overflows: int  # of the receiver's socket
    departure: Departure
    round_trip: float


class RateSample(NamedTuple):
    """What happened between two checkpoints."""

    send_rate: float
    delivery_rate: float  # at which it left the bottleneck, counting lost datagrams too
    datagrams: PacketCount
    overflows: int
    app_limited: bool  # whether the sender lacked data for much of it, so that its rates say little
    seconds: float
    control_share: float  # of its datagrams: those that held no data

    @classmethod
    def between(cls, first: Checkpoint, last: Checkpoint) -> "RateSample":
        size = last.departure.total_bytes - first.departure.total_bytes
        sending = max(last.departure.time - first.departure.time, constants.FINE_BURST_SECONDS)
        arriving = max(sending + last.round_trip - first.round_trip, sending / _MAX_COMPRESSION)
        app_limited = last.departure.app_limited - first.departure.app_limited > max(sending, arriving) / 4
        count = last.datagrams.plus(first.datagrams, -1)
        control = (last.departure.control - first.departure.control) / max(1, count.sent)
        overflows = last.overflows - first.overflows
        return cls(size / sending, size / arriving, count, overflows, app_limited, sending, min(control, 0.5))


class PathEstimate(NamedTuple):
    """What a path's latest reports mean for the rate."""

    path: "Path"
    sample: RateSample
    bandwidth: float  # the delivery rate, less the loss that our own rate seems to cause
    queue: float  # seconds of standing queue, beyond the pauses
    target: float  # the seconds of queue to aim for
    round: float  # seconds from a change of rate until its effect is measured

    @property
    def congested(self) -> bool:
        return self.queue > self.target / 2 or self.sample.overflows > 0

    @property
    def carried_rate(self) -> float:
        return min(self.bandwidth, self.sample.send_rate)

    def trace_fields(self) -> dict[str, object]:
        return {
            "path": self.path.name,
            "throughput": 8 * self.sample.send_rate,
            "bandwidth": 8 * self.bandwidth,
            "queue": self.queue,
            "min_rtt": self.path.delay.min_rtt,
            "loss": 1 - self.path.loss.recent.delivery,
        }


class Path:
    """Feeds one receiver's reports to the estimators of delay, loss and capacity. It decides nothing."""

    def __init__(self, name: str | None = None) -> None:
        self.name = name  # for the trace
        self.delay = RttEstimator()
        self.loss = LossEstimator()
        self.policer = CapacityFilter()
        self.sampled_at = -math.inf
        self.capacity = math.inf  # finite while it is congested
        self.deepest_queue = 0.0  # in bytes: the bottleneck has at least this much room
        self._checkpoints: deque[Checkpoint] = deque(maxlen=256)
        self._last_report: Report | None = None
        self._bin_start: Checkpoint | None = None
        self._last_bin: tuple[float, PacketCount] = 0.0, PacketCount()  # with its rate
        self._delivered_bytes = 0.0
        self._first_bin_at = math.inf
        self._feedback_delay = MIN_SAMPLE_SECONDS  # from sending a datagram until a report covers it

    @property
    def latest(self) -> Checkpoint:
        return self._checkpoints[-1]

    @property
    def round_trip(self) -> float:
        return self.latest.round_trip if self.sampled_at > -math.inf else 0.0

    @property
    def waited(self) -> float:
        """How far the latest round trip was above `min_rtt`."""
        return self.latest.round_trip - self.delay.min_rtt if self._checkpoints else 0.0

    def handle_report(self, report: Report, departure: Departure | None, arrived: float) -> bool:
        """Returns whether there is something new to `read`."""
        earlier = self._last_report
        if earlier and report.seen <= earlier.seen:
            return False
        self._last_report = report
        if earlier:
            sent = report.seen - earlier.seen
            self.loss.add(PacketCount(sent, max(0, min(sent, report.heard - earlier.heard))))
        if departure is None:
            return False
        round_trip = max(0.0, arrived - departure.time - report.held)
        if self._checkpoints:
            self._feedback_delay = max(0.9 * self._feedback_delay, arrived - self.latest.departure.time)
        self._checkpoints.append(Checkpoint(self.loss.total, report.overflows, departure, round_trip))
        host_delay = departure.accepted - departure.time
        if departure.backlog:
            draining = self._latest_sample(MIN_SAMPLE_SECONDS).delivery_rate
            host_delay += departure.backlog / max(min(departure.rate, draining), MIN_RATE)
        self.delay.add(departure, round_trip, host_delay)
        self.sampled_at = arrived
        self._close_bin()
        return len(self._checkpoints) > 1

    def _close_bin(self) -> None:
        """Loss is counted in bins. Once one is long enough, its loss is put down to us or to the medium."""
        first = self._bin_start = self._bin_start or self.latest
        last, delay = self.latest, self.delay
        sample = RateSample.between(first, last)
        count = sample.datagrams
        queues = [max(0.0, each.round_trip - delay.min_rtt - delay.pause) for each in (first, last)]
        # The bottleneck was busy except in our silences, and for longer if its queue grew.
        silence = last.departure.silent - first.departure.silent
        busy = sample.seconds - max(0.0, silence - queues[0]) + max(0.0, queues[1] - queues[0])
        if count.sent < BIN_DATAGRAMS or busy < max(MIN_SAMPLE_SECONDS, delay.pause):
            return
        rate = sample.send_rate * sample.seconds / busy
        earlier_rate, earlier = self._last_bin
        self._bin_start = last
        self._last_bin = rate, count
        self._delivered_bytes += rate * busy * count.delivery
        if self.loss.recent.delivery < 1 - _NEGLIGIBLE_LOSS or self.policer.low < math.inf:
            had_room = 2 * max(constants.SMALL_BUFFER_BYTES, max(queues) * rate) < self.deepest_queue
            control, burstiness = sample.control_share, self.loss.burstiness
            seen = LossObservation(rate, count.sent, count.delivery, control, burstiness, had_room)
            self._infer_capacity(seen, busy)
        similar = 1 / _SIMILAR_RATES < earlier_rate / rate < _SIMILAR_RATES
        if earlier.sent and (similar or self.policer.likely == math.inf):
            self.loss.compare(count, earlier)

    def _infer_capacity(self, seen: LossObservation, seconds: float) -> None:
        # Where evidence comes slowly, forgetting must too, or nothing would ever be known.
        evidence = seen.datagrams / seen.burstiness / constants.LOSS_MEMORY
        aging = min(seconds / (_STEADY_ROUNDS * self._feedback_delay), evidence)
        # The first bytes pass at any rate, so what they seemed to show is not trusted.
        self._first_bin_at = min(self._first_bin_at, self.sampled_at)
        early = self.sampled_at - self._first_bin_at < _BUCKET_SECONDS + self.delay.min_rtt
        afresh = early and self._delivered_bytes < _BUCKET_BYTES
        self.policer.observe(seen, -math.expm1(-aging), afresh=afresh)
        self.loss.add_congestive(seen.datagrams * (1 - seen.share_that_fits(self.policer.likely)))

    def queue_at(self, total_bytes: int, rate: float, now: float) -> float:
        """How long all that was sent needs to leave a bottleneck of that rate."""
        if not self._checkpoints:
            return 0.0
        departure = self.latest.departure
        return max(0.0, departure.time + self.waited + (total_bytes - departure.total_bytes) / rate - now)

    def _latest_sample(self, seconds: float) -> RateSample:
        """Over at least so long, or as near to that as the checkpoints go back."""
        last = first = self.latest
        for first in reversed(self._checkpoints):
            lasts = last.departure.time - first.departure.time + max(0.0, last.round_trip - first.round_trip)
            size = last.departure.total_bytes - first.departure.total_bytes
            if lasts >= seconds and size >= _MIN_SAMPLE_BYTES:
                break
        return RateSample.between(first, last)

    def read(self, pause: float, rate: float, min_rate: float, *, shallow: bool) -> PathEstimate:
        """Rates are taken over two pauses, and delay is the least over one (CoDel's test)."""
        seconds = max(MIN_SAMPLE_SECONDS, 2 * pause, self.delay.min_rtt / 4)
        sample = self._latest_sample(seconds)
        if sample.overflows > 0:  # slow to what the receiver read, but by no more than half
            fitting = max(0.5, 1 - sample.overflows / max(1, sample.datagrams.sent))
        else:
            fitting = min(1.0, self.policer.likely / sample.delivery_rate)
        bandwidth = max(sample.delivery_rate * fitting, min_rate)

        excess = self.delay.least_excess(max(MIN_SAMPLE_SECONDS, pause))
        queue = max(0.0, excess - pause)
        self.deepest_queue = max(self.deepest_queue, queue * sample.delivery_rate * sample.datagrams.delivery)
        # A full queue drops packets and grows no longer, so the target stays well inside it.
        target_bytes = min(_MAX_TARGET_BYTES, max(_MIN_TARGET_BYTES, self.deepest_queue / 2))
        noise = constants.FINE_BURST_SECONDS if shallow else constants.NOISE_SECONDS
        draining = max(bandwidth, rate) if sample.app_limited else bandwidth
        target = max(2 * noise, target_bytes / draining)

        measuring = min(_MAX_SAMPLE_SECONDS, max(seconds, _MAX_TARGET_BYTES / max(draining, rate / 2)))
        round_seconds = self.delay.min_rtt + excess + measuring
        estimate = PathEstimate(self, sample, bandwidth, queue, target, round_seconds)
        if estimate.congested or not sample.app_limited:
            self.capacity = bandwidth if estimate.congested or fitting < 1 else math.inf
        return estimate
