"""The state machine that sends a live stream."""

import math
from collections import deque
from collections.abc import Callable

from ncbroadcast import limits
from ncbroadcast.batch import Batch
from ncbroadcast.errors import Status
from ncbroadcast.events import LiveStats, Started
from ncbroadcast.protocol.live.sender.member import HealthRecord, LiveMember
from ncbroadcast.protocol.live.sender.members import FAILING, LiveMembers
from ncbroadcast.protocol.live.sender.rate_limit import LiveRateLimit
from ncbroadcast.protocol.live.sender.send_queue import SendQueue
from ncbroadcast.protocol.live.sender.timing import Timing
from ncbroadcast.protocol.machine import Address, Machine, Transmit
from ncbroadcast.protocol.medians import median_low
from ncbroadcast.protocol.session.transmitter import Transmitter
from ncbroadcast.protocol.settings import LiveSettings
from ncbroadcast.protocol.timers import LAST_MESSAGE_COPIES, STATS_INTERVAL, Backoff, RateMeter, ReadLag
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

_EAGER_INTERVAL = 0.005  # between the first beats
_BEAT_INTERVAL = 0.1  # between later ones; a newcomer waits for one
_REVIEW_INTERVAL = 0.1
_NOTICE_INTERVAL = 30.0  # between warnings of overload


