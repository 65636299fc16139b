"""Which blocks are in flight, and whose packets go next."""

import math
from functools import partial

from ncbroadcast.protocol.sender.demand import Demand
from ncbroadcast.protocol.sender.hedging import Hedge
from ncbroadcast.protocol.sender.member import Member
from ncbroadcast.protocol.sender.repair import OpenBlock
from ncbroadcast.protocol.sender.short_headers import ShortHeaders
from ncbroadcast.protocol.sender.supply import Supply
from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire import blocks
from ncbroadcast.wire.blocks import Layout
from ncbroadcast.wire.forms import NARROW_SET_BYTES, widths_of
from ncbroadcast.wire.messages import Data

_READ_AHEAD_BYTES = 3 << 20  # loaded and hashed before the link needs it


class Schedule:
    """The manifest goes before content, and new blocks before old ones.

    A block is chosen, loaded (`_coming`), opened, and closed once its audience has it. At most a window
    of blocks is open, which is what receivers have memory for.
    Repairs take turns with the systematic phase, which spreads out the receivers' work of decoding.
    """

    def __init__(self, layout: Layout, supply: Supply, settings: SenderSettings) -> None:
        self.open: dict[int, OpenBlock] = {}
        self.systematic_packets = self.coded_packets = 0
        self._layout, self._supply, self._widths = layout, supply, widths_of(layout)
        self._narrow_scheme = ShortHeaders(settings.scheme, NARROW_SET_BYTES)
        self._scheme = (
            ShortHeaders(settings.scheme, settings.set_bytes) if settings.set_bytes else settings.scheme
        )
        self._coming: dict[int, bytearray | None] = {}  # in order; None while it loads
        self._read_ahead = max(2, min(layout.window // 2, _READ_AHEAD_BYTES // layout.capacity))
        self._hedge = Hedge() if settings.hedges else None
        self._sent = Ranges()  # numbers
        self._frontier = 0  # no block from here on has been chosen yet
        self._repairs_turn = False

    @property
    def busy(self) -> bool:
        """Whether there is data to send, now or as soon as it is read."""
        return bool(self._coming) or any(block.sending for block in self.open.values())

    @property
    def occupied(self) -> bool:
        """Whether the link has work that needs no more feedback."""
        loading = next(iter(self._coming.values()), b"") is None
        return loading or any(block.sending for block in self.open.values())

    @property
    def systematic(self) -> bool:
        """Whether a block is on its first, uncoded pass."""
        return any(block.systematic for block in self.open.values())

    def runway(self, throughput: float) -> float:
        """For how many seconds the link would stay busy without feedback, at that many bytes a second."""
        waiting = sum(not block.dormant for block in self.open.values())
        if self._coming and waiting < self._layout.window // 2:
            return math.inf
        unsent = sum(block.unsent for block in self.open.values())
        return unsent * self._layout.packet_size / throughput if throughput else 0.0

    def ready_at(self) -> float:
        """The earliest time that `take` has something to give."""
        return min((block.rest_until for block in self.open.values() if block.sending), default=math.inf)

    def is_served(self, member: Member) -> bool:
        return any(member in block.audience for block in self.open.values())

    def close_finished(self) -> None:
        for index, block in list(self.open.items()):
            self._narrow(block)
            block.audience = {each for each in block.audience if not each.status and each.takes(block.form)}
            if not block.audience:
                del self.open[index]

    def _narrow(self, block: OpenBlock) -> None:
        """Something on the way may drop large packets, whatever the MTUs at both ends."""
        narrower = next((width for width in self._widths if width > block.form.width), 0)
        while block.unreached:
            if (member := block.unreached.pop()).level:
                member.width = max(member.width, narrower)

    def refill(self, demand: Demand) -> None:
        """Loads the blocks that are wanted next, and opens one when the link is about to need it."""
        if len(self._coming) < self._read_ahead or self._can_open():
            while len(self._coming) < self._read_ahead and (index := self._choose(demand)) is not None:
                self._coming[index] = None
                self._frontier = max(self._frontier, index + 1)
                self._supply.fetch(index, partial(self._coming.__setitem__, index))
            if self._hedge:
                self._hedge.ending = len(self._coming) < self._read_ahead
            while demand.wanted and self._can_open() and self._make_room(demand.room):
                self._open_next(demand)

    def take(self, budget: int, now: float) -> Data | None:
        ready = [block for block in self.open.values() if block.sending and block.rest_until <= now]
        if not ready:
            return None
        self._repairs_turn = not self._repairs_turn
        in_turn = (block for block in ready if block.systematic != self._repairs_turn)
        block = next(in_turn, ready[0])
        systematic = block.systematic
        data = block.take(budget)
        if systematic:
            self.systematic_packets += data.length
        else:
            self.coded_packets += data.length
        return data

    def _choose(self, demand: Demand) -> int | None:
        oldest = self._first_wanted(demand, 0)
        if oldest is None or oldest < self._layout.manifest_blocks or oldest >= self._frontier:
            return oldest
        new = self._first_wanted(demand, self._frontier)
        return oldest if new is None else new

    def _first_wanted(self, demand: Demand, start: int) -> int | None:
        """The first block from `start` on that is wanted and to be had, and not yet under way."""
        while (available := self._supply.available.first_from(start)) is not None:
            index = demand.wanted.first_from(available)
            if index is None:
                break
            if block := self.open.get(index):
                if block.dormant or index < self._layout.manifest_blocks:
                    self._invite(block, [each for each in demand.takers if index in each.report.wanted])
            elif index not in self._coming and index in self._supply.available:
                return index
            start = index + 1
        return None

    def _invite(self, block: OpenBlock, wanting: list[Member]) -> None:
        """Those who missed its start may join a block that nobody else is waiting for."""
        block.audience.update(member for member in wanting if member.takes(block.form))
        if block.dormant:  # they need another form, so it is closed
            block.audience.clear()

    def _can_open(self) -> bool:
        loaded = next(iter(self._coming.values()), None) is not None
        return loaded and not self.systematic

    def _make_room(self, room: int) -> bool:
        narrowest = max((block.form.width for block in self.open.values()), default=0)
        if len(self.open) < min(room, self._widths[narrowest].window):
            return True
        dormant = next((index for index, block in self.open.items() if block.dormant), None)
        if dormant is not None:
            del self.open[dormant]
        return dormant is not None

    def _open_next(self, demand: Demand) -> None:
        index = next(iter(self._coming))
        data, form = self._coming.pop(index), demand.form_for(index)
        assert data is not None
        if form is None:
            return
        number, size = form.number(index), self._widths[form.width].packet_size
        scheme = self._narrow_scheme if form.width else self._scheme
        block = self.open[index] = OpenBlock(number, blocks.repad(data, size), size, scheme, self._hedge)
        # Whoever is still reading the manifest or checking its disk will likely want it too.
        block.audience = {each for each in demand.takers if index >= each.report.floor and each.takes(form)}
        if number not in self._sent:  # otherwise they may hold part of it: ask first
            self._sent.add(number, number + 1)
            block.begin_systematic()
            if self._hedge:
                self._hedge.earn(block.packets)
