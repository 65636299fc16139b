"""A receiver's contact with one sender."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from ncbroadcast.protocol.machine import Address, Outbox, Transmit
from ncbroadcast.protocol.settings import ReceiverSettings
from ncbroadcast.protocol.timers import LINK_DOWN_AFTER
from ncbroadcast.wire.datagrams import Writer
from ncbroadcast.wire.messages import Beat, Control, Offer

_JOINS_PER_DATAGRAM = 3  # heard, so that one forged invitation cannot aim a flood at another host


class Origin(NamedTuple):
    """Where a datagram came from, and how."""

    address: Address
    multicast: bool
    answerable: bool  # False for a named sender's other address, which we may have no route to


class SilenceLimits(NamedTuple):
    """Seconds of silence, which depend on how often this kind of sender speaks."""

    address: float  # after which feedback follows the sender to a new address
    multicast: float  # after which unicast is asked for


class SenderContact:
    """Knows where the sender is, whether its multicast arrives, and how to speak to it as one party."""

    def __init__(
        self,
        transfer: bytes,
        party: bytes,
        origin: Origin,
        settings: ReceiverSettings,
        silence: SilenceLimits,
        now: float,
    ) -> None:
        self.transfer, self.party, self.address = transfer, party, origin.address
        self.heard_at = self._address_heard_at = now
        self.cookie: bytes | None = None
        self._multicast_host = ""  # where the sender says that its multicast comes from
        self.link_down = False
        self._writer = Writer(transfer, party, settings.key)
        self._named, self._silence = settings.sender is not None, silence
        self._multicast_at = now if origin.multicast else -math.inf
        self._heard = 1  # datagrams

    @property
    def may_join(self) -> bool:
        return self._writer.sequence < _JOINS_PER_DATAGRAM * self._heard

    def accepts(self, origin: Origin) -> bool:
        return origin.answerable or origin.address[0] == self._multicast_host

    def wants_unicast(self, now: float) -> bool:
        return self._named and now - self._multicast_at > self._silence.multicast

    def unicast_cookie(self, now: float) -> bytes | None:
        """Returning the cookie asks for unicast, so it is returned only while that is wanted."""
        return self.cookie if self.wants_unicast(now) else None

    def handle_heard(self, datagrams: int, origin: Origin, now: float) -> None:
        self._heard += datagrams
        self.heard_at = now
        if origin.multicast:
            self._multicast_at = now
        moved = origin.answerable and now - self._address_heard_at > self._silence.address
        if origin.address == self.address or moved:
            self.address, self._address_heard_at = origin.address, now

    def handle_invitation(self, invitation: Offer | Beat) -> None:
        if invitation.cookie:
            self.cookie, self._multicast_host = invitation.cookie, invitation.host

    def check_link(self, name: str, outbox: Outbox, now: float) -> None:
        """Tells the user when the sender falls silent, and when it is back."""
        was_down, self.link_down = self.link_down, now - self.heard_at > LINK_DOWN_AFTER
        if self.link_down and not was_down:
            outbox.notice("link-down", f"{name} has gone silent")
        elif was_down and not self.link_down:
            outbox.notice("link-up", f"{name} is back")

    def transmit(self, messages: Iterable[Control]) -> Transmit:
        return Transmit(self._writer.write(*messages), (self.address,))
