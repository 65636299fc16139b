"""A live stream's data at the sender: from datagrams to blocks, and from blocks to the wire."""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from ncbroadcast import limits
from ncbroadcast.batch import Batch
from ncbroadcast.bit_sets import run_mask
from ncbroadcast.protocol.congestion.pacer import FRAMING_BYTES
from ncbroadcast.protocol.live.sender.block import LiveBlock
from ncbroadcast.protocol.live.sender.members import LiveMembers
from ncbroadcast.protocol.live.sender.timing import Timing
from ncbroadcast.protocol.settings import LiveSettings
from ncbroadcast.wire import pieces
from ncbroadcast.wire.datagrams import overhead
from ncbroadcast.wire.messages import Data, Message, Sources

_FIRST_PIECE = pieces.WRAP - 1000  # so that every stream shows at once that the wrap is handled
_BURST_PACKETS = 64
_CATCH_UP = 0.003  # seconds that the pacer makes up for after a late wake-up
_QUEUED_SHARE = 0.5  # of the budget: a datagram that would wait longer for the pacer is shed
_STALL_GRACE = 0.5  # of the budget: a wait in the input that is longer is shortened, by up to as much
_PACKET_OVERHEAD = FRAMING_BYTES + overhead(1, sealed=False)


class _Unsent(NamedTuple):
    """Consecutive packets of one block, whose datagrams came together."""

    block: LiveBlock
    first: int
    packets: Batch
    came_at: float


class SendQueue:
    """Cuts datagrams into blocks, and paces their packets and repairs. What misses its budget is dropped.

    New packets go before repairs, and older blocks before newer ones.
    """

    def __init__(self, settings: LiveSettings, members: LiveMembers, timing: Timing, now: float) -> None:
        self.next_piece = _FIRST_PIECE
        self.datagrams = self.bytes = self.shed = 0
        self.expired_bytes = 0  # that the socket did not take in time
        self.rate = math.inf  # bytes a second, for each copy
        self.blocks: dict[int, LiveBlock] = {}  # closed, by their numbers on the wire
        self._settings, self._members, self._timing = settings, members, timing
        self._filling: LiveBlock | None = None
        self._unsent: deque[_Unsent] = deque()
        self._unsent_bytes = 0
        self._ready_at = now

    @property
    def idle(self) -> bool:
        return not (self._filling or self.blocks or self._unsent)

    def limit_rate(self, rate: float) -> None:
        self.rate = rate

    def add(self, datagrams: Batch, came_at: float, now: float) -> None:
        # A short stall of this host costs delay rather than datagrams.
        grace = _STALL_GRACE * self._settings.latency
        came_at += min(grace, max(0.0, now - came_at - grace))
        self.datagrams += len(datagrams)
        taken = datagrams[: self._room_for(datagrams, now - came_at)]
        self.shed += len(datagrams) - len(taken)
        self.bytes += taken.nbytes
        size = min(self._settings.packet_size, self._members.packet_size)
        packets = pieces.cut(taken, pieces.stamp_of(came_at), size)
        self._unsent_bytes += packets.nbytes + len(packets) * _PACKET_OVERHEAD
        while packets:
            block = self._filling = self._filling or LiveBlock(self.next_piece, came_at)
            room = self._settings.block_packets - block.packets
            run, packets = packets[:room], packets[room:]
            self._unsent.append(_Unsent(block, block.packets, run, came_at))
            block.append(run, came_at)
            self.next_piece += len(run)
            if len(run) == room:
                self.close_block()

    def close_block(self) -> None:
        if block := self._filling:
            block.close(self._members.asked, self._members.fec_only, self._settings.scheme)
            self.blocks[block.first % pieces.WRAP] = block
            self._filling = None

    def advance(self, now: float) -> None:
        if self._filling and now >= self._filling.opened_at + self._timing.fill:
            self.close_block()
        stale = now - self._settings.latency
        while self._unsent and self._unsent[0].came_at < stale:
            self.expired_bytes += _wire_size(self._pop_unsent(limits.MAX_LIVE_PACKETS))
        for number, block in list(self.blocks.items()):
            if now >= block.due and self._is_sent(block):
                block.plan_round(self._timing, now)
            if (block.finished and block.due) or block.last_at < stale:
                del self.blocks[number]

    def deadline(self) -> float:
        soonest = self._filling.opened_at + self._timing.fill if self._filling else math.inf
        for block in self.blocks.values():
            if self._is_sent(block):
                soonest = min(
                    soonest, self._ready_at if block.sending else 0.0 if block.must_ask else block.due
                )
        return min(soonest, self._new_at) if self._unsent else soonest

    def poll(self, now: float) -> Iterator[Message]:
        budget = _BURST_PACKETS
        due = self._unsent and now >= self._new_at
        while due and self._unsent and budget and now >= self._ready_at:
            sources = self._pop_unsent(self._allowance(budget, now))
            budget -= sources.length
            yield self._paced(sources, now)
        for block in self.blocks.values():
            while block.sending and budget and now >= self._ready_at:
                repairs = block.take(self._allowance(budget, now))
                budget -= repairs.length
                yield self._paced(repairs, now)
            if block.must_ask and not block.sending:
                yield from block.ask(self._timing, now)

    @property
    def _new_at(self) -> float:
        """When the oldest unsent packet may leave."""
        block, _, _, came_at = self._unsent[0]
        return max(self._ready_at, came_at + (self._timing.gather if block is self._filling else 0))

    def _is_sent(self, block: LiveBlock) -> bool:
        return not self._unsent or self._unsent[0].block.first > block.first

    def _room_for(self, datagrams: Batch, waited: float) -> int:
        """How many of the first datagrams to take."""
        latency = self._settings.latency
        if waited > latency:
            return 0
        by_pacer = (
            math.inf if self.rate == math.inf else min(_QUEUED_SHARE * latency, latency - waited) * self.rate
        )
        room = min(by_pacer, limits.MAX_LIVE_BYTES / 4) - self._unsent_bytes
        if datagrams.nbytes + len(datagrams) * _PACKET_OVERHEAD <= room:
            return len(datagrams)
        sizes = map((pieces.HEAD_BYTES + _PACKET_OVERHEAD).__add__, datagrams.sizes)
        return min(len(datagrams), bisect_right(list(accumulate(sizes, initial=0)), room))

    def _allowance(self, budget: int, now: float) -> int:
        """The packets that may leave now: one, and any for which the pacer was woken late."""
        behind = now - self._ready_at
        if self.rate == math.inf:
            return budget
        overdue = behind * self.rate / (self._settings.packet_size + _PACKET_OVERHEAD)
        return min(budget, 1 + int(overdue)) if behind < _CATCH_UP else 1

    def _pop_unsent(self, most: int) -> Data:
        block, first, packets, came_at = self._unsent.popleft()
        if len(packets) > most:
            self._unsent.appendleft(_Unsent(block, first + most, packets[most:], came_at))
            packets = packets[:most]
        sources = Sources(run_mask(first, len(packets)), packets)
        data = Data(block.first % pieces.WRAP, limits.MAX_LIVE_PACKETS, max(packets.sizes), [sources])
        self._unsent_bytes -= _wire_size(data)
        return data

    def _paced(self, data: Data, now: float) -> Data:
        behind = now - self._ready_at  # a long while means that there was nothing to send
        self._ready_at = (self._ready_at if behind < _CATCH_UP else now) + _wire_size(data) / self.rate
        return data


def _wire_size(data: Data) -> int:
    return sum([part.payloads.nbytes + len(part.payloads) * _PACKET_OVERHEAD for part in data.parts])
