"""Holds a scheme to mixes whose members can be named in a few bytes, which leaves more for payload."""

from collections.abc import Sequence
from typing import NamedTuple

from ncbroadcast.coding import Coding, Mix, Plan, Scheme
from ncbroadcast.wire import index_set


class ShortHeaders(NamedTuple):
    """A scheme whose mixes' members never take more than `set_bytes` in a header."""

    scheme: Scheme
    set_bytes: int

    @property
    def max_packets(self) -> int | None:
        return self.scheme.max_packets

    def plan(self, packets: int, packet_size: int | None = None) -> Plan:
        # A block that was cut into smaller packets may have more of them than the scheme can plan.
        scheme = self.scheme if packets <= (self.max_packets or packets) else Coding("rlnc")
        return _ShortPlan(scheme.plan(packets, packet_size), (1 << packets) - 1, self.set_bytes)


class _ShortPlan(NamedTuple):
    plan: Plan
    everything: int
    set_bytes: int

    def next_round(self, wants: Sequence[int]) -> list[Mix]:
        """A round that does not fit becomes RLNC over the whole block, which is named in one byte."""
        mixes = self.plan.next_round(wants)
        most_members = max((mix.members.bit_count() for mix in mixes), default=0)
        longest = min(index_set.longest_list(most_members), len(index_set.encode(self.everything)))
        if longest <= self.set_bytes:
            return mixes
        return [Mix(self.everything, max(map(int.bit_count, wants)))]
