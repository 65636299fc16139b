"""A receiver's count of the sender's datagrams."""

from ncbroadcast.wire.datagrams import Packet
from ncbroadcast.wire.messages import Beat, Offer
from ncbroadcast.wire.replay import ReplayWindow


class LossCounter:
    """Tells new datagrams from repeated ones, and measures the loss of those that were sent to everyone.

    The sender's answers to single addresses take sequence numbers too. Its invitations say how many there
    have been, so that they can be left out.
    """

    def __init__(self, sequence: int, answers: int, now: float) -> None:
        """Counts from the datagram with that `sequence`, by which there had been so many `answers`."""
        self.heard = self.own_answers = 0
        self.newest_at = now
        self._window, self._first_sequence = ReplayWindow(sequence), sequence
        self._first_answers = self._answers = answers

    @property
    def newest(self) -> int:
        return self._window.newest

    @property
    def loss(self) -> float:
        sent = self.newest - self._first_sequence - (self._answers - self._first_answers)
        return max(0.0, 1 - (self.heard - self.own_answers) / sent) if sent > 0 else 0.0

    def count(self, packet: Packet, arrived: float) -> int:
        """How many of a packet's datagrams are new."""
        if packet.sequence > self.newest:
            self.newest_at = arrived
        fresh = self._window.admit(packet.sequence, packet.sequences)
        self.heard += fresh
        if fresh and isinstance(invitation := packet.message, Offer | Beat):
            self._answers = max(self._answers, invitation.answers)
            if invitation.cookie and invitation.answers:
                self.own_answers += 1
        return fresh
