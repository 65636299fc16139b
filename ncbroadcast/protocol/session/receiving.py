"""What the receivers of files and of live streams have in common."""

from collections import deque
from collections.abc import Callable

from ncbroadcast.protocol.machine import Address, Machine, Transmit
from ncbroadcast.protocol.settings import ReceiverSettings
from ncbroadcast.wire import header
from ncbroadcast.wire.datagrams import Writer
from ncbroadcast.wire.messages import HELLO, ID_BYTES


class ReceivingMachine(Machine):
    """Knows which interface and socket each datagram came by, and can greet a named sender."""

    def __init__(self, settings: ReceiverSettings, entropy: Callable[[int], bytes]) -> None:
        super().__init__(settings.key)
        self._settings, self._entropy = settings, entropy
        self._transmits: deque[Transmit] = deque()
        self._greeter = Writer(header.NO_TRANSFER, entropy(ID_BYTES), settings.key)
        self._by_multicast = True

    def attach(self, largest_datagram: int, marks: tuple[bytes, bytes]) -> None:
        """Describes the interface that the next datagrams have come by."""
        if (largest_datagram, marks) != (self._settings.largest_datagram, self._settings.marks):
            self._settings = self._settings._replace(largest_datagram=largest_datagram, marks=marks)

    def name_sender(self, host: str) -> None:
        if self._settings.sender:
            self._settings = self._settings._replace(sender=(host, self._settings.sender[1]))

    def handle_unicast(self, datagrams: list[bytes], source: Address, arrived: float, now: float) -> None:
        """As `handle_datagrams`, for those that came to our own address and not to the group."""
        self._by_multicast = False
        self.handle_datagrams(datagrams, source, arrived, now)
        self._by_multicast = True

    def handle_overflow(self, datagrams: int) -> None:
        """The socket had no room for this many."""
        self.outbox.dropped["overflow"] += datagrams

    def _greet(self) -> None:
        if self._settings.sender:
            self._transmits.append(Transmit(self._greeter.write(HELLO), (self._settings.sender,)))
