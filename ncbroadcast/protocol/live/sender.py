"""The state machine that sends a live stream."""

import math
from collections import deque
from collections.abc import Callable
from statistics import median_low

from ncbroadcast import limits
from ncbroadcast.errors import Status
from ncbroadcast.events import LiveStats, Started
from ncbroadcast.protocol.congestion.pacer import FRAMING_BYTES
from ncbroadcast.protocol.live.audience import FAILING, Audience
from ncbroadcast.protocol.live.governor import Governor
from ncbroadcast.protocol.live.listener import Listener, Reading
from ncbroadcast.protocol.live.outflow import Outflow
from ncbroadcast.protocol.live.timing import Timing
from ncbroadcast.protocol.machine import Address, Machine, Transmit
from ncbroadcast.protocol.settings import LiveSettings
from ncbroadcast.protocol.timers import FAREWELLS, STATS_INTERVAL, Backoff, Speedometer
from ncbroadcast.wire import header, pieces
from ncbroadcast.wire.datagrams import Packet, Writer, overhead
from ncbroadcast.wire.messages import (
    ID_BYTES,
    Beat,
    Close,
    Control,
    Health,
    Hello,
    Needs,
    Roster,
    Tune,
    Welcome,
)

_EAGER_INTERVAL, _BEAT_INTERVAL = 0.005, 0.1  # at the start, and later: a newcomer waits for one
_REVIEW_INTERVAL = 0.1
_CONTROL_BACKLOG = 256  # requests are ignored while this many answers wait for the socket
_NOTICE_INTERVAL = 30.0


