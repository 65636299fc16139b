"""Which blocks are in flight, and whose packets go next."""

import math
from collections.abc import Callable
from functools import partial

from ncbroadcast.protocol.sender.blocks.compression import AdaptiveCompressor
from ncbroadcast.protocol.sender.blocks.demand import Demand
from ncbroadcast.protocol.sender.blocks.reader import BlockReader, Loaded
from ncbroadcast.protocol.sender.repair.open_block import OpenBlock
from ncbroadcast.protocol.sender.repair.proactive import ProactiveRepair
from ncbroadcast.protocol.sender.repair.short_headers import ShortHeaders
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.forms import INDEXES, NARROW_SET_BYTES, Form, Holds, widths_of
from ncbroadcast.wire.messages import Data

_READ_AHEAD_BYTES = 3 << 20  # loaded and hashed before the link needs it
_MOST_LOADING = 3  # enough to keep a thread busy, and few enough that the choice to pack is fresh
_PACKED_READ_AHEAD = (
    4  # times as much: the compressor gains on what packs badly, and loses on what packs well
)


class Schedule:
    """Sketches and the manifest go before content, and new blocks before old ones.

    A block is chosen, loaded (`_coming`), opened, and closed once its audience has it. At most a window
    of blocks is open, which is what receivers have memory for.
    Repairs take turns with the systematic phase, which spreads out the receivers' work of decoding.
    """

    def __init__(
        self, layout: Layout, reader: BlockReader, compressor: AdaptiveCompressor, settings: SenderSettings
    ) -> None:
        self.open: dict[int, OpenBlock] = {}
        self.systematic_packets = self.coded_packets = 0
        self.patch_packets = 0  # what the neediest receiver lacked of each block that was patched
        self.saved_bytes = 0  # by packing
        self._compressor, self._patches = compressor, set[OpenBlock]()
        self.on_opened: Callable[[int], None] = lambda item: None
        self._opened_at = 0.0
        self._layout, self._blocks, self._widths = layout, reader, widths_of(layout)
        self._narrow_scheme = ShortHeaders(settings.scheme, NARROW_SET_BYTES)
        self._scheme = (
            ShortHeaders(settings.scheme, settings.set_bytes) if settings.set_bytes else settings.scheme
        )
        self._coming: dict[int, Loaded | None] = {}  # in order; None while it loads
        self._read_ahead = max(2, min(layout.window // 2, _READ_AHEAD_BYTES // layout.capacity))
        self._proactive = ProactiveRepair() if settings.proactive_repair else None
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
                self._close(index)

    def _close(self, item: int) -> None:
        if (block := self.open.pop(item)) in self._patches:
            self._patches.remove(block)
            self.patch_packets += block.first_need

    def _narrow(self, block: OpenBlock) -> None:
        """Something on the way may drop large packets, whatever the MTUs at both ends."""
        narrower = next((width for width in self._widths if width > block.form.width), 0)
        while block.unreached:
            if (member := block.unreached.pop()).level:
                member.width = max(member.width, narrower)

    def refill(self, demand: Demand, now: float) -> None:
        """Loads the blocks that are wanted next, and opens one when the link is about to need it."""
        for _ in range(self._layout.window):
            self._load(demand, now)
            if not (demand.wanted and self._can_open() and self._make_room(demand.room)):
                return
            self._open_next(demand, now)

    def take(self, budget: int, now: float) -> Data | None:
        ready = [block for block in self.open.values() if block.sending and block.rest_until <= now]
        if not ready:
            self._compressor.starved |= self.occupied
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
        if systematic and not block.systematic and block.packets >= self._layout.block_packets:
            self._compressor.handle_plain_sent(self._layout.capacity, now - self._opened_at, now)
        return data

    def _load(self, demand: Demand, now: float) -> None:
        while self._reads_ahead():
            item = self._choose(demand)
            if self._proactive:
                self._proactive.ending = item is None
            if item is None:
                return
            if (order := demand.order_for(item)) is None:  # a crowd's demand may be older than its reports
                demand.wanted.remove(item, item + 1)
                continue
            packed = not (order.plain_only or order.patch) and self._compressor.packs_next(now)
            self._coming[item] = None
            self._frontier = max(self._frontier, item + 1 if item < INDEXES else 0)
            self._blocks.fetch(item, partial(self._coming.__setitem__, item), packed=packed)

    def _reads_ahead(self) -> bool:
        if sum(each is None for each in self._coming.values()) >= _MOST_LOADING:
            return False
        if len(self._coming) < self._read_ahead:
            return True
        capacity = self._layout.capacity
        size = sum(len(each.block) if each else capacity for each in self._coming.values())
        most = self._read_ahead * capacity * (_PACKED_READ_AHEAD if self.saved_bytes else 1)
        return len(self._coming) < self._layout.window // 2 and size < most

    def _choose(self, demand: Demand) -> int | None:
        if (side := self._first_wanted(demand, INDEXES)) is not None:
            return side
        oldest = self._first_wanted(demand, 0)
        if oldest is None or oldest < self._layout.manifest_blocks or oldest >= self._frontier:
            return oldest
        new = self._first_wanted(demand, self._frontier)
        return oldest if new is None else new

    def _first_wanted(self, demand: Demand, start: int) -> int | None:
        """The first item from `start` on that is wanted and to be had, and not yet under way."""
        while (available := self._blocks.available.first_from(start)) is not None:
            item = demand.wanted.first_from(available)
            if item is None:
                break
            start = item + 1
            if block := self.open.get(item):
                if block.dormant or item < self._layout.manifest_blocks:
                    self._invite(block, [each for each in demand.takers if item in each.report.wanted])
            elif item in self._blocks.zeros and item not in demand.wanted_plain:  # they are listed instead
                start = min(
                    self._blocks.zeros.first_gap_from(item), demand.wanted_plain.first_from(item) or INDEXES
                )
            elif item not in self._coming and item in self._blocks.available:
                return item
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
            self._close(dormant)
        return dormant is not None

    def _open_next(self, demand: Demand, now: float) -> None:
        item = next(iter(self._coming))
        loaded, order = self._coming.pop(item), demand.order_for(item)
        assert loaded is not None
        if order is None or (item in self._blocks.zeros and item not in demand.wanted_plain):
            return
        form = Form(order.width, loaded.holds)
        number, size = form.number(item % INDEXES), self._widths[form.width].packet_size
        audience = {each for each in demand.takers if each.takes(form) and each.may_want(item)}
        if not audience:
            return
        scheme = self._narrow_scheme if form.width else self._scheme
        block = self.open[item] = OpenBlock(
            number, blocks.repad(loaded.block, size), size, scheme, self._proactive
        )
        block.audience = audience
        self.on_opened(item)
        if order.patch and form.holds is Holds.PLAIN:
            self._patches.add(block)
        elif number not in self._sent:  # otherwise they may hold part of it: ask first
            self._sent.add(number, number + 1)
            self._opened_at, self.saved_bytes = now, self.saved_bytes + loaded.saved
            block.begin_systematic()
            if self._proactive:
                self._proactive.earn(block.packets)
