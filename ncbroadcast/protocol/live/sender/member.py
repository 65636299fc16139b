"""One receiver of a live stream, as the sender knows it."""

import math
from collections import deque
from typing import NamedTuple

from ncbroadcast.events import LivePeer
from ncbroadcast.protocol.live.sender.repair_count import LossModel
from ncbroadcast.protocol.machine import Address
from ncbroadcast.protocol.medians import median_low
from ncbroadcast.protocol.session.parties import Party
from ncbroadcast.wire.messages import Health, Tune, Welcome

_MEMORY = 1000  # packets over which loss is averaged
_FIRST_GUESS, _GUESS_WEIGHT = 0.2, 3  # a loss rate, worth so many packets
_SURPRISE = 4  # standard deviations: past this the loss has changed, and its history is forgotten
_CHANCE_CORRELATION = 0.07  # what independent losses can show over that many packets
_SAMPLE_SECONDS, _SAMPLE_PACKETS = 0.45, 40  # the least that says anything about the link
_RECORDS = 12
_FAILURES = 3  # samples in a row, which one outage does not spoil; just after a suspension, one is enough
_FIRST_SUSPENSION, _LONGEST_SUSPENSION = (
    4.0,
    120.0,
)  # before repairs are tried again on one that they did not help


class HealthRecord(NamedTuple):
    """One report of health, and when its parts happened."""

    health: Health
    sent: int  # datagrams that it could have heard
    sent_at: float  # of the beat that it echoes
    arrived: float
    round_trip: float


class LinkSample(NamedTuple):
    """How a receiver fared over half a second or more. What overflowed its socket has crossed the link."""

    delivery: float
    rate: float  # bytes a second that it heard
    missed: float  # share of the stream
    queue: float  # seconds that the round trip stayed above its least
    lag: float  # seconds that datagrams waited in its socket


class LiveMember(Party):
    """Estimates one receiver's loss and round trip from its reports, and keeps its standing."""

    def __init__(self, welcome: Welcome, tune: Tune, packet_size: int, address: Address, now: float) -> None:
        super().__init__(welcome.party, welcome.number, tune, address, now)
        self.welcome, self.packet_size = welcome, packet_size
        self.loss = LossModel(_FIRST_GUESS)
        self.round_trip = 0.0
        self.recent_round_trip = math.inf  # the least of the last few seconds
        self.quiet = False  # it has missed several reports
        self.lagging = False  # repairs would cost everyone, and not help it
        self._least_round_trip = math.inf
        self._heard = 0  # of its datagrams
        self._failures = 0  # samples in a row in which it missed much, and most did not
        self._suspension, self._suspended_until = 0.0, -math.inf  # of its repairs
        self._records: deque[HealthRecord] = deque(maxlen=_RECORDS)
        self._round_trips: deque[float] = deque(maxlen=5)
        self._sent = self._lost = self._runs = 0.0  # these decay
        self._total_sent = self._total_lost = 0

    @property
    def confirmed(self) -> bool:
        """Whether a report has proved that it hears us."""
        return bool(self._records)

    @property
    def read_lag(self) -> float:
        """How long datagrams wait in its socket."""
        return self._records[-1].health.lag

    @property
    def feedback_loss(self) -> float:
        return 1 - self._heard / self.sequence if self.sequence else 0.0

    def handle_feedback(self, sequence: int, now: float) -> None:
        self.handle_datagram(sequence)
        self.heard_at = now
        self._heard += 1

    def check_silence(self, allowed: float, now: float) -> None:
        self.quiet = now - self.heard_at > allowed + self.round_trip

    def count_sample(self, *, failed: bool, now: float) -> None:
        self._failures = self._failures + 1 if failed and now >= self._suspended_until else 0

    def update_lagging(self, least_delivery: float, now: float) -> None:
        on_probation = now < self._suspended_until + _FIRST_SUSPENSION
        if self._failures >= (1 if on_probation else _FAILURES):
            self._suspension = min(_LONGEST_SUSPENSION, max(_FIRST_SUSPENSION, 3 * self._suspension))
            self._failures, self._suspended_until = 0, now + self._suspension
        self.lagging = now < self._suspended_until or 1 - self.loss.rate < least_delivery

    def accept_longer_path(self) -> None:
        """Its recent delay has turned out to be the path's own, and no queue."""
        self._least_round_trip = self.recent_round_trip

    def handle_round_trip(self, seconds: float) -> None:
        self._round_trips.append(seconds)
        self.round_trip = median_low(self._round_trips)
        self._least_round_trip = min(self._least_round_trip, seconds)

    def handle_health(self, record: HealthRecord) -> None:
        if self._records and (sent := record.sent - self._records[-1].sent) > 0:
            new, old = record.health, self._records[-1].health
            lost = min(sent, max(0, sent - (new.heard - old.heard)))
            self._count(sent, lost, min(lost, max(0, new.gaps - old.gaps)))
        self._records.append(record)
        self.recent_round_trip = min(each.round_trip for each in self._records)

    def sample(self, since: float) -> LinkSample | None:
        """Covers what was sent from a time on. None if that is too little to tell."""
        records = [each for each in self._records if each.sent_at >= since]
        if not records:
            return None
        first, last = records[0], records[-1]
        seconds, sent = last.arrived - first.arrived, last.sent - first.sent
        if seconds < _SAMPLE_SECONDS or sent < _SAMPLE_PACKETS:
            return None
        old, new = first.health, last.health
        missed = max(0, new.missed - old.missed)
        heard = max(1, new.heard - old.heard)
        carried = max(heard, min(sent, heard + new.overflows - old.overflows))
        return LinkSample(
            delivery=min(sent, carried) / sent,
            rate=max(1, new.heard_bytes - old.heard_bytes) / heard * carried / seconds,
            missed=missed / max(1, missed + new.passed - old.passed),
            queue=min(each.round_trip for each in records) - self._least_round_trip,
            lag=max(each.health.lag for each in records),
        )

    def describe(self) -> LivePeer:
        health = self._records[-1].health
        return LivePeer(
            name=self.name,
            address=self.address[0],
            status="silent" if self.quiet else "lagging" if self.lagging else "receiving",
            datagrams=health.passed,
            missed=health.missed,
            loss_before=round(self._total_lost / max(1, self._total_sent), 4),
            loss_after=round(health.missed / max(1, health.missed + health.passed), 6),
            repaired=health.repaired,
            repair_delay=health.repair_delay,
            version=self.version,
        )

    def _count(self, sent: int, lost: int, runs: int) -> None:
        self._total_sent, self._total_lost = self._total_sent + sent, self._total_lost + lost
        rate, burstiness = self.loss
        variance = max(1.0, sent * rate * (1 - rate)) * burstiness
        surprising = (lost - sent * rate) ** 2 > _SURPRISE**2 * variance
        kept = 0.0 if surprising else math.exp(-sent / _MEMORY)
        self._sent, self._lost = kept * self._sent + sent, kept * self._lost + lost
        self._runs = kept * self._runs + runs
        rate = (self._lost + _FIRST_GUESS * _GUESS_WEIGHT) / (self._sent + _GUESS_WEIGHT)
        # In a Gilbert channel, the share of losses that start a run is (1 - rate) * (1 - correlation).
        correlation = 1 - (self._runs + 1) / (self._lost + 1) / (1 - rate)
        correlation = max(0.0, correlation - _CHANCE_CORRELATION * (1 - correlation))
        burstiness = (1 + correlation) / (1 - correlation)
        # Rounded, so that receivers that are alike share cached results.
        self.loss = LossModel(min(0.99, float(f"{rate:.2g}")), float(f"{burstiness:.2g}"))
