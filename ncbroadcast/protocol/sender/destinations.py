"""Where the sender's datagrams go: to the group, and to each receiver that multicast does not reach."""

import hmac
from collections.abc import Iterable, Iterator

from ncbroadcast.protocol.machine import Address
from ncbroadcast.protocol.sender.member import Member
from ncbroadcast.protocol.sender.members import Members
from ncbroadcast.wire.messages import ID_BYTES

Targets = tuple[Address | None, ...]  # None stands for the group


class Destinations:
    """Unicast goes only to an address that has returned the cookie sent there.

    So a forged source address cannot aim the transfer at a host that never asked for it.
    """

    def __init__(self, members: Members, secret: bytes) -> None:
        self._members, self._secret = members, secret
        self._everyone: Targets | None = None

    @property
    def everyone(self) -> Targets:
        if self._everyone is None:
            self._everyone = (None, *_addresses(self._members.live))
        return self._everyone

    def cookie(self, address: Address) -> bytes:
        return hmac.digest(self._secret, repr(address).encode(), "sha256")[:ID_BYTES]

    def locate(self, member: Member, cookie: bytes | None, source: Address) -> None:
        """Notes where a member's newest datagram came from, and whether it asks for unicast."""
        unicast = cookie is not None and hmac.compare_digest(cookie, self.cookie(source))
        if (unicast, source) != (member.unicast, member.address):
            member.unicast, member.address = unicast, source
            self.refresh()

    def refresh(self) -> None:
        """Call when members have come or gone."""
        self._everyone = None

    def including(self, others: Iterable[Member]) -> Targets:
        """Everyone, and some members that may not be live."""
        return tuple(dict.fromkeys((*self.everyone, *_addresses(others))))


def _addresses(members: Iterable[Member]) -> Iterator[Address]:
    return (member.address for member in members if member.unicast)
