"""Where a sender's datagrams go: to the group, and to each receiver that multicast does not reach."""

import hmac
from collections.abc import Callable, Iterable

from ncbroadcast.protocol.machine import Address, Targets
from ncbroadcast.protocol.session.parties import Party
from ncbroadcast.wire.messages import ID_BYTES


class Destinations:
    """Chooses multicast or unicast for each receiver that is `served`.

    Unicast goes only to an address that has returned the cookie sent there, so a forged source address
    cannot aim the data at a host that never asked for it.
    """

    def __init__(self, served: Callable[[], Iterable[Party]], secret: bytes) -> None:
        self.copy_each = False  # whether every receiver gets a copy of its own, and the group none
        self._served, self._secret = served, secret
        self._everyone: Targets | None = None

    @property
    def everyone(self) -> Targets:
        if self._everyone is None:
            copies = _unicast_addresses(self._served())
            self._everyone = copies if self.copy_each and copies else (None, *copies)
        return self._everyone

    def including(self, others: Iterable[Party] = ()) -> Targets:
        """Everyone, the group, and some receivers that may no longer be served."""
        return tuple(dict.fromkeys((None, *self.everyone, *_unicast_addresses(others))))

    def cookie_for(self, address: Address) -> bytes:
        return hmac.digest(self._secret, repr(address).encode(), "sha256")[:ID_BYTES]

    def locate(self, party: Party, source: Address, cookie: bytes | None, echo: bytes | None = None) -> None:
        """A party has spoken from `source`. `cookie` asks for unicast; `echo` only proves the address."""
        before = party.unicast, party.address
        asks, echoes = self._proves(cookie, source), self._proves(echo, source)
        party.locate(source, asks_for_unicast=asks, echoes_cookie=echoes)
        party.choose_route(copy_each=self.copy_each)
        if (party.unicast, party.address) != before:
            self.refresh()

    def switch(self, *, copy_each: bool) -> None:
        self.copy_each = copy_each
        for party in self._served():
            party.choose_route(copy_each=copy_each)
        self.refresh()

    def refresh(self) -> None:
        """Call when receivers have come or gone."""
        self._everyone = None

    def _proves(self, cookie: bytes | None, source: Address) -> bool:
        return cookie is not None and hmac.compare_digest(cookie, self.cookie_for(source))


def _unicast_addresses(parties: Iterable[Party]) -> Targets:
    return tuple(dict.fromkeys(party.address for party in parties if party.unicast))
