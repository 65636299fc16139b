"""One block in flight at the sender: its systematic phase, then rounds of feedback and coded packets."""

from collections.abc import Iterable
from functools import reduce
from operator import and_

from ncbroadcast.batch import Batch
from ncbroadcast.bit_sets import run_mask, runs_of
from ncbroadcast.coding import Mix, Plan, Scheme
from ncbroadcast.protocol.machine import Outbox
from ncbroadcast.protocol.sender.repair.proactive import ProactiveRepair
from ncbroadcast.protocol.sender.repair.repairs import Repairs
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.wire.block.ids import BlockId
from ncbroadcast.wire.messages import Data, Part, Sources

_WORTH_A_ROUND = 32  # packets: fewer are not sent uncoded in a round of their own
_FUTILE_PACKETS = 100  # this many in a row that help nobody are being dropped, and were not just unlucky
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0  # between rounds from then on, so that a black hole is not flooded


class OpenBlock:
    """Plans and makes one block's packets. `audience` is the members that may still need it."""

    def __init__(
        self,
        block: BlockId,
        data: bytearray,
        packet_size: int,
        audience: set[Member],
        scheme: Scheme,
        proactive: ProactiveRepair | None,
        outbox: Outbox,
    ) -> None:
        self.id, self.audience = block, audience
        self.packets = len(data) // packet_size
        self.needs: dict[Member, int] = {}  # what each has said that it lacks, since the last round
        self.systematic = False  # whether its first, uncoded pass is under way
        self.rounds = 0
        self.first_need = 0  # the most that anyone lacked when first asked
        self.paused_until = 0.0
        self._rows, self._packet_size = Batch.rows(data, packet_size), packet_size
        self._scheme, self._proactive = scheme, proactive
        self._everything = (1 << self.packets) - 1
        self._plan: Plan | None = None
        self._uncoded = 0  # the packets to send as they are
        self._repairs = Repairs(data, packet_size, outbox)
        self._unreached: list[Member] = []  # they answer its polls, and yet get none of its packets
        self._last_needed = self._futile_packets = 0
        self._pause = _FIRST_PAUSE

    @property
    def sending(self) -> bool:
        return bool(self._uncoded or self._repairs.packets)

    @property
    def ready(self) -> bool:
        """Whether the next packets that it is sending have been made."""
        return bool(self._uncoded) or self._repairs.ready

    @property
    def unsent(self) -> int:
        """Packets left in this round."""
        return self._uncoded.bit_count() + self._repairs.packets

    @property
    def dormant(self) -> bool:
        """Whether only quiet or lagging members still need it."""
        return not any(member.active for member in self.audience)

    def begin_systematic(self) -> None:
        self.systematic, self._uncoded = True, self._everything
        if self._proactive:
            self._proactive.earn(self.packets)

    def invite(self, wanting: list[Member]) -> None:
        """Adds members that missed its start. If they need another form, it closes to make way for that."""
        self.audience.update(member for member in wanting if member.takes(self.id))
        if self.dormant:
            self.audience.clear()

    def review_audience(self, narrower: int) -> None:
        """Drops those that have finished, and moves any that its packets never reach to `narrower` ones."""
        while self._unreached:
            self._unreached.pop().narrow_to(narrower)
        self.audience = {each for each in self.audience if not each.status and each.takes(self.id)}

    def handle_need(self, member: Member, wants: int) -> None:
        if wants & self._everything:
            self.needs[member] = wants & self._everything
        else:
            self.audience.discard(member)
            self.needs.pop(member, None)

    def plan_round(self, now: float) -> None:
        needs, self.needs = self.needs, {}
        wants = [needs[member] for member in sorted(needs, key=lambda member: member.number) if member.active]
        if not wants:
            return
        self.rounds += 1
        self.first_need = self.first_need or max(map(int.bit_count, wants))
        self._pause_if_futile(wants, needs, now)
        common = reduce(and_, wants)
        if self._plan is None and common.bit_count() > max(self.packets // 2, _WORTH_A_ROUND):
            self._uncoded = common  # they all missed the systematic phase, and no code would do better
            return
        self._plan = self._plan or self._scheme.plan(self.packets, self._packet_size)
        mixes = self._plan.next_round(wants)
        if self._proactive:
            rlnc = Mix(self._everything, max(map(int.bit_count, wants)))
            mixes = self._proactive.pad(mixes, rlnc, min(member.path.loss.expected for member in needs))
        self._repairs.extend(mixes)

    def take(self, budget: int) -> Data:
        """The next packets, at most `budget` of them."""
        parts = self._take_uncoded(budget) if self._uncoded else self._repairs.take(budget)
        self.systematic &= bool(self._uncoded)
        data = Data(self.id.pack(), self.packets, self._packet_size, parts)
        self._futile_packets += data.length
        return data

    def _take_uncoded(self, budget: int) -> list[Part]:
        parts: list[Part] = []
        for first, length in runs_of(self._uncoded):
            length = min(length, budget)
            parts.append(Sources(run := run_mask(first, length), self._rows[first : first + length]))
            self._uncoded ^= run
            if not (budget := budget - length):
                break
        return parts

    def _pause_if_futile(self, wants: list[int], members: Iterable[Member], now: float) -> None:
        needed = sum(want.bit_count() for want in wants)
        if needed != self._last_needed:
            self._last_needed, self._futile_packets, self._pause = needed, 0, _FIRST_PAUSE
        elif self._futile_packets >= _FUTILE_PACKETS:
            self.paused_until = now + self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            self._unreached = [member for member in members if member.active]
