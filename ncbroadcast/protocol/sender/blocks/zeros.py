"""Lists blocks of zeros to the members that want them."""

from collections.abc import Iterable
from itertools import islice

from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block.forms import INDEXES
from ncbroadcast.wire.messages import MAX_DIGESTS, MAX_ZERO_RUNS, Zeros


class ZeroLister:
    """A member that has heard us since the last list, and still wants such a block, is told again."""

    def __init__(self, zeros: Ranges) -> None:
        self._zeros = zeros
        self._listed_after = 0

    def poll(self, members: Iterable[Member], sequence: int) -> Zeros | None:
        """`sequence` is that of the last datagram sent."""
        if not self._zeros:
            return None
        informed = (each for each in members if each.level and each.report.seen > self._listed_after)
        firsts = sorted({first for member in informed if (first := self._first_lacked(member)) is not None})
        if not firsts:
            return None
        self._listed_after, share = sequence, max(1, MAX_ZERO_RUNS // len(firsts))
        runs = (run for first in firsts for run in islice(self._zeros.within(first, INDEXES), share))
        return Zeros(Ranges(islice(runs, MAX_ZERO_RUNS)))

    def _first_lacked(self, member: Member) -> int | None:
        report = member.report
        lacked = [(start % INDEXES, (stop - 1) % INDEXES + 1) for start, stop in report.wanted]
        if report.check is not None:
            lacked.append((report.check, report.check + MAX_DIGESTS))
        return min(
            (first for run in lacked for first, _ in islice(self._zeros.within(*run), 1)), default=None
        )
