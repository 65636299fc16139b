"""The state machine that receives live streams."""

import math
from collections.abc import Callable

from ncbroadcast.events import Started
from ncbroadcast.protocol.live.receiver.stream import LiveStream
from ncbroadcast.protocol.machine import Address, Transmit
from ncbroadcast.protocol.session.receiving import ReceivingMachine
from ncbroadcast.protocol.settings import DEFAULT_TIMEOUT, ReceiverSettings
from ncbroadcast.protocol.timers import HINT_AFTER, LINK_DOWN_AFTER, STATS_INTERVAL, Backoff
from ncbroadcast.wire import header
from ncbroadcast.wire.datagrams import Packet, Writer
from ncbroadcast.wire.messages import ID_BYTES, Ask, Beat, Close, Control, Data, Roster, Tune, Welcome

_JOIN_RETRY, _SLOWEST_RETRY = 0.01, 0.5
_JOINS_PER_BEAT = 3  # so that one forged beat cannot aim a flood at another host
_SWITCH_AFTER = 0.5  # of silence, which is five beats: then another sender's stream is taken
_WATCH_INTERVAL = 0.25
_MOST_JOINING = 4
_FAREWELLS = 3


class _Contact:
    """A sender that has been answered, under a party that is new for it."""

    def __init__(
        self, transfer: bytes, party: bytes, key: bytes | None, address: Address, now: float
    ) -> None:
        self.transfer, self.party, self.address = transfer, party, address
        self.writer = Writer(transfer, party, key)
        self.heard_at, self.multicast_at = now, -math.inf
        self.cookie: bytes | None = None
        self.multicast_host = ""
        self.interval = _WATCH_INTERVAL  # between reports of health
        self.joins_left, self.joins = 0, Backoff(_JOIN_RETRY, _SLOWEST_RETRY)
        self.joins.restart(now)


