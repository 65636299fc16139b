"""The receiver's state machine: finds transfers, and runs a reception for each."""

import math
from collections.abc import Callable
from itertools import takewhile

from ncbroadcast import limits
from ncbroadcast.errors import Status
from ncbroadcast.protocol.machine import Address, Transmit
from ncbroadcast.protocol.receiver.reception import Reception, State
from ncbroadcast.protocol.session.receiving import ReceivingMachine
from ncbroadcast.protocol.settings import ReceiverSettings
from ncbroadcast.protocol.storage_interface import Sink
from ncbroadcast.protocol.timers import HINT_AFTER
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
        super().__init__(settings, entropy)
        self._open_sink = open_sink
        self._receptions: dict[bytes, Reception] = {}
        self._hooked: dict[bytes, Reception] = {}  # verified, and the user's hook has not ended
        self._past: dict[bytes, None] = {}
        self._hello_at = now if settings.sender else math.inf
        self._hint_at = now + HINT_AFTER
        self._taking = True  # new transfers
        self._told_of_live = False
        self._give_up_at = math.inf if settings.wait is None else now + settings.wait

    @property
    def finished(self) -> bool:
        return not (self._taking or self.busy or self._hooked)

    @property
    def busy(self) -> bool:
        """Whether any transfer is being joined, received or wound up."""
        return bool(self._receptions or self._transmits)

    @property
    def read_delay(self) -> float:
        receiving = (each for each in self._receptions.values() if each.state is State.RECEIVING)
        return min((each.read_delay for each in receiving), default=0.0)

    def handle_overflow(self, datagrams: int) -> None:
        super().handle_overflow(datagrams)
        for reception in self._receptions.values():
            reception.reporter.overflows += datagrams

    def interrupt(self, now: float) -> None:
        self._taking, self._hello_at = False, math.inf
        for reception in self._receptions.values():
            reception.interrupt(now)
            if reception.state is State.LINGERING:
                reception.report_soon(now)
                self._transmits.append(Transmit(reception.poll_datagrams(now), (reception.address,)))
        self._receptions.clear()
        self._hooked.clear()

    def handle_hook(self, transfer: str, problem: str, now: float) -> None:
        """The user's hook has ended for a verified transfer. `problem` is empty if all went well."""
        reception = self._hooked.pop(bytes.fromhex(transfer), None)
        if reception and (datagrams := reception.handle_hook(problem, now)):
            self._transmits.append(Transmit(datagrams, (reception.address,)))

    def deadline(self) -> float:
        return min(
            self._hello_at,
            self._hint_at,
            self._give_up_at,
            *(each.deadline() for each in self._receptions.values()),
        )

    def advance(self, now: float) -> None:
        for reception in list(self._receptions.values()):
            status = reception.status
            reception.advance(now)
            if self._settings.hooked and status != reception.status == Status.VERIFIED:
                self._hooked[reception.transfer] = reception
            if self._settings.once and reception.has_outcome:
                self._taking = False
            if reception.state is State.CLOSED or (reception.state is State.JOINING and not self._taking):
                self._retire(reception)
        if now >= self._hello_at and self._settings.sender:
            self._hello_at = now + _HELLO_INTERVAL
            if self._needs_hello(now):
                self._greet()
        if now >= self._give_up_at:
            self.outbox.notice("gave-up", f"no transfer began within {self._settings.wait:g} s")
            self._give_up_at = math.inf
            self.interrupt(now)
        if now >= self._hint_at:
            self._hint_at = math.inf
            cure = (
                "check that it runs"
                if self._settings.sender
                else "check --group and --port, or give --sender HOST"
            )
            self.outbox.notice(
                "no-sender", f"no sender is heard yet; if one should be, {cure}, and let that UDP port in"
            )

    def poll_transmit(self, now: float) -> Transmit | None:
        if self._transmits:
            return self._transmits.popleft()
        for reception in self._receptions.values():
            if datagrams := reception.poll_datagrams(now):
                return Transmit(datagrams, (reception.address,))
        return None

    def _handle_packets(
        self, packets: list[Packet], datagrams: list[bytes], source: Address, arrived: float, now: float
    ) -> None:
        stranger = self._settings.sender and source[0] != self._settings.sender[0]
        for packet in packets:
            reception = self._receptions.get(packet.transfer)
            if stranger and not (reception and source[0] == reception.multicast_host):
                self.outbox.dropped["other-sender"] += 1
            elif packet.party != header.SENDER or (
                reception is None and not isinstance(packet.message, Offer)
            ):
                self.outbox.dropped["not-ours"] += 1
                if isinstance(packet.message, Beat) and not self._told_of_live:
                    self._told_of_live = True
                    self.outbox.notice(
                        "live", f"{source[0]} sends a live stream: take it with --out udp://HOST:PORT"
                    )
            elif reception is None:
                self._consider(packet, source, now)
            elif reception.admit(packet, arrived, now):
                if not stranger:
                    reception.follow(source, now)
                if self._by_multicast:
                    reception.multicast_at = now
                if isinstance(packet.message, Roster):
                    self._handle_roster(reception, packet.message, now)
                else:
                    reception.handle(packet.message, packet.sequence, now)

    def _needs_hello(self, now: float) -> bool:
        """An answer brings the offer, and makes a receiver that multicast has left ask for unicast."""
        cut_off = (
            each.wants_unicast(now) and (not each.cookie or now - each.heard_at > _HELLO_INTERVAL)
            for each in self._receptions.values()
        )
        return any(cut_off) or (self._taking and not self._receptions)

    def _consider(self, packet: Packet, source: Address, now: float) -> None:
        self._hint_at = math.inf
        reception = None
        if self._taking and packet.transfer not in self._past:
            reception = Reception(packet, source, self._settings, self._entropy, self.outbox, now)
        if reception is None or not self._has_room(reception, now):
            self.outbox.dropped["offer-declined"] += 1
            return
        idle = [each for each in self._receptions.values() if each.state is not State.RECEIVING]
        if len(idle) >= limits.MAX_JOINING:
            self._retire(min(idle, key=lambda each: each.heard_at))
        if self._by_multicast:
            reception.multicast_at = now
        self._receptions[packet.transfer] = reception

    def _handle_roster(self, reception: Reception, roster: Roster, now: float) -> None:
        number = dict(roster.welcomed).get(reception.party)
        if number is not None and reception.state is State.JOINING:
            if not (self._taking and self._has_room(reception, now)):
                reception.state = State.CLOSED
                return
            if earlier := self._predecessor(reception):
                earlier.abandon()
                self.outbox.notice("restarted", f"{reception.offer.sender} has started again: resuming")
            reception.begin(number, self._open_sink(), now)
            self._give_up_at = math.inf
            self._renew_joins_before(reception)
        if number is not None:
            reception.report_soon(now)
        if status := dict(roster.dismissed).get(reception.party):
            reception.dismiss(status, None, now)

    def _renew_joins_before(self, welcomed: Reception) -> None:
        """A signed welcome that was held back must not make an older transfer pass for the newer."""
        for each in takewhile(lambda each: each is not welcomed, list(self._receptions.values())):
            if self._settings.trust and each.state is State.JOINING:
                self._retire(each)

    def _has_room(self, reception: Reception, now: float) -> bool:
        if earlier := self._predecessor(reception):
            return now - earlier.heard_at > _RESTART_SILENCE
        busy = sum(each.state is State.RECEIVING for each in self._receptions.values())
        if busy >= limits.MAX_TRANSFERS and not self.outbox.dropped["offer-declined"]:
            self.outbox.notice(
                "busy", f"{limits.MAX_TRANSFERS} transfers are under way: more must wait their turn"
            )
        return busy < (1 if self._settings.once else limits.MAX_TRANSFERS)

    def _predecessor(self, reception: Reception) -> Reception | None:
        """A transfer under way of the same files from the same host."""
        origin = reception.offer.origin, reception.address[0]
        for each in self._receptions.values():
            if (
                each.state is State.RECEIVING
                and (each.offer.origin, each.address[0]) == origin
                and each.restartable
            ):
                return each
        return None

    def _retire(self, reception: Reception) -> None:
        del self._receptions[reception.transfer]
        # After a mere silence it may join again, and resume.
        if reception.status not in (None, Status.TIMEOUT):
            self._past[reception.transfer] = None
            if len(self._past) > _REMEMBERED_TRANSFERS:
                del self._past[next(iter(self._past))]
