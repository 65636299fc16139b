"""The receivers that have asked to join, as any kind of sender knows them."""

from itertools import count
from typing import Generic, TypeVar

from ncbroadcast import limits
from ncbroadcast.protocol.machine import Address, Outbox
from ncbroadcast.wire.capabilities import version_of
from ncbroadcast.wire.messages import Join, Tune


class Party:
    """One run of one receiver in one transfer: its number in polls, and where it is reached."""

    def __init__(self, party: bytes, number: int, join: Join | Tune, address: Address, now: float) -> None:
        self.party, self.number, self.address = party, number, address
        self.name, self.version = join.name, version_of(join)
        self.heard_at = now
        self.sequence = 0  # of its newest datagram
        self.unicast = False  # whether it is sent a copy of its own
        self.address_proven = False  # whether it has returned the cookie that was sent to its address
        self._asks_for_unicast = False

    def handle_datagram(self, sequence: int) -> None:
        self.sequence = sequence

    def locate(self, source: Address, *, asks_for_unicast: bool, echoes_cookie: bool) -> None:
        unmoved = self.address_proven and source == self.address
        self.address_proven = asks_for_unicast or echoes_cookie or unmoved
        self.address, self._asks_for_unicast = source, asks_for_unicast

    def choose_route(self, *, copy_each: bool) -> None:
        self.unicast = self._asks_for_unicast or (copy_each and self.address_proven)

    def forget_proof(self) -> None:
        self.address_proven = False


P = TypeVar("P", bound=Party)


class PartyTable(Generic[P]):
    """Gives each party a number. One is reused only after all others, so stale polls miss a newcomer."""

    def __init__(self, outbox: Outbox) -> None:
        self.by_party: dict[bytes, P] = {}
        self._outbox = outbox
        self._numbers: set[int] = set()
        self._turn = count()

    @property
    def _is_full(self) -> bool:
        return len(self._numbers) == limits.MAX_RECEIVERS

    def _refuse_crowd(self, now: float) -> None:
        self._outbox.lasting_notice(
            "crowded", f"refusing receivers past the limit of {limits.MAX_RECEIVERS}", now
        )
        self._outbox.drop("crowded")

    def _take_number(self) -> int:
        assert not self._is_full
        candidates = (number % limits.MAX_RECEIVERS for number in self._turn)
        number = next(number for number in candidates if number not in self._numbers)
        self._numbers.add(number)
        return number

    def _release(self, party: P) -> None:
        del self.by_party[party.party]
        self._numbers.remove(party.number)
