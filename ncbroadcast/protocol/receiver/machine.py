"""The state machine that receives files: finds transfers, and runs a reception for each."""

import math
from collections.abc import Callable
from itertools import takewhile

from ncbroadcast import limits
from ncbroadcast.batch import Batch
from ncbroadcast.errors import Status
from ncbroadcast.protocol.machine import Address, Transmit
from ncbroadcast.protocol.receiver.reception import SILENCE_LIMITS, Reception, ReceptionState
from ncbroadcast.protocol.session.contact import Origin
from ncbroadcast.protocol.session.receiving import ReceivingMachine
from ncbroadcast.protocol.settings import ReceiverSettings
from ncbroadcast.protocol.storage_interface import Sink
from ncbroadcast.wire import header
from ncbroadcast.wire.datagrams import Packet
from ncbroadcast.wire.messages import Beat, Offer, Roster

_HELLO_INTERVAL = 0.25
_RESTART_SILENCE = 1.0  # a sender this quiet, whose files are offered anew from its host, has restarted
_REMEMBERED_TRANSFERS = 1024


class Receiver(ReceivingMachine):
    """Answers offers, and hands each transfer's datagrams to its `Reception`.

    It takes new transfers until it is interrupted or, with `once`, has an outcome. It finishes when its
    last reception has closed. The receptions that it holds, and the transfers it remembers, are bounded.
    """

    def __init__(
        self,
        open_sink: Callable[[], Sink],
        settings: ReceiverSettings,
        entropy: Callable[[int], bytes],
        now: float,
    ) -> None:
        super().__init__(settings, entropy, now)
        self._open_sink = open_sink
        self._receptions: dict[bytes, Reception] = {}
        self._hooked: dict[bytes, Reception] = {}  # verified, and the user's hook has not ended
        self._has_begun = False  # a transfer that is no dry run
        self._past: dict[bytes, None] = {}
        self._hello_at = now if settings.sender else math.inf

    @property
    def finished(self) -> bool:
        return not (self._accepting or self.busy or self._hooked)

    @property
    def busy(self) -> bool:
        """Whether any transfer is being joined, received or wound up."""
        return bool(self._receptions or self._transmits)

    @property
    def read_delay(self) -> float:
        receiving = (each for each in self._receptions.values() if each.state is ReceptionState.RECEIVING)
        return min((each.read_delay for each in receiving), default=0.0)

    def handle_overflow(self, datagrams: int) -> None:
        super().handle_overflow(datagrams)
        for reception in self._receptions.values():
            reception.handle_overflow(datagrams)

    def interrupt(self, now: float) -> None:
        self._accepting, self._hello_at = False, math.inf
        for reception in self._receptions.values():
            if transmit := reception.interrupt(now):
                self._transmits.append(transmit)
        self._receptions.clear()
        self._hooked.clear()

    def handle_hook(self, transfer: str, problem: str, now: float) -> None:
        """The user's hook has ended for a verified transfer. `problem` is empty if all went well."""
        reception = self._hooked.pop(bytes.fromhex(transfer), None)
        if reception and (transmit := reception.handle_hook(problem, now)):
            self._transmits.append(transmit)

    def deadline(self) -> float:
        receptions = (each.deadline() for each in self._receptions.values())
        return min(self._hello_at, self._hint_at, self._give_up_at, *receptions)

    def advance(self, now: float) -> None:
        for reception in list(self._receptions.values()):
            had_verified = reception.status == Status.VERIFIED
            reception.advance(now)
            if self._settings.hooked and reception.status == Status.VERIFIED and not had_verified:
                self._hooked[reception.contact.transfer] = reception
            if self._settings.once and reception.has_outcome:
                self._accepting = False
            if reception.state is ReceptionState.CLOSED or (
                reception.state is ReceptionState.JOINING and not self._accepting
            ):
                self._retire(reception)
        if now >= self._hello_at and self._settings.sender:
            self._hello_at = now + _HELLO_INTERVAL
            if self._needs_hello(now):
                self._greet()
        if self._settings.wait is not None and self._accepting and not (self._has_begun or self._receptions):
            self._give_up_at = min(self._give_up_at, now + self._settings.wait)  # a dry run has ended
        self._check_waiting("transfer", now)

    def poll_transmit(self, now: float) -> Transmit | None:
        if self._transmits:
            return self._transmits.popleft()
        return next(filter(None, (each.poll_transmit(now) for each in self._receptions.values())), None)

    def _handle_packets(
        self, packets: list[Packet], datagrams: Batch, source: Address, arrived: float, now: float
    ) -> None:
        origin = self._origin_of(source)
        for packet in packets:
            reception = self._receptions.get(packet.transfer)
            if not (reception.contact.accepts(origin) if reception else origin.answerable):
                self.outbox.drop("other-sender")
            elif packet.party != header.SENDER or not (reception or isinstance(packet.message, Offer)):
                self.outbox.drop("not-ours")
                if isinstance(packet.message, Beat):
                    advice = f"{source[0]} sends a live stream: take it with --out udp://HOST:PORT"
                    self.outbox.lasting_notice("live", advice, now)
            elif reception is None:
                self._handle_new_offer(packet, origin, now)
            elif reception.admit(packet, origin, arrived, now):
                if isinstance(packet.message, Roster):
                    self._handle_roster(reception, packet.message, now)
                else:
                    reception.handle(packet, arrived, now)

    def _needs_hello(self, now: float) -> bool:
        """The answer to a hello is an offer, with the cookie by which a receiver asks for unicast."""
        cut_off = (
            each.wants_unicast(now) and (not each.cookie or now - each.heard_at > _HELLO_INTERVAL)
            for each in (reception.contact for reception in self._receptions.values())
        )
        return any(cut_off) or (self._accepting and not self._receptions)

    def _handle_new_offer(self, packet: Packet, origin: Origin, now: float) -> None:
        self._hint_at = math.inf
        reception = None
        if self._accepting and packet.transfer not in self._past:
            contact = self._make_contact(packet.transfer, origin, SILENCE_LIMITS, now)
            reception = Reception(packet, contact, self._settings, self.outbox, now)
        if reception is None or not self._has_room(reception, now):
            self.outbox.drop("offer-declined")
            return
        idle = [each for each in self._receptions.values() if each.state is not ReceptionState.RECEIVING]
        if len(idle) >= limits.MAX_JOINING:
            self._retire(min(idle, key=lambda each: each.contact.heard_at))
        self._receptions[packet.transfer] = reception

    def _handle_roster(self, reception: Reception, roster: Roster, now: float) -> None:
        number = dict(roster.welcomed).get(reception.contact.party)
        if number is not None and reception.state is ReceptionState.JOINING:
            if not (self._accepting and self._has_room(reception, now)):
                reception.abandon()
                return
            if earlier := self._predecessor(reception):
                earlier.abandon()
                self.outbox.notice("restarted", f"{reception.offer.sender} has started again: resuming")
            reception.begin(number, self._open_sink(), now)
            self._give_up_at = math.inf
            self._has_begun |= not reception.offer.dry_run
            self._renew_joins_before(reception)
        if number is not None:
            reception.report_soon(now)
        if status := dict(roster.dismissed).get(reception.contact.party):
            reception.dismiss(status, None, now)

    def _renew_joins_before(self, welcomed: Reception) -> None:
        """Makes earlier joins start again, so that a delayed welcome cannot roll back a newer transfer."""
        for each in takewhile(lambda each: each is not welcomed, list(self._receptions.values())):
            if self._settings.trust and each.state is ReceptionState.JOINING:
                self._retire(each)

    def _has_room(self, reception: Reception, now: float) -> bool:
        if earlier := self._predecessor(reception):
            return now - earlier.contact.heard_at > _RESTART_SILENCE
        busy = sum(each.state is ReceptionState.RECEIVING for each in self._receptions.values())
        if busy >= limits.MAX_TRANSFERS:
            self.outbox.lasting_notice(
                "busy", f"{busy} transfers are under way: more must wait their turn", now
            )
        return busy < (1 if self._settings.once else limits.MAX_TRANSFERS)

    def _predecessor(self, reception: Reception) -> Reception | None:
        """A transfer under way of the same files from the same host."""
        origin = reception.offer.origin, reception.contact.address[0]
        for each in self._receptions.values():
            if (
                each.state is ReceptionState.RECEIVING
                and (each.offer.origin, each.contact.address[0]) == origin
                and each.restartable
            ):
                return each
        return None

    def _retire(self, reception: Reception) -> None:
        del self._receptions[reception.contact.transfer]
        # After a mere silence it may join again, and resume.
        if reception.status not in (None, Status.TIMEOUT):
            self._past[reception.contact.transfer] = None
            if len(self._past) > _REMEMBERED_TRANSFERS:
                del self._past[next(iter(self._past))]
