"""Recognises a receiver that has restarted, and one that keeps restarting to no effect."""

from collections.abc import Hashable
from typing import Generic, NamedTuple, TypeVar

from ncbroadcast.protocol.machine import Address
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.ids import BlockSet
from ncbroadcast.wire.messages import Join

T = TypeVar("T")
_FRUITLESS_RESTARTS = 8  # in a row: a receiver that is run in a loop must not keep the sender going


class Identity(NamedTuple):
    """Clones share a name and folder, and behind a NAT a `host`. A reboot may change both addresses."""

    name_and_folder: bytes  # a digest, as are the next two
    hardware: bytes | None  # its network card's address; this and the next are None from version 0.1.0
    own_address: bytes | None  # its IP address as it sees it
    host: str  # its IP address as we see it

    @classmethod
    def of(cls, join: Join, source: Address) -> "Identity":
        return cls(join.identity, join.hardware, join.place, source[0])

    def is_same_as(self, other: "Identity") -> bool:
        """A restart keeps the address, as a container's does, or else the card, as a reboot does."""
        if self.own_address == other.own_address or None in (self.own_address, other.own_address):
            return self.host == other.host  # if not, they are behind different NATs
        return self.hardware is not None and self.hardware == other.hardware

    def index_keys(self) -> list[Hashable]:
        """Those under which it is listed."""
        return [
            (self.name_and_folder, self.own_address, self.host),
            ("card", self.name_and_folder, self.hardware or self.host),
            (self.name_and_folder, self.host),
        ]

    def search_keys(self) -> list[Hashable]:
        """Any identity that is the same is listed under one of these."""
        if self.own_address is None:
            return [(self.name_and_folder, self.host)]
        return [*self.index_keys()[:2], (self.name_and_folder, None, self.host)]


class IdentityIndex(Generic[T]):
    """Finds the holders of an identity without comparing it with every other."""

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
            for key in identity.search_keys()
            for holder, known in self._index.get(key, {}).items()
        }
        return [holder for holder, known in near.items() if identity.is_same_as(known)]


class RestartHistory:
    """How far a receiver has come over all its runs, and how many in a row have brought it no further."""

    def __init__(self) -> None:
        self._most_stored = self._fruitless_restarts = 0
        self._resumed_at: int | None = None  # the offset of the first content that this run has wanted

    @property
    def is_crash_looping(self) -> bool:
        return self._fruitless_restarts >= _FRUITLESS_RESTARTS

    def handle_wanted(self, wanted: BlockSet, layout: Layout) -> None:
        if (first := wanted.first_index(layout.manifest_blocks)) is not None:
            offset = layout.span(first)[0]
            self._resumed_at = offset if self._resumed_at is None else min(self._resumed_at, offset)

    def inherit(self, earlier: "RestartHistory", stored: int, *, counts: bool) -> None:
        """The earlier run had `stored` bytes. What it never asked for, it must have had from before."""
        self._most_stored = max(earlier._most_stored, stored, earlier._resumed_at or 0)
        if counts and self._most_stored == earlier._most_stored:
            self._fruitless_restarts = earlier._fruitless_restarts + 1
