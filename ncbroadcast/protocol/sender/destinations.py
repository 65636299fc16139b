"""Where the sender's datagrams go: to the group, and to each receiver that multicast does not reach."""

from collections.abc import Iterable, Iterator

from ncbroadcast.protocol.machine import Address
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.sender.roster.members import Members
from ncbroadcast.protocol.session.membership import Cookies
from ncbroadcast.wire.messages import Join, Report

Targets = tuple[Address | None, ...]  # None stands for the group


class Destinations:
    def __init__(self, members: Members, secret: bytes) -> None:
        self._members, self.cookies = members, Cookies(secret)
        self.by_unicast = False  # whether every member gets a copy of its own, and the group none
        self._everyone: Targets | None = None

    @property
    def everyone(self) -> Targets:
        if self._everyone is None:
            own = tuple(_addresses(self._members.live))
            self._everyone = own if self.by_unicast and own else (None, *own)
        return self._everyone

    def locate(self, member: Member, message: Join | Report, source: Address) -> None:
        """Notes where a member's newest datagram came from, and whether it is to get unicast there."""
        asks = self.cookies.proves(message.cookie, source)
        echoes = isinstance(message, Report) and message.echo and self.cookies.proves(message.echo[0], source)
        member.proven = bool(asks or echoes or (member.proven and source == member.address))
        unicast = asks or (self.by_unicast and member.proven)
        if (unicast, source) != (member.unicast, member.address):
            member.unicast, member.address = unicast, source
            self.refresh()

    def switch(self, *, by_unicast: bool) -> None:
        self.by_unicast = by_unicast
        for member in self._members.live:
            member.unicast = member.proven and (by_unicast or member.report.cookie is not None)
        self.refresh()

    def refresh(self) -> None:
        """Call when members have come or gone."""
        self._everyone = None

    def including(self, others: Iterable[Member] = ()) -> Targets:
        """Everyone, the group, and some members that may not be live."""
        return tuple(dict.fromkeys((None, *self.everyone, *_addresses(others))))


def _addresses(members: Iterable[Member]) -> Iterator[Address]:
    return (member.address for member in members if member.unicast)
