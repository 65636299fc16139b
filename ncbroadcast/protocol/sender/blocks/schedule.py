"""Which blocks are in flight, and whose packets go next."""

import math
from collections.abc import Callable
from functools import partial

from ncbroadcast.protocol.machine import Outbox
from ncbroadcast.protocol.sender.blocks.demand import Demand
from ncbroadcast.protocol.sender.blocks.reader import BlockReader, LoadedBlock
from ncbroadcast.protocol.sender.repair.open_block import OpenBlock
from ncbroadcast.protocol.sender.repair.proactive import ProactiveRepair
from ncbroadcast.protocol.sender.repair.short_headers import ShortHeaders
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.ids import INDEX_LIMIT, BlockId, Form
from ncbroadcast.wire.block.widths import NARROW_SET_BYTES, widths_of
from ncbroadcast.wire.messages import Data

_READ_AHEAD_BYTES = 3 << 20  # loaded and hashed before the link needs it
_SPARE_LOADING = 2  # enough to keep the threads busy, and few enough that the choice to compress is fresh
_COMPRESSED_READ_AHEAD = 4  # times as much, to even out blocks that are slow and quick to compress


class Schedule:
    """Chooses a block that is wanted, has it loaded, opens it, and closes it once its audience has it.

    Sketches and the manifest go before content, and new blocks before old ones. At most a window of blocks
    is open, which is what receivers have memory for. Repairs take turns with a block's first pass, which
    spreads out the receivers' work of decoding.
    """

    def __init__(
        self,
        reader: BlockReader,
        demand: Demand,
        settings: SenderSettings,
        on_opened: Callable[[BlockId], None],
        outbox: Outbox,
    ) -> None:
        self.open: dict[BlockId, OpenBlock] = {}  # by the id under which each is asked for
        self.systematic_packets = self.coded_packets = 0
        self.patch_packets = 0  # what the neediest receiver lacked of each block that was patched
        self.saved_bytes = 0  # by compression
        self._reader, self._demand, self._on_opened = reader, demand, on_opened
        self._outbox = outbox
        layout = self._layout = reader.layout
        self._widths, self._compressor = widths_of(layout), reader.compressor
        scheme = settings.scheme
        self._scheme = ShortHeaders(scheme, settings.set_bytes) if settings.set_bytes else scheme
        self._narrow_scheme = ShortHeaders(scheme, NARROW_SET_BYTES)
        self._proactive = ProactiveRepair() if settings.proactive_repair else None
        self._upcoming: dict[BlockId, LoadedBlock | None] = {}  # in order; None while it loads
        self._most_loading = settings.threads + _SPARE_LOADING
        ahead = max(settings.threads + 1, _READ_AHEAD_BYTES // layout.capacity)
        self._read_ahead = max(2, min(layout.window // 2, ahead))
        self._patches: set[OpenBlock] = set()
        self._first_unchosen = 0  # no block from here on has been chosen yet
        self._opened_at = 0.0
        self._repairs_turn = False

    @property
    def has_data(self) -> bool:
        """Whether there is data to send, now or as soon as it is read or has room."""
        return bool(self._upcoming) or any(block.sending for block in self.open.values())

    @property
    def keeps_link_busy(self) -> bool:
        """Whether the link has work that needs no more feedback."""
        loading = next(iter(self._upcoming.values()), b"") is None
        return loading or any(block.sending for block in self.open.values())

    def seconds_of_work(self, throughput: float) -> float:
        """How long the link would stay busy without feedback, at that many bytes a second."""
        waiting = sum(not block.dormant for block in self.open.values())
        if self._upcoming and waiting < self._layout.window // 2:
            return math.inf
        unsent = sum(block.unsent for block in self.open.values())
        return unsent * self._layout.packet_size / throughput if throughput else 0.0

    def ready_at(self) -> float:
        """The earliest time that `take` has something to give."""
        return min((block.paused_until for block in self.open.values() if block.ready), default=math.inf)

    def is_served(self, member: Member) -> bool:
        return any(member in block.audience for block in self.open.values())

    def close_finished(self) -> None:
        for wanted, block in list(self.open.items()):
            narrower = next((width for width in self._widths if width > block.id.width), 0)
            block.review_audience(narrower)
            if not block.audience:
                self._close(wanted)

    def refill(self, now: float) -> None:
        """Loads the blocks that are wanted next, and opens one when the link is about to need it."""
        for _ in range(self._layout.window):
            self._load(now)
            loaded = next(iter(self._upcoming.values()), None)
            if not (self._demand.wanted and loaded and not self._in_first_pass and self._make_room()):
                return
            wanted = next(iter(self._upcoming))
            del self._upcoming[wanted]
            self._open(wanted, loaded, now)

    def take(self, budget: int, now: float) -> Data | None:
        """The next packets, at most `budget` of them."""
        ready = [block for block in self.open.values() if block.ready and block.paused_until <= now]
        if not ready:
            if self.keeps_link_busy:
                self._compressor.handle_link_waiting()
            return None
        self._repairs_turn = not self._repairs_turn
        block = next((each for each in ready if each.systematic != self._repairs_turn), ready[0])
        systematic = block.systematic
        data = block.take(budget)
        if systematic:
            self.systematic_packets += data.length
        else:
            self.coded_packets += data.length
        if systematic and not block.systematic and block.packets >= self._layout.block_packets:
            self._compressor.handle_plain_sent(self._layout.capacity, now - self._opened_at, now)
        if not self._in_first_pass:
            self.refill(now)
        return data

    @property
    def _in_first_pass(self) -> bool:
        return any(block.systematic for block in self.open.values())

    def _close(self, wanted: BlockId) -> None:
        if (block := self.open.pop(wanted)) in self._patches:
            self._patches.remove(block)
            self.patch_packets += block.first_need

    def _load(self, now: float) -> None:
        while self._may_read_ahead():
            wanted = self._choose()
            if self._proactive:
                self._proactive.set_ending(wanted is None)
            if wanted is None:
                return
            if (needs := self._demand.needs_for(wanted)) is None:
                self._demand.withdraw(wanted)
                continue
            compress = not (needs.basic_only or needs.patch) and self._compressor.should_compress(now)
            self._upcoming[wanted] = None
            if wanted.is_data:
                self._first_unchosen = max(self._first_unchosen, wanted.position + 1)
            self._reader.fetch(wanted, partial(self._upcoming.__setitem__, wanted), compress=compress)

    def _may_read_ahead(self) -> bool:
        if sum(each is None for each in self._upcoming.values()) >= self._most_loading:
            return False
        if len(self._upcoming) < self._read_ahead:
            return True
        capacity = self._layout.capacity
        size = sum(len(each.block) if each else capacity for each in self._upcoming.values())
        most = self._read_ahead * capacity * (_COMPRESSED_READ_AHEAD if self.saved_bytes else 1)
        return len(self._upcoming) < self._layout.window // 2 and size < most

    def _choose(self) -> BlockId | None:
        if metadata := self._first_wanted(0, Form.SKETCH) or self._first_wanted(0, Form.ANNEX):
            return metadata
        oldest = self._first_wanted(0)
        if oldest and self._layout.manifest_blocks <= oldest.position < self._first_unchosen:
            return self._first_wanted(self._first_unchosen) or oldest
        return oldest

    def _first_wanted(self, start: int, form: Form = Form.PLAIN) -> BlockId | None:
        """The first block from `start` on that is wanted and available, and not yet under way."""
        demand, available = self._demand, self._reader.available
        while (first := demand.wanted.first_index(start, form)) is not None:
            wanted, start = BlockId(first, form), first + 1
            if wanted not in available:
                start = available.first_index(first, form) or INDEX_LIMIT
            elif block := self.open.get(wanted):
                if block.dormant or (wanted.is_data and first < self._layout.manifest_blocks):
                    block.invite(demand.wanting(wanted))
            elif self._is_listed_as_zeros(wanted):
                in_full = demand.wanted_in_full.first_index(first) or INDEX_LIMIT
                start = min(self._reader.zeros.first_gap_from(first), in_full)
            elif wanted not in self._upcoming:
                return wanted
        return None

    def _is_listed_as_zeros(self, wanted: BlockId) -> bool:
        return (
            wanted.is_data
            and wanted.position in self._reader.zeros
            and wanted not in self._demand.wanted_in_full
        )

    def _make_room(self) -> bool:
        narrowest = max((block.id.width for block in self.open.values()), default=0)
        if len(self.open) < min(self._demand.room, self._widths[narrowest].window):
            return True
        if dormant := next((wanted for wanted, block in self.open.items() if block.dormant), None):
            self._close(dormant)
        return dormant is not None

    def _open(self, wanted: BlockId, loaded: LoadedBlock, now: float) -> None:
        if (needs := self._demand.needs_for(wanted)) is None or self._is_listed_as_zeros(wanted):
            return
        sent_as, size = (
            BlockId(wanted.position, loaded.form, needs.width),
            self._widths[needs.width].packet_size,
        )
        audience = {each for each in self._demand.ready if each.takes(sent_as) and each.may_want(wanted)}
        if not audience:
            return
        scheme, data = self._narrow_scheme if needs.width else self._scheme, blocks.repad(loaded.block, size)
        block = self.open[wanted] = OpenBlock(
            sent_as, data, size, audience, scheme, self._proactive, self._outbox
        )
        self._on_opened(wanted)
        if needs.patch and loaded.form is Form.PLAIN:
            self._patches.add(block)
        elif sent_as not in self._demand.sent:  # otherwise they may hold part of it, and are polled first
            self._demand.handle_sent(sent_as)
            self._opened_at = now
            self.saved_bytes += loaded.saved
            block.begin_systematic()