class LiveSender(Machine):
    """Sends what is published to whoever is listening. It waits for nobody, and never goes back.

    After `finish` it repairs what it can, and closes. Whatever ends it, its last event is a `LiveStats`.
    """

    def __init__(self, settings: LiveSettings, entropy: Callable[[int], bytes], now: float) -> None:
        super().__init__(settings.key)
        self.transfer = entropy(ID_BYTES)
        self._host = ""
        self._settings = settings
        self._timing = Timing(settings.latency, hedged=settings.scheme is None)
        self._audience = Audience(self._timing, entropy(32), self.outbox)
        self._outflow = Outflow(settings, self._audience, self._timing, now)
        self._governor = Governor(settings.latency, now)
        self._writer = Writer(self.transfer, header.SENDER, settings.key)
        self._outgoing: deque[tuple[Control, Address | None]] = deque()  # None: for everyone
        self._beats = Backoff(_EAGER_INTERVAL, _BEAT_INTERVAL)
        self._beats.restart(now)
        self._marks = deque([(-math.inf, self._mark)])  # how far the stream had come at each recent beat
        self._answers = 0  # datagrams to one address, which the others must not count as lost
        self._wire_bytes, self._speed = 0, Speedometer()
        self._started_at = self._review_at = self._notice_at = now
        self._stats_at, self._counted = now + STATS_INTERVAL, (0, 0)
        self._finishing = self._closed = False
        self.outbox.events.append(Started(self.transfer.hex(), settings.name, settings.title, None))
        self._review(now)

    @property
    def finished(self) -> bool:
        return self._closed and not self._outgoing

    @property
    def listeners(self) -> int:
        return len(self._audience.responsive)

    def move_to(self, host: str) -> None:
        """Multicast now comes from this address."""
        self._host = host

    def publish(self, datagram: bytes, came_at: float, now: float) -> None:
        if not self._finishing:
            self._outflow.add(datagram, came_at, now)

    def finish(self) -> None:
        self._finishing = True
        self._outflow.close_block()

    def interrupt(self, now: float) -> None:
        if not self._closed:
            self._closed = self._finishing = True
            self._marks = deque([(-math.inf, self._mark)])  # so that what is still lacking counts as missed
            self._outgoing += [(self._beat(now), None), (Close("done"), None)] * FAREWELLS
            self._report(now)

    def deadline(self) -> float:
        return min(self._outflow.deadline(), self._beats.due, self._review_at)

    def advance(self, now: float) -> None:
        if self._closed:
            return
        if now >= self._review_at:
            self._review(now)
        elif self._audience.stale:
            self._audience.regroup()
        self._outflow.advance(now)
        if self._beats.fires(now) and len(self._outgoing) < _CONTROL_BACKLOG:
            self._marks.append((now, self._mark))
            while self._marks[1][0] < now - self._settings.latency:
                self._marks.popleft()
            self._outgoing.append((self._beat(now), None))
        if self._finishing and self._outflow.idle:
            self.interrupt(now)

    def poll_transmit(self, now: float) -> Transmit | None:
        destinations = self._audience.destinations
        if self._outgoing:
            message, address = self._outgoing.popleft()
            datagrams = self._writer.write(message)
            if address:
                destinations, self._answers = (address,), self._answers + 1
        elif self._closed:
            return None
        else:
            datagrams = [each for message in self._outflow.poll(now) for each in self._writer.write(message)]
        size = sum(map(len, datagrams)) + FRAMING_BYTES * len(datagrams)
        self._governor.offered += size
        self._wire_bytes += size * len(destinations)
        return Transmit(datagrams, destinations) if datagrams else None

    @property
    def _mark(self) -> tuple[int, int]:
        return self._outflow.next_piece % pieces.WRAP, self._outflow.datagrams

    @property
    def _airtime(self) -> float:
        return self._wire_bytes / self._outflow.bytes if self._outflow.bytes else 0.0

    def _beat(self, now: float) -> Beat:
        interval = self._audience.health_interval
        return Beat(pieces.stamp_of(now), self._marks[0][1], round(1000 * self._airtime), interval)

    def _handle_packets(
        self, packets: list[Packet], datagrams: list[bytes], source: Address, arrived: float, now: float
    ) -> None:
        for transfer, party, sequence, message, *_ in () if self._closed else packets:
            listener = self._audience.by_party.get(party)
            if isinstance(message, Hello):
                self._queue(
                    self._beat(now)._replace(
                        cookie=self._audience.cookies.for_address(source), host=self._host
                    ),
                    source,
                )
            elif transfer != self.transfer or not isinstance(message, Tune | Health | Needs):
                self.outbox.dropped["not-ours"] += 1
            elif isinstance(message, Health) and message.seen > self._writer.sequence:
                self.outbox.dropped["impossible"] += 1
            elif listener and sequence <= listener.sequence:
                self.outbox.dropped["repeated"] += 1
            elif listener := listener or self._admit(party, message, source, now):
                listener.sequence, listener.heard, listener.heard_at = sequence, listener.heard + 1, now
                self._handle_feedback(listener, message, source, arrived, now)

    def _queue(self, message: Control, address: Address | None = None) -> None:
        if len(self._outgoing) < _CONTROL_BACKLOG:  # or else it will ask again
            self._outgoing.append((message, address))

    def _admit(self, party: bytes, message: Control, source: Address, now: float) -> Listener | None:
        settings, numbers = self._settings, self._audience.numbers
        if not isinstance(message, Tune):  # it was forgotten during a silence, and must join again
            self._queue(Roster(dismissed=((party, Status.TIMEOUT),)))
        elif numbers.exhausted:
            self.outbox.dropped["crowded"] += 1
        else:
            self._outflow.close_block()  # it has not heard the start of this one
            welcome = Welcome(
                party, numbers.take(), settings.latency, self._mark, 0, settings.name, settings.title
            )
            headers = overhead(limits.MAX_LIVE_PACKETS, sealed=settings.key is not None)
            self._audience.add(Listener(welcome, message.name, message.largest - headers, source, now))
        return self._audience.by_party.get(party)

    def _handle_feedback(
        self, listener: Listener, message: Tune | Health | Needs, source: Address, arrived: float, now: float
    ) -> None:
        if not isinstance(message, Needs):
            self._audience.locate(listener, message.cookie, source)
        if isinstance(message, Tune):
            self._queue(listener.welcome._replace(stamp=pieces.stamp_of(now)))
            return
        waited = pieces.difference(pieces.stamp_of(arrived), message.stamp) / 1e6
        round_trip = max(0.0, waited - (message.held if isinstance(message, Health) else 0.0))
        listener.handle_round_trip(round_trip)
        if not listener.lagging:
            self._timing.jitters.add(max(0.0, round_trip - listener.recent_round_trip), now)
        if isinstance(message, Health):
            sent, joined = message.seen - self._answers, not listener.confirmed
            listener.handle_reading(Reading(message, sent, arrived - waited, arrived, round_trip))
            if not listener.lagging:
                self._timing.waits.add(message.longest_wait, now)
            if joined:
                self._audience.announce(listener, "joined")
            if message.leaving:
                self._audience.remove(listener, "left", "it was stopped")
        else:
            self._timing.responses.add(round_trip + now - arrived, now)
            if block := self._outflow.blocks.get(message.block):
                block.handle_needs(listener, message)

    def _review(self, now: float) -> None:
        self._review_at = now + _REVIEW_INTERVAL
        audience, governor, outflow = self._audience, self._governor, self._outflow
        audience.review(now)
        governor.offered, outflow.expired_bytes = governor.offered + outflow.expired_bytes, 0
        if not self._settings.fixed_rate:
            governor.update([each for each in audience.responsive if not each.lagging], now)
        outflow.rate = min(governor.cap, (self._settings.rate or math.inf) / 8 / len(audience.destinations))
        longest = max((each.round_trip for each in audience.asked), default=None)
        lag = median_low([each.lag for each in audience.responsive] or [0.0])
        self._timing.update(longest, lag, now, capped=outflow.rate < math.inf)
        if governor.cap < math.inf:  # what it sheds may be only a trial, so it says so itself
            self._counted = outflow.datagrams, outflow.shed
        if now >= self._stats_at:
            self._stats_at += STATS_INTERVAL * (1 + (now - self._stats_at) // STATS_INTERVAL)
            self._warn_of_overload(now)
            self._report(now)

    def _warn_of_overload(self, now: float) -> None:
        outflow, (datagrams, shed) = self._outflow, self._counted
        self._counted = outflow.datagrams, outflow.shed
        shedding = outflow.shed - shed > FAILING * (outflow.datagrams - datagrams)
        if now < self._notice_at or not (shedding or self._governor.overloaded):
            return
        self._notice_at, rate = now + _NOTICE_INTERVAL, f"{8e-6 * outflow.rate:.3g} Mbit/s"
        if self._governor.overloaded:
            cause = f"the link cannot carry the stream and its repairs, so only about {rate} is sent"
        elif outflow.rate < math.inf:
            cause = f"the stream does not fit the {rate} that it is allowed"
        else:
            cause = "this host cannot keep up with the stream"
        self.outbox.notice(
            "overloaded", f"{cause}: datagrams will be missed until the stream's rate is lowered"
        )

    def _report(self, now: float) -> None:
        outflow, peers = self._outflow, tuple(each.describe() for each in self._audience.confirmed)
        repaired = sum(peer.repaired for peer in peers)
        self.outbox.events.append(
            LiveStats(
                transfer=self.transfer.hex(),
                ended=self._closed,
                seconds=round(now - self._started_at, 3),
                datagrams=outflow.datagrams - outflow.shed,
                missed=outflow.shed,
                bytes=outflow.bytes,
                bits_per_second=round(8 * self._speed.read(outflow.bytes, now)),
                loss_before=max((peer.loss_before for peer in peers), default=0.0),
                loss_after=max((peer.loss_after for peer in peers), default=0.0),
                airtime=round(self._airtime, 3),
                repaired=repaired,
                repair_delay=round(
                    sum(peer.repaired * peer.repair_delay for peer in peers) / max(1, repaired), 6
                ),
                receivers=peers,
            )
        )