class LiveReceiver(ReceivingMachine):
    """Plays one stream at a time, and takes another when that one has ended, restarted or gone silent.

    Nothing is passed on until the sender has named this receiver's new party, so a recording is not played.
    `deliver` takes each datagram, and says whether it could. Each stream ends in a `LiveStats`.
    """

    def __init__(
        self,
        deliver: Callable[[bytes], bool],
        settings: ReceiverSettings,
        entropy: Callable[[int], bytes],
        now: float,
    ) -> None:
        super().__init__(settings, entropy)
        self.on_welcome: Callable[[Welcome, Address], None] = lambda welcome, source: None
        self._deliver = deliver
        self._joining: dict[bytes, _Contact] = {}
        self._playing: tuple[_Contact, LiveStream] | None = None
        self._watch_at = self._health_at = self._stats_at = now
        self._hint_at = now + HINT_AFTER
        self._give_up_at = math.inf if settings.wait is None else now + settings.wait
        self._taking = True
        self._link_down = self._told_of_rival = False

    @property
    def finished(self) -> bool:
        return not (self._taking or self._transmits)

    def interrupt(self, now: float) -> None:
        if self._playing:
            contact, stream = self._playing
            self._send(contact, *[stream.health(None, now)._replace(leaving=1)] * _FAREWELLS)
            self._end(now)
        self._taking = False

    def deadline(self) -> float:
        joins = (each.joins.due for each in self._joining.values() if each.joins_left)
        return min(self._watch_at, self._playing[1].playout.deadline() if self._playing else math.inf, *joins)

    def advance(self, now: float) -> None:
        if self._playing:
            self._playing[1].playout.release(now)
        for contact in self._joining.values():
            if contact.joins_left and contact.joins.fires(now):
                contact.joins_left -= 1
                settings = self._settings
                self._send(
                    contact, Tune(settings.name, settings.largest_datagram, self._cookie(contact, now))
                )
        if now >= self._watch_at and self._taking:
            self._watch_at = now + _WATCH_INTERVAL
            self._watch(now)

    def poll_transmit(self, now: float) -> Transmit | None:
        return self._transmits.popleft() if self._transmits else None

    def _send(self, contact: _Contact, *messages: Control) -> None:
        datagrams = [datagram for message in messages for datagram in contact.writer.write(message)]
        if datagrams:
            self._transmits.append(Transmit(datagrams, (contact.address,)))

    def _cookie(self, contact: _Contact, now: float) -> bytes | None:
        """It asks for unicast, which is wanted only while multicast does not arrive."""
        return contact.cookie if now - contact.multicast_at > _SWITCH_AFTER else None

    def _handle_packets(
        self, packets: list[Packet], datagrams: list[bytes], source: Address, arrived: float, now: float
    ) -> None:
        stranger = self._settings.sender is not None and source[0] != self._settings.sender[0]
        mean_size = sum(map(len, datagrams)) / sum(packet.sequences.bit_count() for packet in packets)
        if self._playing:
            self._playing[1].handle_lag(now - arrived)
        for packet in packets if self._taking else ():
            playing = (
                self._playing if self._playing and self._playing[0].transfer == packet.transfer else None
            )
            contact = playing[0] if playing else self._joining.get(packet.transfer)
            if packet.party != header.SENDER or (
                stranger and not (contact and contact.multicast_host == source[0])
            ):
                self.outbox.dropped["other-sender"] += 1
                continue
            if contact and self._by_multicast:
                contact.multicast_at = now
            if not playing:
                self._handle_unjoined(contact, packet, source, now)
            elif playing[1].admit(packet, mean_size):
                self._play(*playing, packet, source, arrived, now)
            else:
                self.outbox.dropped["repeated"] += 1

    def _handle_unjoined(self, contact: _Contact | None, packet: Packet, source: Address, now: float) -> None:
        message = packet.message
        if not isinstance(message, Beat | Welcome):
            self.outbox.dropped["not-ours"] += 1
        elif not self._would_switch(source, now):
            if not self._told_of_rival:
                self._told_of_rival = True
                self.outbox.notice("busy", f"ignoring another stream, from {source[0]}: give each a --port")
        elif isinstance(message, Beat):
            contact = contact or self._meet(packet.transfer, source, now)
            contact.joins_left = _JOINS_PER_BEAT
            self._note(contact, message, source)
        elif contact and message.party == contact.party:
            self._begin(contact, message, packet, now)

    def _would_switch(self, source: Address, now: float) -> bool:
        """A new stream from the very socket of the one that is playing means a restart."""
        contact = self._playing and self._playing[0]
        return not contact or source == contact.address or now - contact.heard_at > _SWITCH_AFTER

    def _meet(self, transfer: bytes, source: Address, now: float) -> _Contact:
        if len(self._joining) == _MOST_JOINING:
            del self._joining[next(iter(self._joining))]
        self._hint_at = math.inf
        self._joining[transfer] = _Contact(transfer, self._entropy(ID_BYTES), self._settings.key, source, now)
        return self._joining[transfer]

    def _note(self, contact: _Contact, beat: Beat, source: Address) -> None:
        contact.interval = max(_WATCH_INTERVAL, beat.interval)
        if beat.cookie:
            contact.cookie, contact.multicast_host = beat.cookie, beat.host
        if beat.cookie or not contact.cookie:
            contact.address = source

    def _begin(self, contact: _Contact, welcome: Welcome, packet: Packet, now: float) -> None:
        self.on_welcome(welcome, contact.address)
        if self._playing:
            self._end(now, final=False)
        self._joining.clear()
        stream = LiveStream(welcome, packet, self._deliver, now, ordered=not self._settings.unordered)
        self._playing, contact.heard_at, self._give_up_at = (contact, stream), now, math.inf
        self._health_at, self._stats_at = now, now + STATS_INTERVAL
        self._watch_at = now
        self.outbox.events.append(Started(packet.transfer.hex(), welcome.sender, welcome.title, None))

    def _play(
        self,
        contact: _Contact,
        stream: LiveStream,
        packet: Packet,
        source: Address,
        arrived: float,
        now: float,
    ) -> None:
        message, contact.heard_at = packet.message, now
        if isinstance(message, Data):
            stream.handle_data(message, arrived, now)
        elif isinstance(message, Ask):
            self._send(contact, *stream.answer(message, packet.sequence, arrived))
        elif isinstance(message, Beat):
            self._note(contact, message, source)
            stream.handle_beat(message, arrived, now)
        elif isinstance(message, Close):
            self._end(now)
        elif isinstance(message, Roster) and contact.party in dict(message.dismissed):
            self._end(now, final=False)  # the sender has forgotten us, so its next beat is answered anew

    def _end(self, now: float, *, final: bool = True) -> None:
        assert self._playing
        self.outbox.events.append(self._playing[1].stats(now, ended=True))
        self._playing, self._link_down = None, False
        self._taking &= not (final and self._settings.once)

    def _watch(self, now: float) -> None:
        contact = self._playing and self._playing[0]
        if not contact or now - contact.heard_at > _SWITCH_AFTER:
            self._greet()
        if self._playing:
            self._watch_playing(*self._playing, now)
        elif now >= self._give_up_at:
            self._taking = False
            self.outbox.notice("gave-up", f"no stream began within {self._settings.wait:g} s")
        elif now >= self._hint_at:
            self._hint_at = math.inf
            self.outbox.notice("no-sender", "no stream is heard yet: check --group, --port and firewalls")

    def _watch_playing(self, contact: _Contact, stream: LiveStream, now: float) -> None:
        silence, sender = now - contact.heard_at, stream.welcome.sender
        if now >= self._health_at and silence < LINK_DOWN_AFTER:
            self._health_at = now + contact.interval - _WATCH_INTERVAL / 2
            self._send(contact, stream.health(self._cookie(contact, now), now))
        if (silence > LINK_DOWN_AFTER) != self._link_down:
            self._link_down = not self._link_down
            if self._link_down:
                self.outbox.notice("link-down", f"{sender} has gone silent")
            else:
                self.outbox.notice("link-up", f"{sender} is back")
        if silence > (self._settings.timeout or DEFAULT_TIMEOUT):
            self.outbox.notice("gave-up", f"{sender} has been silent for {silence:.0f} s")
            self._end(now)
        elif now >= self._stats_at and not self._link_down:
            self._stats_at = now + STATS_INTERVAL - _WATCH_INTERVAL / 2
            self.outbox.events.append(stream.stats(now, ended=False))