class LiveSender(Machine):
    """Sends what is published to whoever is listening. It waits for nobody, and never goes back.

    After `finish` it repairs what it can, and closes. Whatever ends it, its last event is a `LiveStats`.
    """

    def __init__(self, settings: LiveSettings, entropy: Callable[[int], bytes], now: float) -> None:
        super().__init__(settings.key)
        self.transfer = entropy(ID_BYTES)
        self._settings = settings
        self._timing = Timing(settings.latency, proactive=settings.scheme is None)
        self._members = LiveMembers(self._timing, entropy(32), self.outbox)
        self._send_queue = SendQueue(settings, self._members, self._timing, now)
        self._rate_limit = LiveRateLimit(settings.latency, now, settings.trace)
        self._transmitter = Transmitter(
            Writer(self.transfer, header.SENDER, settings.key), self._members.destinations
        )
        self._beats = Backoff(_EAGER_INTERVAL, _BEAT_INTERVAL)
        self._beats.restart(now)
        self._marks = deque([(-math.inf, self._mark)])  # how far the stream had come at each recent beat
        self._speed, self._lag = RateMeter(), ReadLag()
        self._started_at = self._review_at = self._notice_at = now
        self._stats_at, self._counted = now + STATS_INTERVAL, (0, 0)
        self._finishing = self._closed = False
        self.outbox.emit(Started(self.transfer.hex(), settings.name, settings.title, None))
        self._review(now)

    @property
    def finished(self) -> bool:
        return self._closed and not self._transmitter.has_control

    @property
    def members(self) -> int:
        return len(self._members.responsive)

    def move_to(self, host: str) -> None:
        self._transmitter.move_to(host)

    def publish(self, datagrams: Batch, came_at: float, now: float) -> None:
        if not self._finishing:
            self._send_queue.add(datagrams, came_at, now)

    def handle_lag(self, seconds: float) -> None:
        self._lag.add(seconds)

    def finish(self) -> None:
        self._finishing = True
        self._send_queue.close_block()

    def interrupt(self, now: float) -> None:
        if not self._closed:
            self._closed = self._finishing = True
            self._marks = deque([(-math.inf, self._mark)])  # so that what is still lacking counts as missed
            for message in (self._beat(now), Close("done")) * LAST_MESSAGE_COPIES:
                self._transmitter.enqueue(message)
            self._report(now)

    def deadline(self) -> float:
        return min(self._send_queue.deadline(), self._beats.due, self._review_at)

    def advance(self, now: float) -> None:
        if self._closed:
            return
        if now >= self._review_at:
            self._review(now)
        self._members.regroup()
        self._send_queue.advance(now)
        if self._beats.fires(now) and not self._transmitter.is_backed_up:
            self._marks.append((now, self._mark))
            while self._marks[1][0] < now - self._settings.latency:
                self._marks.popleft()
            self._transmitter.enqueue(self._beat(now))
        if self._finishing and self._send_queue.idle:
            self.interrupt(now)

    def poll_transmit(self, now: float) -> Transmit | None:
        if self._transmitter.has_control:
            return self._transmitter.send_control(now)
        return None if self._closed else self._transmitter.send([*self._send_queue.poll(now)], now, data=True)

    @property
    def _mark(self) -> tuple[int, int]:
        """How far the stream has come: the next piece's number, and the count of datagrams before it."""
        return self._send_queue.next_piece % pieces.WRAP, self._send_queue.datagrams

    @property
    def _airtime(self) -> float:
        return self._transmitter.wire_bytes / self._send_queue.bytes if self._send_queue.bytes else 0.0

    def _beat(self, now: float) -> Beat:
        airtime, interval = round(1000 * self._airtime), self._members.health_interval
        return Beat(
            pieces.stamp_of(now), self._marks[0][1], airtime, interval, answers=self._transmitter.answers
        )

    def _handle_packets(
        self, packets: list[Packet], datagrams: Batch, source: Address, arrived: float, now: float
    ) -> None:
        out = self._transmitter
        for transfer, party, sequence, message, *_ in () if self._closed else packets:
            member = self._members.by_party.get(party)
            if isinstance(message, Hello):
                if not out.is_backed_up:
                    out.enqueue(out.as_answer(self._beat(now), source), (source,))
            elif transfer != self.transfer or not isinstance(message, Tune | Health | Needs):
                self.outbox.drop("not-ours")
            elif isinstance(message, Health) and message.seen > out.sequence:
                self.outbox.drop("impossible")
            elif member and sequence <= member.sequence:
                self.outbox.drop("repeated")
            elif member := member or self._handle_stranger(party, message, source, now):
                member.handle_feedback(sequence, now)
                self._handle_feedback(member, message, source, arrived, now)

    def _reply(self, message: Control) -> None:
        if not self._transmitter.is_backed_up:  # if it is, the receiver will ask again
            self._transmitter.enqueue(message)

    def _handle_stranger(
        self, party: bytes, message: Control, source: Address, now: float
    ) -> LiveMember | None:
        if not isinstance(message, Tune):  # it was forgotten during a silence, and must join again
            self._reply(Roster(dismissed=((party, Status.TIMEOUT),)))
            return None
        settings = self._settings
        packet_size = message.largest - overhead(limits.MAX_LIVE_PACKETS, sealed=settings.key is not None)

        def new_member(number: int) -> LiveMember:
            self._send_queue.close_block()  # it has not heard the start of this one
            welcome = Welcome(party, number, settings.latency, self._mark, 0, settings.name, settings.title)
            return LiveMember(welcome, message, packet_size, source, now)

        return self._members.admit(new_member, now)

    def _handle_feedback(
        self, member: LiveMember, message: Tune | Health | Needs, source: Address, arrived: float, now: float
    ) -> None:
        if not isinstance(message, Needs):
            self._members.destinations.locate(member, source, message.cookie)
        if isinstance(message, Tune):
            self._reply(
                member.welcome._replace(stamp=pieces.stamp_of(now), answers=self._transmitter.answers)
            )
            return
        waited = pieces.difference(pieces.stamp_of(arrived), message.stamp) / 1e6
        round_trip = max(0.0, waited - (message.held if isinstance(message, Health) else 0.0))
        member.handle_round_trip(round_trip)
        if not member.lagging:
            self._timing.jitters.add(max(0.0, round_trip - member.recent_round_trip), now)
        if isinstance(message, Health):
            sent, joined = self._transmitter.sent_to_all(message.seen), not member.confirmed
            member.handle_health(HealthRecord(message, sent, arrived - waited, arrived, round_trip))
            if not member.lagging:
                self._timing.waits.add(message.longest_wait, now)
            if joined:
                self._members.announce(member, "joined")
            if message.leaving:
                self._members.remove(member, "it was stopped")
        else:
            self._timing.responses.add(round_trip + now - arrived, now)
            if block := self._send_queue.blocks.get(message.block):
                block.handle_needs(member, message)

    def _review(self, now: float) -> None:
        """The periodic work: who is served, the rate, the timing of blocks, and the statistics."""
        self._review_at = now + _REVIEW_INTERVAL
        members, queue = self._members, self._send_queue
        members.review(now)
        members.regroup()
        if not self._settings.fixed_rate:
            offered = self._transmitter.total_bytes + queue.expired_bytes
            served = [each for each in members.responsive if not each.lagging]
            self._rate_limit.update(served, offered, self._lag.seconds, now)
        allowed = (self._settings.rate or math.inf) / 8 / len(members.destinations.everyone)
        queue.limit_rate(min(self._rate_limit.cap, allowed))
        longest = max((each.round_trip for each in members.asked), default=None)
        lag = median_low([each.read_lag for each in members.responsive] or [0.0])
        self._timing.update(longest, lag, now, capped=queue.rate < math.inf)
        stats_due = now >= self._stats_at
        self._warn_of_overload(now, due=stats_due)
        if stats_due:
            self._stats_at += STATS_INTERVAL * (1 + (now - self._stats_at) // STATS_INTERVAL)
            self._report(now)

    def _warn_of_overload(self, now: float, *, due: bool) -> None:
        queue, (datagrams, shed) = self._send_queue, self._counted
        # What the rate limit sheds may be only a trial, so it is not counted. The limit says when it is not.
        limited = self._rate_limit.cap < math.inf
        if due or limited:
            self._counted = queue.datagrams, queue.shed
        shedding = not limited and queue.shed - shed > FAILING * (queue.datagrams - datagrams)
        if not due or now < self._notice_at or not (shedding or self._rate_limit.overloaded):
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
        self.outbox.emit(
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
