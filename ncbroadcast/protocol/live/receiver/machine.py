"""The state machine that receives live streams."""

import math
from collections.abc import Callable

from ncbroadcast.batch import Batch
from ncbroadcast.events import Started
from ncbroadcast.protocol.live.receiver.stream import LiveStream
from ncbroadcast.protocol.machine import Address, Transmit
from ncbroadcast.protocol.session.contact import Origin, SenderContact, SilenceLimits
from ncbroadcast.protocol.session.receiving import ReceivingMachine
from ncbroadcast.protocol.settings import DEFAULT_TIMEOUT, ReceiverSettings
from ncbroadcast.protocol.timers import LAST_MESSAGE_COPIES, STATS_INTERVAL, Backoff
from ncbroadcast.wire import header
from ncbroadcast.wire.datagrams import Packet
from ncbroadcast.wire.messages import Ask, Beat, Close, Control, Data, Roster, Tune, Welcome

_JOIN_RETRY, _SLOWEST_RETRY = 0.01, 0.5
_SWITCH_AFTER = 0.5  # of silence, which is five beats: then another sender's stream is taken
_SILENCE_LIMITS = SilenceLimits(address=0.0, multicast=_SWITCH_AFTER)
_CHECK_INTERVAL = 0.25
_MOST_JOINING = 4


