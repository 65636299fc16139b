"""A live stream's data at the sender: from datagrams to blocks, and from blocks to the wire."""

import math
from collections import deque
from collections.abc import Iterator

from ncbroadcast import limits
from ncbroadcast.protocol.congestion.pacer import FRAMING_BYTES
from ncbroadcast.protocol.live.sender.block import LiveBlock
from ncbroadcast.protocol.live.sender.members import LiveMembers
from ncbroadcast.protocol.live.sender.timing import Timing
from ncbroadcast.protocol.settings import LiveSettings
from ncbroadcast.wire import pieces
from ncbroadcast.wire.datagrams import overhead
from ncbroadcast.wire.messages import Data, Message

_FIRST_PIECE = pieces.WRAP - 1000  # so that every stream shows at once that the wrap is handled
_BURST_PACKETS = 64
_CATCH_UP = 0.003  # seconds that the pacer makes up for after a late wake-up
_QUEUED_SHARE = 0.5  # of the budget: a datagram that would wait longer for the pacer is shed
_PACKET_OVERHEAD = FRAMING_BYTES + overhead(1, sealed=False)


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
        self._unsent: deque[tuple[LiveBlock, int, float]] = deque()  # each packet's index, and when it came
        self._unsent_bytes = 0
        self._ready_at = now

    @property
    def idle(self) -> bool:
        return not (self._filling or self.blocks or self._unsent)

    def limit_rate(self, rate: float) -> None:
        self.rate = rate

    def add(self, datagram: bytes, came_at: float, now: float) -> None:
        self.datagrams += 1
        wait = now - came_at + self._unsent_bytes / self.rate
        if wait > _QUEUED_SHARE * self._settings.latency or self._unsent_bytes > limits.MAX_LIVE_BYTES / 4:
            self.shed += 1
            return
        self.bytes += len(datagram)
        size = min(self._settings.packet_size, self._members.packet_size)
        for packet in pieces.cut(datagram, pieces.stamp_of(came_at), size):
            block = self._filling = self._filling or LiveBlock(self.next_piece, came_at)
            self._unsent.append((block, len(block.packets), came_at))
            self._unsent_bytes += len(packet) + _PACKET_OVERHEAD
            block.append(packet, came_at)
            self.next_piece += 1
            if len(block.packets) == self._settings.block_packets:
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
        while self._unsent and self._unsent[0][2] < stale:
            self.expired_bytes += self._pop_unsent().packet_size + _PACKET_OVERHEAD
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
            budget -= 1
            yield self._paced(self._pop_unsent(), now)
        for block in self.blocks.values():
            while block.sending and budget and now >= self._ready_at:
                repairs = block.take(budget if self.rate == math.inf else 1)
                budget -= len(repairs.parts)
                yield self._paced(repairs, now)
            if block.must_ask and not block.sending:
                yield from block.ask(self._timing, now)

    @property
    def _new_at(self) -> float:
        """When the oldest unsent packet may leave."""
        block, _, came_at = self._unsent[0]
        return max(self._ready_at, came_at + (self._timing.gather if block is self._filling else 0))

    def _is_sent(self, block: LiveBlock) -> bool:
        return not self._unsent or self._unsent[0][0].first > block.first

    def _pop_unsent(self) -> Data:
        block, index, _ = self._unsent.popleft()
        packet = block.packets[index]
        self._unsent_bytes -= len(packet) + _PACKET_OVERHEAD
        return Data(block.first % pieces.WRAP, limits.MAX_LIVE_PACKETS, len(packet), [(index, packet)])

    def _paced(self, data: Data, now: float) -> Data:
        size = len(data.parts) * (data.packet_size + _PACKET_OVERHEAD)
        behind = now - self._ready_at  # a long while means that there was nothing to send
        self._ready_at = (self._ready_at if behind < _CATCH_UP else now) + size / self.rate
        return data
