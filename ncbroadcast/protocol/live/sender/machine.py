"""The state machine that sends a live stream."""

import math
from collections import deque
from collections.abc import Callable
from statistics import median_low

from ncbroadcast import limits
from ncbroadcast.errors import Status
from ncbroadcast.events import LiveStats, Started
from ncbroadcast.protocol.congestion.pacer import FRAMING_BYTES
from ncbroadcast.protocol.live.sender.member import HealthRecord, LiveMember
from ncbroadcast.protocol.live.sender.members import FAILING, LiveMembers
from ncbroadcast.protocol.live.sender.rate_limit import LiveRateLimit
from ncbroadcast.protocol.live.sender.send_queue import SendQueue
from ncbroadcast.protocol.live.sender.timing import Timing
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
        self._members = LiveMembers(self._timing, entropy(32), self.outbox)
        self._send_queue = SendQueue(settings, self._members, self._timing, now)
        self._rate_limit = LiveRateLimit(settings.latency, now, settings.trace)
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
    def members(self) -> int:
        return len(self._members.responsive)

    def move_to(self, host: str) -> None:
        """Multicast now comes from this address."""
        self._host = host

    def publish(self, datagram: bytes, came_at: float, now: float) -> None:
        if not self._finishing:
            self._send_queue.add(datagram, came_at, now)

    def finish(self) -> None:
        self._finishing = True
        self._send_queue.close_block()

    def interrupt(self, now: float) -> None:
        if not self._closed:
            self._closed = self._finishing = True
            self._marks = deque([(-math.inf, self._mark)])  # so that what is still lacking counts as missed
            self._outgoing += [(self._beat(now), None), (Close("done"), None)] * FAREWELLS
            self._report(now)

    def deadline(self) -> float:
        return min(self._send_queue.deadline(), self._beats.due, self._review_at)

    def advance(self, now: float) -> None:
        if self._closed:
            return
        if now >= self._review_at:
            self._review(now)
        elif self._members.stale:
            self._members.regroup()
        self._send_queue.advance(now)
        if self._beats.fires(now) and len(self._outgoing) < _CONTROL_BACKLOG:
            self._marks.append((now, self._mark))
            while self._marks[1][0] < now - self._settings.latency:
                self._marks.popleft()
            self._outgoing.append((self._beat(now), None))
        if self._finishing and self._send_queue.idle:
            self.interrupt(now)

    def poll_transmit(self, now: float) -> Transmit | None:
        destinations = self._members.destinations
        if self._outgoing:
            message, address = self._outgoing.popleft()
            datagrams = self._writer.write(message)
            if address:
                destinations, self._answers = (address,), self._answers + 1
        elif self._closed:
            return None
        else:
            datagrams = [
                each for message in self._send_queue.poll(now) for each in self._writer.write(message)
            ]
        size = sum(map(len, datagrams)) + FRAMING_BYTES * len(datagrams)
        self._rate_limit.offered += size
        self._wire_bytes += size * len(destinations)
        return Transmit(datagrams, destinations) if datagrams else None

    @property
    def _mark(self) -> tuple[int, int]:
        return self._send_queue.next_piece % pieces.WRAP, self._send_queue.datagrams

    @property
    def _airtime(self) -> float:
        return self._wire_bytes / self._send_queue.bytes if self._send_queue.bytes else 0.0

    def _beat(self, now: float) -> Beat:
        interval = self._members.health_interval
        return Beat(pieces.stamp_of(now), self._marks[0][1], round(1000 * self._airtime), interval)

    def _handle_packets(
        self, packets: list[Packet], datagrams: list[bytes], source: Address, arrived: float, now: float
    ) -> None:
        for transfer, party, sequence, message, *_ in () if self._closed else packets:
            member = self._members.by_party.get(party)
            if isinstance(message, Hello):
                self._queue(
                    self._beat(now)._replace(
                        cookie=self._members.cookies.for_address(source), host=self._host
                    ),
                    source,
                )
            elif transfer != self.transfer or not isinstance(message, Tune | Health | Needs):
                self.outbox.dropped["not-ours"] += 1
            elif isinstance(message, Health) and message.seen > self._writer.sequence:
                self.outbox.dropped["impossible"] += 1
            elif member and sequence <= member.sequence:
                self.outbox.dropped["repeated"] += 1
            elif member := member or self._admit(party, message, source, now):
                member.sequence, member.heard, member.heard_at = sequence, member.heard + 1, now
                self._handle_feedback(member, message, source, arrived, now)

    def _queue(self, message: Control, address: Address | None = None) -> None:
        if len(self._outgoing) < _CONTROL_BACKLOG:  # or else it will ask again
            self._outgoing.append((message, address))

    def _admit(self, party: bytes, message: Control, source: Address, now: float) -> LiveMember | None:
        settings, numbers = self._settings, self._members.numbers
        if not isinstance(message, Tune):  # it was forgotten during a silence, and must join again
            self._queue(Roster(dismissed=((party, Status.TIMEOUT),)))
        elif numbers.exhausted:
            self.outbox.dropped["crowded"] += 1
        else:
            self._send_queue.close_block()  # it has not heard the start of this one
            welcome = Welcome(
                party, numbers.take(), settings.latency, self._mark, 0, settings.name, settings.title
            )
            headers = overhead(limits.MAX_LIVE_PACKETS, sealed=settings.key is not None)
            self._members.add(LiveMember(welcome, message.name, message.largest - headers, source, now))
        return self._members.by_party.get(party)

    def _handle_feedback(
        self, member: LiveMember, message: Tune | Health | Needs, source: Address, arrived: float, now: float
    ) -> None:
        if not isinstance(message, Needs):
            self._members.locate(member, message.cookie, source)
        if isinstance(message, Tune):
            self._queue(member.welcome._replace(stamp=pieces.stamp_of(now)))
            return
        waited = pieces.difference(pieces.stamp_of(arrived), message.stamp) / 1e6
        round_trip = max(0.0, waited - (message.held if isinstance(message, Health) else 0.0))
        member.handle_round_trip(round_trip)
        if not member.lagging:
            self._timing.jitters.add(max(0.0, round_trip - member.recent_round_trip), now)
        if isinstance(message, Health):
            sent, joined = message.seen - self._answers, not member.confirmed
            member.handle_reading(HealthRecord(message, sent, arrived - waited, arrived, round_trip))
            if not member.lagging:
                self._timing.waits.add(message.longest_wait, now)
            if joined:
                self._members.announce(member, "joined")
            if message.leaving:
                self._members.remove(member, "left", "it was stopped")
        else:
            self._timing.responses.add(round_trip + now - arrived, now)
            if block := self._send_queue.blocks.get(message.block):
                block.handle_needs(member, message)

    def _review(self, now: float) -> None:
        self._review_at = now + _REVIEW_INTERVAL
        audience, rate_limit, queue = self._members, self._rate_limit, self._send_queue
        audience.review(now)
        rate_limit.offered, queue.expired_bytes = rate_limit.offered + queue.expired_bytes, 0
        if not self._settings.fixed_rate:
            rate_limit.update([each for each in audience.responsive if not each.lagging], now)
        queue.rate = min(rate_limit.cap, (self._settings.rate or math.inf) / 8 / len(audience.destinations))
        longest = max((each.round_trip for each in audience.asked), default=None)
        lag = median_low([each.lag for each in audience.responsive] or [0.0])
        self._timing.update(longest, lag, now, capped=queue.rate < math.inf)
        if rate_limit.cap < math.inf:  # what it sheds may be only a trial, so it says so itself
            self._counted = queue.datagrams, queue.shed
        if now >= self._stats_at:
            self._stats_at += STATS_INTERVAL * (1 + (now - self._stats_at) // STATS_INTERVAL)
            self._warn_of_overload(now)
            self._report(now)

    def _warn_of_overload(self, now: float) -> None:
        queue, (datagrams, shed) = self._send_queue, self._counted
        self._counted = queue.datagrams, queue.shed
        shedding = queue.shed - shed > FAILING * (queue.datagrams - datagrams)
        if now < self._notice_at or not (shedding or self._rate_limit.overloaded):
            return
        self._notice_at, rate = now + _NOTICE_INTERVAL, f"{8e-6 * queue.rate:.3g} Mbit/s"
        if self._rate_limit.overloaded:
            cause = f"the link cannot carry the stream and its repairs, so only about {rate} is sent"
        elif queue.rate < math.inf:
            cause = f"the stream does not fit the {rate} that it is allowed"
        else:
            cause = "this host cannot keep up with the stream"
        self.outbox.notice(
            "overloaded", f"{cause}: datagrams will be missed until the stream's rate is lowered"
        )

    def _report(self, now: float) -> None:
        queue, peers = self._send_queue, tuple(each.describe() for each in self._members.confirmed)
        repaired = sum(peer.repaired for peer in peers)
        self.outbox.events.append(
            LiveStats(
                transfer=self.transfer.hex(),
                ended=self._closed,
                seconds=round(now - self._started_at, 3),
                datagrams=queue.datagrams - queue.shed,
                missed=queue.shed,
                bytes=queue.bytes,
                bits_per_second=round(8 * self._speed.read(queue.bytes, now)),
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
