"""What the receivers of files and of live streams have in common."""

import math
from collections import deque
from collections.abc import Callable

from ncbroadcast.batch import Batch
from ncbroadcast.protocol.machine import Address, Machine, Transmit
from ncbroadcast.protocol.session.contact import Origin, SenderContact, SilenceLimits
from ncbroadcast.protocol.settings import ReceiverSettings
from ncbroadcast.protocol.timers import HINT_AFTER
from ncbroadcast.wire import header
from ncbroadcast.wire.datagrams import Writer
from ncbroadcast.wire.messages import HELLO, ID_BYTES


class ReceivingMachine(Machine):
    """Waits for a sender, greets one that is named, and knows how each datagram arrived."""

    def __init__(self, settings: ReceiverSettings, entropy: Callable[[int], bytes], now: float) -> None:
        super().__init__(settings.key)
        self._settings, self._entropy = settings, entropy
        self._transmits: deque[Transmit] = deque()
        self._greeter = Writer(header.NO_TRANSFER, entropy(ID_BYTES), settings.key)
        self._by_multicast = True
        self._accepting = True  # new transfers
        self._hint_at = now + HINT_AFTER
        self._give_up_at = math.inf if settings.wait is None else now + settings.wait

    def attach(self, largest_datagram: int, address_digests: tuple[bytes, bytes]) -> None:
        """Describes the interface that the next datagrams have come by."""
        if (largest_datagram, address_digests) != (
            self._settings.largest_datagram,
            self._settings.address_digests,
        ):
            self._settings = self._settings._replace(
                largest_datagram=largest_datagram, address_digests=address_digests
            )

    def name_sender(self, host: str) -> None:
        if self._settings.sender:
            self._settings = self._settings._replace(sender=(host, self._settings.sender[1]))

    def handle_unicast(self, datagrams: Batch, source: Address, arrived: float, now: float) -> None:
        """As `handle_datagrams`, for those that came to our own address and not to the group."""
        self._by_multicast = False
        self.handle_datagrams(datagrams, source, arrived, now)
        self._by_multicast = True

    def handle_overflow(self, datagrams: int) -> None:
        """The socket had no room for this many."""
        self.outbox.drop("overflow", datagrams)

    def _origin_of(self, source: Address) -> Origin:
        named = self._settings.sender
        return Origin(source, self._by_multicast, answerable=named is None or source[0] == named[0])

    def _make_contact(
        self, transfer: bytes, origin: Origin, silence: SilenceLimits, now: float
    ) -> SenderContact:
        return SenderContact(transfer, self._entropy(ID_BYTES), origin, self._settings, silence, now)

    def _greet(self) -> None:
        if self._settings.sender:
            self._transmits.append(Transmit(self._greeter.write(HELLO), (self._settings.sender,)))

    def _check_waiting(self, awaited: str, now: float) -> None:
        """Explains a long wait for the first transfer or stream, and ends it when `wait` is over."""
        if now >= self._give_up_at:
            self._give_up_at = math.inf
            self.outbox.notice("gave-up", f"no {awaited} began within {self._settings.wait:g} s")
            self.interrupt(now)
        if now >= self._hint_at:
            self._hint_at = math.inf
            cure = "that it runs" if self._settings.sender else "--group and --port, or give --sender HOST"
            self.outbox.notice(
                "no-sender",
                f"no sender is heard yet; if one should be, check {cure}, and let that UDP port in",
            )
