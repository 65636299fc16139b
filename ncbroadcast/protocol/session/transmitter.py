"""A sender's way out: numbers and seals its datagrams, and queues its control messages."""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from typing import TypeVar

from ncbroadcast.protocol.congestion.pacer import FRAMING_BYTES
from ncbroadcast.protocol.machine import Address, Targets, Transmit
from ncbroadcast.protocol.session.destinations import Destinations
from ncbroadcast.wire.datagrams import Writer
from ncbroadcast.wire.messages import Beat, Control, Message, Offer, Poll

MOST_COPIES = 4  # of one poll, or one answer to it
_BACKLOG = 256  # requests are ignored while this many control messages wait for the socket
_LONGEST_TRAIN = 80  # control datagrams that leave back to back
_REMEMBERED_ANSWERS = 4096

Invitation = TypeVar("Invitation", Offer, Beat)


class Transmitter:
    """Turns messages into transmits for `destinations`, and counts what they cost.

    An *answer* is an invitation sent to one address. It takes a sequence number that the other receivers
    never see, so the transmitter remembers which those were, and they are not counted as loss.
    """

    def __init__(self, writer: Writer, destinations: Destinations) -> None:
        self.destinations = destinations
        self.total_bytes = self.wire_bytes = 0  # counting one copy of each datagram, and counting all
        self.answers = 0
        self._writer = writer
        self._control: deque[tuple[Control, Targets]] = deque()
        self._multicast_host = ""
        self._answer_sequences: list[int] = []  # the latest
        self._forgotten_answers = 0

    @property
    def sequence(self) -> int:
        """Of the last datagram sent."""
        return self._writer.sequence

    @property
    def has_control(self) -> bool:
        return bool(self._control)

    @property
    def is_backed_up(self) -> bool:
        return len(self._control) >= _BACKLOG

    def move_to(self, host: str) -> None:
        """Multicast now comes from this address."""
        self._multicast_host = host

    def enqueue(self, message: Control, targets: Targets | None = None) -> None:
        """With no `targets`, it goes to everyone."""
        self._control.append((message, targets or self.destinations.everyone))

    def discard_control(self) -> None:
        self._control.clear()

    def as_answer(self, invitation: Invitation, address: Address) -> Invitation:
        """With the cookie for that address. The caller must enqueue it."""
        self.answers += 1
        cookie = self.destinations.cookie_for(address)
        return invitation._replace(cookie=cookie, host=self._multicast_host, answers=self.answers)

    def sent_to_all(self, sequence: int) -> int:
        """How many of the datagrams up to a sequence number were not answers."""
        return sequence - self._forgotten_answers - bisect_right(self._answer_sequences, sequence)

    def is_answer(self, sequence: int) -> bool:
        return self.sent_to_all(sequence) == self.sent_to_all(sequence - 1)

    def send_control(self, now: float) -> Transmit:
        """Offers and polls in a row for the same targets leave together, as a train of probes must."""
        train: list[Control] = []
        targets = self._control[0][1]
        while self._control and self._control[0][1] == targets and len(train) < _LONGEST_TRAIN:
            train.append(message := self._control.popleft()[0])
            if isinstance(message, Offer | Beat) and message.cookie:
                self._remember_answer(self.sequence + len(train))
            if not isinstance(message, Offer | Poll):
                break
        return self._account(Transmit(self._writer.write(*train), targets), now, data=False)

    def send(self, messages: Sequence[Message], now: float, *, data: bool) -> Transmit | None:
        """To everyone, ahead of any control messages that wait."""
        if not messages:
            return None
        return self._account(
            Transmit(self._writer.write(*messages), self.destinations.everyone), now, data=data
        )

    def _account(self, transmit: Transmit, now: float, *, data: bool) -> Transmit:
        size = transmit.datagrams.nbytes + FRAMING_BYTES * len(transmit.datagrams)
        self.total_bytes += size
        self.wire_bytes += size * len(transmit.destinations)
        return transmit

    def _remember_answer(self, sequence: int) -> None:
        self._answer_sequences.append(sequence)
        if len(self._answer_sequences) == 2 * _REMEMBERED_ANSWERS:
            del self._answer_sequences[:_REMEMBERED_ANSWERS]
            self._forgotten_answers += _REMEMBERED_ANSWERS


def copies_for(losses: list[float], likely_missed: float) -> int:
    """How often to send a message over links with these losses, for so few to be expected to miss it."""
    enough = (n for n in range(1, MOST_COPIES) if sum(loss**n for loss in losses) < likely_missed)
    return next(enough, MOST_COPIES)