class LiveReceiver(ReceivingMachine):
    """Plays one stream at a time, and takes another when that one has ended, restarted or gone silent.

    Nothing is passed on until the sender has named this receiver's new party, so a recording is not played.
    `deliver` takes each batch of datagrams, and says whether it could. Each stream ends in a `LiveStats`.
    """

    def __init__(
        self,
        deliver: Callable[[Batch], bool],
        settings: ReceiverSettings,
        entropy: Callable[[int], bytes],
        now: float,
        on_welcome: Callable[[Welcome, Address], None] = lambda welcome, source: None,
    ) -> None:
        super().__init__(settings, entropy, now)
        self._deliver, self._on_welcome = deliver, on_welcome
        self._joining: dict[bytes, tuple[SenderContact, Backoff]] = {}  # each with the timer of its joins
        self._playing: LiveStream | None = None
        self._check_at = self._health_at = self._stats_at = now
        self._health_interval = _CHECK_INTERVAL

    @property
    def finished(self) -> bool:
        return not (self._accepting or self._transmits)

    def handle_lag(self, seconds: float) -> None:
        if self._playing:
            self._playing.handle_lag(seconds)

    def handle_overflow(self, datagrams: int) -> None:
        super().handle_overflow(datagrams)
        if self._playing:
            self._playing.handle_overflow(datagrams)

    def interrupt(self, now: float) -> None:
        if stream := self._playing:
            self._send(stream.contact, *[stream.health(now)._replace(leaving=1)] * LAST_MESSAGE_COPIES)
            self._end(stream, now)
        self._accepting = False

    def deadline(self) -> float:
        joins = (timer.due for contact, timer in self._joining.values() if contact.may_join)
        return min(self._check_at, self._playing.playout.deadline if self._playing else math.inf, *joins)

    def advance(self, now: float) -> None:
        if self._playing and now >= self._playing.playout.deadline:
            self._playing.playout.release(now)
        for contact, timer in self._joining.values():
            if contact.may_join and timer.fires(now):
                settings, cookie = self._settings, contact.unicast_cookie(now)
                self._send(contact, Tune(settings.name, settings.largest_datagram, cookie, settings.version))
        if now >= self._check_at and self._accepting:
            self._check_at = now + _CHECK_INTERVAL
            if self._is_free(now):
                self._greet()
            if self._playing:
                self._check_playing(self._playing, now)
            else:
                self._check_waiting("stream", now)

    def poll_transmit(self, now: float) -> Transmit | None:
        return self._transmits.popleft() if self._transmits else None

    def _send(self, contact: SenderContact, *messages: Control) -> None:
        if messages:
            self._transmits.append(contact.transmit(messages))

    def _handle_packets(
        self, packets: list[Packet], datagrams: Batch, source: Address, arrived: float, now: float
    ) -> None:
        origin = self._origin_of(source)
        mean_size = datagrams.nbytes / sum(packet.sequences.bit_count() for packet in packets)
        for packet in packets if self._accepting else ():
            contact, stream = self._contact_of(packet.transfer), self._playing
            if packet.party != header.SENDER or not (
                contact.accepts(origin) if contact else origin.answerable
            ):
                self.outbox.drop("other-sender")
            elif not (stream and stream.contact is contact):
                self._handle_unjoined(contact, packet, origin, now)
            elif fresh := stream.admit(packet, mean_size, arrived):
                stream.contact.handle_heard(fresh, origin, now)
                self._play(stream, packet, arrived, now)
            else:
                self.outbox.drop("repeated")

    def _contact_of(self, transfer: bytes) -> SenderContact | None:
        if self._playing and self._playing.contact.transfer == transfer:
            return self._playing.contact
        return self._joining[transfer][0] if transfer in self._joining else None

    def _is_free(self, now: float) -> bool:
        """Whether another sender's stream would be taken."""
        return not self._playing or now - self._playing.contact.heard_at > _SWITCH_AFTER

    def _handle_unjoined(
        self, contact: SenderContact | None, packet: Packet, origin: Origin, now: float
    ) -> None:
        message = packet.message
        restarted = self._playing and origin.address == self._playing.contact.address
        if not isinstance(message, Beat | Welcome):
            self.outbox.drop("not-ours")
        elif not (restarted or self._is_free(now)):
            advice = f"ignoring another stream, from {origin.address[0]}: give each a --port"
            self.outbox.lasting_notice("busy", advice, now)
        elif isinstance(message, Beat):
            if contact:
                contact.handle_heard(1, origin, now)
            self._handle_beat(contact or self._start_joining(packet.transfer, origin, now), message)
        elif contact and message.party == contact.party:
            contact.handle_heard(1, origin, now)
            self._begin(contact, message, packet, now)

    def _start_joining(self, transfer: bytes, origin: Origin, now: float) -> SenderContact:
        if len(self._joining) == _MOST_JOINING:
            del self._joining[next(iter(self._joining))]
        self._hint_at = math.inf
        timer = Backoff(_JOIN_RETRY, _SLOWEST_RETRY)
        contact = self._make_contact(transfer, origin, _SILENCE_LIMITS, now)
        timer.restart(now)
        self._joining[transfer] = contact, timer
        return contact

    def _handle_beat(self, contact: SenderContact, beat: Beat) -> None:
        contact.handle_invitation(beat)
        self._health_interval = max(_CHECK_INTERVAL, beat.interval)

    def _begin(self, contact: SenderContact, welcome: Welcome, packet: Packet, now: float) -> None:
        self._on_welcome(welcome, contact.address)
        if self._playing:
            self._end(self._playing, now, final=False)
        self._joining.clear()
        self._playing = LiveStream(
            contact, welcome, packet, self._deliver, now, ordered=not self._settings.unordered
        )
        self._check_at = self._health_at = now
        self._stats_at, self._give_up_at = now + STATS_INTERVAL, math.inf
        self.outbox.emit(Started(packet.transfer.hex(), welcome.sender, welcome.title, None))

    def _play(self, stream: LiveStream, packet: Packet, arrived: float, now: float) -> None:
        message = packet.message
        if isinstance(message, Data):
            stream.handle_data(message, arrived, now)
        elif isinstance(message, Ask):
            self._send(stream.contact, *stream.answer(message, packet.sequence, arrived))
        elif isinstance(message, Beat):
            self._handle_beat(stream.contact, message)
            stream.handle_beat(message, arrived)
        elif isinstance(message, Close):
            self._end(stream, now)
        elif isinstance(message, Roster) and stream.contact.party in dict(message.dismissed):
            self._end(stream, now, final=False)  # we join again at the next beat

    def _end(self, stream: LiveStream, now: float, *, final: bool = True) -> None:
        self.outbox.emit(stream.stats(now, ended=True))
        self._playing = None
        if final and self._settings.once:
            self._accepting = False

    def _check_playing(self, stream: LiveStream, now: float) -> None:
        contact, sender = stream.contact, stream.welcome.sender
        contact.check_link(sender, self.outbox, now)
        # Both are due half a check early, so that the checks' own timing does not stretch their intervals.
        if now >= self._health_at and not contact.link_down:
            self._health_at = now + self._health_interval - _CHECK_INTERVAL / 2
            self._send(contact, stream.health(now))
        if (silence := now - contact.heard_at) > (self._settings.timeout or DEFAULT_TIMEOUT):
            self.outbox.notice("gave-up", f"{sender} has been silent for {silence:.0f} s")
            self._end(stream, now)
        elif now >= self._stats_at and not contact.link_down:
            self._stats_at = now + STATS_INTERVAL - _CHECK_INTERVAL / 2
            self.outbox.emit(stream.stats(now, ended=False))
