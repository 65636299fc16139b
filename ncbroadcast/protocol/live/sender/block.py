"""One block of a live stream at the sender: filled as datagrams come, then repaired in rounds."""

import math
from collections.abc import Collection

from ncbroadcast.batch import Batch
from ncbroadcast.bit_sets import run_mask
from ncbroadcast.coding import Mix, Plan, Scheme
from ncbroadcast.field import active_kernel
from ncbroadcast.protocol.live.sender.member import LiveMember
from ncbroadcast.protocol.live.sender.repair_count import (
    LossModel,
    Shortfall,
    enough_for_all,
    enough_for_each,
)
from ncbroadcast.protocol.live.sender.timing import Timing
from ncbroadcast.protocol.session.mix_queue import MixQueue, encode_parts
from ncbroadcast.protocol.session.transmitter import copies_for
from ncbroadcast.wire.messages import Ask, Data, Needs
from ncbroadcast.wire.pieces import WRAP, stamp_of

_LAST_RISK = 1e-3  # that a receiver is left short when no further round could help it
# The chance that someone is still short after a round, by how many more can follow it. What is sent too
# early may be wasted, so the more there are, the less is sent.
_RISKS = {1: 0.35, 2: 0.7, 3: 0.85}
_MOST_REPAIRS, _MOST_REPAIRS_PER_PACKET = 16, 4  # of a block, whatever anyone asks for
_LIKELY_MISSED = 0.25  # a question, and an answer, is copied until this few are lost


class LiveBlock:
    """Plans a block's rounds: coded packets, and then a question, for as long as an answer can be of use.

    A round does not wait for answers that are lost: what a receiver last said, what it has been sent since
    and its loss rate give the chance that it is still short. With no answers at all, that is plain FEC.
    """

    def __init__(self, first: int, now: float) -> None:
        self.first = first  # the number of its first piece
        self.packets = 0
        self.opened_at = self.last_at = now
        self.due = math.inf  # of the next round, while a question is open
        self._mixes = MixQueue(first_seed=first)
        self.must_ask = False
        self._short: dict[LiveMember, tuple[int, int]] = {}  # its needs, and the packets sent by then
        self._fec_only: Collection[LossModel] = ()
        self._wants: dict[LiveMember, int] = {}  # the answers to the open question
        self._asked: dict[int, int] = {}  # each question's stamp, and the packets sent by then
        self._sent = 0
        self._plan: Plan | None = None
        self._runs: list[Batch] = []
        self._size = 0  # of its longest packet
        self._padded: bytearray | None = None

    @property
    def sending(self) -> bool:
        return self._mixes.packets > 0

    @property
    def finished(self) -> bool:
        return not (self.sending or self._short)

    def append(self, packets: Batch, came_at: float) -> None:
        self._runs.append(packets)
        self.packets += len(packets)
        self._size = max(self._size, *packets.sizes)
        self.last_at = came_at

    def close(self, asked: list[LiveMember], fec_only: Collection[LossModel], scheme: Scheme | None) -> None:
        """It takes no more packets. With no `scheme`, rounds are RLNC and allow for their own loss."""
        self._sent = self.packets
        self._short, self._fec_only = dict.fromkeys(asked, (self._sent, 0)), fec_only
        self._plan = scheme.plan(self._sent, self._size) if scheme else None
        self.due = 0.0

    def handle_needs(self, member: LiveMember, needs: Needs) -> None:
        sent = self._asked.get(needs.stamp)
        if sent is None or member not in self._short or sent < self._short[member][1]:
            return
        if wants := needs.wants & (1 << self.packets) - 1:
            self._short[member] = wants.bit_count(), sent
            if sent == self._sent:
                self._wants[member] = wants
        else:
            del self._short[member]
            self._wants.pop(member, None)
        if self.due < math.inf and len(self._wants) == len(self._short):
            self.due = 0.0

    def plan_round(self, timing: Timing, now: float) -> None:
        packets, wants = self.packets, list(self._wants.values())
        room = max(0, _MOST_REPAIRS + (1 + _MOST_REPAIRS_PER_PACKET) * packets - self._sent)
        short = [Shortfall(n, self._sent - sent, each.loss) for each, (n, sent) in self._short.items()]
        rounds_left = int((self.opened_at + timing.usable - now) / timing.round)
        count = enough_for_each(
            [Shortfall(packets, packets, each) for each in self._fec_only], _LAST_RISK, room
        )
        if rounds_left < 1:
            count = max(count, enough_for_each(short, _LAST_RISK, room))
        elif self._plan is None:
            count = max(count, enough_for_all(short, _RISKS[min(rounds_left, len(_RISKS))], room))
        if count:
            self._mixes.extend([Mix((1 << packets) - 1, count)])
        elif self._plan and wants and room:
            self._mixes.extend(self._plan.next_round(wants))
        self._sent += self._mixes.packets
        if not room or now + timing.round > self.last_at + timing.usable:
            self._short.clear()
        # A question for nobody still follows the repairs, and shows how long they took to arrive.
        self.must_ask = not self.finished
        self._fec_only, self._wants, self.due = (), {}, math.inf

    def take(self, budget: int) -> Data:
        """The round's next packets, at most `budget` of them."""
        self._padded = self._padded or self._pad()
        parts = encode_parts(self._padded, self._size, self._mixes.take(budget))
        return Data(self.first % WRAP, self.packets, self._size, parts)

    def ask(self, timing: Timing, now: float) -> list[Ask]:
        """The copies of the question that follows a round."""
        self.must_ask, self.due = False, now + timing.round
        self._asked[stamp_of(now)] = self._sent
        named = sum(1 << member.number for member in self._short)
        answers = copies_for([member.feedback_loss for member in self._short], _LIKELY_MISSED)
        ask = Ask(named, self.first % WRAP, self.packets, stamp_of(now), answers)
        return [ask] * copies_for([member.loss.rate for member in self._short], _LIKELY_MISSED)

    def _pad(self) -> bytearray:
        kernel, first = active_kernel(), 0
        padded = kernel.blank(self.packets * self._size)
        for run in self._runs:
            kernel.place(padded, self._size, run_mask(first, len(run)), run)
            first += len(run)
        self._runs.clear()
        return padded
