"""`auto`: the smallest sub-generations that keep a block's airtime close to RLNC's."""

import math
from collections.abc import Iterator, Sequence

from ncbroadcast.coding import masks
from ncbroadcast.coding.idnc import most_served_first
from ncbroadcast.coding.partitions import Partitioner
from ncbroadcast.coding.plan import Mix
from ncbroadcast.coding.rlnc import Rlnc
from ncbroadcast.coding.sfm import SFM
from ncbroadcast.coding.sizes import Sizes
from ncbroadcast.coding.strategies import mixes_for

TOLERANCE = 0.01
"""The share of a block's airtime under RLNC that may be spent on lower delay and cheaper decoding."""

PACKET_OVERHEAD = 70
"""Bytes of Ethernet, IP, UDP and fixed protocol header on every packet."""

HIGHEST_LOSS = 0.9
"""A receiver that wants the whole block has more likely joined late than lost every packet."""

GUMBEL_SCALE = math.sqrt(6) / math.pi
"""The scale of a Gumbel variable whose standard deviation is 1."""


class Auto:
    """Plans each round afresh, and pays for what it adds to RLNC from one allowance for the block.

    Airtime is counted in slots: the time of one uncoded packet.
    """

    def __init__(self, packets: int, packet_size: int | None, partitioner: Partitioner) -> None:
        self._packets = packets
        self._slots_per_byte = 0 if packet_size is None else 1 / (packet_size + PACKET_OVERHEAD)
        self._partitioner = partitioner
        self._rlnc = Rlnc(packets, packet_size)
        self._loss = 0.0
        self._allowance = 0.0

    def next_round(self, wants: Sequence[int]) -> list[Mix]:
        sfm = SFM(tuple(wants), self._packets)
        if not sfm.wanted:
            return []
        if not self._loss:
            self._loss = min(sfm.wmax / self._packets, HIGHEST_LOSS)
            self._allowance = TOLERANCE * (self._packets + sfm.wmax / (1 - self._loss))
        if sfm.wmax == 1:  # nobody wants two packets, so one XOR serves all
            return [Mix(sfm.wanted, xor=True)]

        rlnc = self._rlnc.next_round(wants)
        budget = self._airtime(rlnc) + self._allowance - _later_cost(sfm, self._loss)
        mixes = self._finest_within(sfm, budget) if budget >= sfm.wmax else None
        if mixes is None:
            return rlnc
        self._allowance = budget - self._airtime(mixes)
        return mixes

    def _finest_within(self, sfm: SFM, budget: float) -> list[Mix] | None:
        sets = most_served_first(sfm, masks.colour(sfm.wants, sfm.packets))
        if len(sets) <= budget:
            xors = [Mix(members, 1, True) for members in masks.extend(sfm.wants, sfm.packets, sets)]
            if self._airtime(xors) <= budget:
                return xors

        # Larger g means fewer packets but longer headers. Start at the largest whose headers alone
        # fit the budget, and go down until the packets alone do not.
        finest = None
        packets_per_set = sfm.wanted.bit_count() / len(sets)
        for g in reversed(list(_sizes_below(len(sets)))):
            if sfm.wmax * self._slots(round(g * packets_per_set)) > budget:
                continue
            generations = self._partitioner(sfm, sets, Sizes.parse(g).split(len(sets)))
            mixes = mixes_for(sfm, generations)
            if sum(mix.count for mix in mixes) > budget:
                break
            if self._airtime(mixes) <= budget:
                finest = generations
        return mixes_for(sfm, most_served_first(sfm, finest)) if finest else None

    def _airtime(self, mixes: Sequence[Mix]) -> float:
        return sum(mix.count * self._slots(mix.members.bit_count()) for mix in mixes)

    def _slots(self, members: int) -> float:
        """The airtime of one packet. Its header names the members as "all", a list or a bitmap."""
        header = 1 if members == self._packets else min(members, (self._packets + 7) // 8 + 1)
        return 1 + header * self._slots_per_byte


def _sizes_below(sets: int) -> Iterator[int]:
    """The values of g worth trying: 2 saves nothing over 1, and large neighbours differ little."""
    g = 3
    while g < sets:
        yield g
        g += max(1, g // 4)


def _later_cost(sfm: SFM, loss: float) -> float:
    """The slots that later rounds are expected to gain when this one is split up.

    Under RLNC every packet of a round is useful to every receiver. Once it is split, a receiver is sure
    of only as many as it wants, so it finishes later by up to Wmax - W slots, and may become the last.
    Taking finishing times as Gumbel variables makes their expected maximum a log-sum-exp.
    """
    scale = GUMBEL_SCALE * math.sqrt(sfm.wmax * loss) / (1 - loss)
    leads = [sfm.wmax - want.bit_count() for want in sfm.wants if want]

    def last_finish(slots_per_lead: float) -> float:
        return scale * math.log(sum(math.exp(-lead * slots_per_lead / scale) for lead in leads))

    return last_finish(1 / (1 - loss) - 1) - last_finish(1 / (1 - loss))
