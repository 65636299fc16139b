"""Lists blocks of zeros to the members that want them."""

from collections.abc import Iterable
from itertools import islice

from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.session.transmitter import Transmitter
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block.ids import INDEX_LIMIT
from ncbroadcast.wire.capabilities import Capability
from ncbroadcast.wire.messages import MAX_DIGESTS, MAX_ZERO_RUNS, Zeros


class ZeroLister:
    """Sends lists of zeros, and repeats them to a member that has heard us since and still wants some."""

    def __init__(self, zeros: Ranges, out: Transmitter) -> None:
        self._zeros, self._out = zeros, out
        self._listed_after = 0  # the sequence number before the last list

    def list_wanted(self, members: Iterable[Member]) -> bool:
        """Whether there was anything to list."""
        if not self._zeros:
            return False
        informed = (
            each
            for each in members
            if each.can(Capability.ZERO_LISTS) and each.report.seen > self._listed_after
        )
        firsts = sorted({first for member in informed if (first := self._first_lacked(member)) is not None})
        if firsts:
            share = max(1, MAX_ZERO_RUNS // len(firsts))
            runs = (run for first in firsts for run in islice(self._zeros.within(first, INDEX_LIMIT), share))
            self._listed_after = self._out.sequence
            self._out.enqueue(Zeros(Ranges(islice(runs, MAX_ZERO_RUNS))))
        return bool(firsts)

    def _first_lacked(self, member: Member) -> int | None:
        """The first block of zeros that it wants in any form, or is about to check."""
        lacked = list(member.report.wanted.index_runs())
        if (check := member.report.check) is not None:
            lacked.append((check, check + MAX_DIGESTS))
        return min(
            (first for run in lacked for first, _ in islice(self._zeros.within(*run), 1)), default=None
        )
