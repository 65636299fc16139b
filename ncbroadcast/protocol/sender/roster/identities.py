"""Tells a receiver that has restarted from another that merely looks like it."""

from collections.abc import Hashable
from typing import Generic, NamedTuple, TypeVar

from ncbroadcast.protocol.machine import Address
from ncbroadcast.wire.messages import Join

T = TypeVar("T")


class Identity(NamedTuple):
    """Clones share a `role`, and behind a NAT a `host`. A reboot may change `place` and `host`."""

    role: bytes  # its name and where it writes
    hardware: bytes | None  # its network card; None from the first release, as is `place`
    place: bytes | None  # its address, as it sees it
    host: str  # and as we do

    @classmethod
    def of(cls, join: Join, source: Address) -> "Identity":
        return cls(join.identity, join.hardware, join.place, source[0])

    def is_same_as(self, other: "Identity") -> bool:
        """A restart keeps the address, as a container's does, or else the card, as a reboot does."""
        if self.place == other.place:
            return self.host == other.host  # if not, they are behind different NATs
        return self.hardware is not None and self.hardware == other.hardware

    def index_keys(self) -> list[Hashable]:
        """Two that are the same have one of these in common."""
        by_card = [(self.role, self.hardware)] if self.hardware else []
        return [(self.role, self.place, self.host), *by_card]


class Identities(Generic[T]):
    def __init__(self) -> None:
        self._index: dict[Hashable, dict[T, Identity]] = {}

    def add(self, holder: T, identity: Identity) -> None:
        for key in identity.index_keys():
            self._index.setdefault(key, {})[holder] = identity

    def remove(self, holder: T, identity: Identity) -> None:
        for key in identity.index_keys():
            del self._index[key][holder]
            if not self._index[key]:
                del self._index[key]

    def matching(self, identity: Identity) -> list[T]:
        near = {
            holder: known
            for key in identity.index_keys()
            for holder, known in self._index.get(key, {}).items()
        }
        return [holder for holder, known in near.items() if identity.is_same_as(known)]
