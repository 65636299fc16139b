"""What the live members want, taken together, and which of them new blocks are opened for."""

import math
from collections.abc import Collection
from typing import NamedTuple

from ncbroadcast.protocol.sender.roster import guests
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.transfer_mode import TransferMode
from ncbroadcast.wire.block.ids import ANNEX, BlockId, BlockSet
from ncbroadcast.wire.capabilities import Capability

_FEW_MEMBERS = 32  # for fewer, the demand is worked out afresh after every report
_SECONDS_PER_MEMBER = 20e-6  # for more, no oftener than this: otherwise n reports would cost n squared
_PATCH_DELAY = 1.0  # seconds that a patch waits for members that are still searching their disks
_TRAILING_WINDOWS = 4  # one that is further behind than this is not waited for


class CommonNeeds(NamedTuple):
    """What suits those who want a block. Anyone else gets it afterwards, in a form of their own."""

    width: int
    basic_only: bool  # one of them takes no other form
    patch: bool  # each holds a part of it, so they are asked what they lack before any is sent


class Demand:
    """Sums up the members' reports for the schedule, and caches the sum until it is invalidated."""

    def __init__(self, mode: TransferMode) -> None:
        self.ready: list[Member] = []  # those that have room for new blocks
        self.wanted = BlockSet()  # by any of them
        self.wanted_in_full = BlockSet()  # by those of them that cannot be told that a block is zeros
        self.room = 0  # for blocks in flight, at the fullest of them
        self.floor = 0  # every required member has stored the blocks below it
        self.anyone_comparing = False
        self.anyone_complete = self.anyone_incomplete = False  # in that it needs no more of the source
        self._mode, self._layout = mode, mode.layout
        self._metadata = BlockSet([(0, mode.layout.manifest_blocks)])
        self._metadata.add(ANNEX)
        self.sent = BlockSet()  # each form that has had its first pass
        self._stale, self._cached_until = True, -math.inf
        self._held_patch, self._held_since, self._released_until = 0, 0.0, 0

    def invalidate(self, *, at_once: bool = False) -> None:
        """A member has reported, or its standing has changed."""
        self._stale = True
        if at_once:
            self._cached_until = -math.inf

    def refresh(self, members: Collection[Member], now: float) -> None:
        if now < self._cached_until or not self._stale:
            return
        self._stale = False
        if len(members) >= _FEW_MEMBERS:
            self._cached_until = now + len(members) * _SECONDS_PER_MEMBER
        ready = self.ready = self._find_ready([member for member in members if member.active])
        first_held = self._first_held_patch(now)
        wanting = [member for member in ready if member.report.wanted]
        served = set(guests.required_or_all(wanting))
        wants = {each: self._counted_wants(each, first_held, served=each in served) for each in wanting}
        self.wanted = BlockSet.union(wants.values())
        self.wanted_in_full = BlockSet.union(
            wants[each] for each in wanting if not each.can(Capability.ZERO_LISTS)
        )
        backlog = max((member.report.backlog for member in ready), default=0)
        self.room = self._layout.window - min(backlog, self._layout.full_backlog)
        self.floor = min((member.report.floor for member in guests.required(members)), default=self.floor)
        self.anyone_comparing = any(member.comparing for member in ready)
        needs = {bool(member.report.wanted) or member.comparing for member in members}
        self.anyone_complete, self.anyone_incomplete = False in needs, True in needs

    def wanting(self, block: BlockId) -> list[Member]:
        wanting = [member for member in self.ready if block in member.report.wanted]
        free = block in self.sent or block in self._metadata
        return wanting if free else [each for each in wanting if not guests.is_too_costly(each)]

    def needs_for(self, block: BlockId) -> CommonNeeds | None:
        """None if nobody wants it any more: a crowd's cached demand may be older than its reports."""
        wanting = self.wanting(block)
        if not (
            deciding := [member for member in wanting if not member.late] or guests.required_or_all(wanting)
        ):
            return None
        basic_only = block.is_data and not all(member.can(Capability.FORMS) for member in deciding)
        width = 0 if basic_only else max(member.width for member in deciding)
        patch = block.is_data and all(block.position in member.report.primed for member in deciding)
        return CommonNeeds(width, basic_only, patch)

    def handle_sent(self, block: BlockId) -> None:
        self.sent.add(block)

    def withdraw(self, block: BlockId) -> None:
        self.wanted.remove(block)

    def _counted_wants(self, member: Member, first_held: float, *, served: bool) -> BlockSet:
        wanted = member.report.wanted
        if not served:  # without the manifest and the annex, it could use nothing that the others are sent
            return wanted & self._metadata
        if guests.is_too_costly(member):
            return BlockSet.union([wanted & self._metadata, wanted & self.sent])
        if held := [index for index in member.report.primed if index >= first_held]:
            wanted = BlockSet(wanted)
            for index in held:
                wanted.remove(BlockId(index))
        return wanted

    def _first_held_patch(self, now: float) -> float:
        """Patches from this block on wait, so that one repair serves all who turn out to need it."""
        first = min((min(each.report.primed) for each in self.ready if each.report.primed), default=None)
        if first is None:
            return math.inf
        if first != self._held_patch:
            self._held_patch, self._held_since = first, now
        window = self._layout.window
        if now - self._held_since > _PATCH_DELAY:
            self._released_until = first + window
        undecided = (each.report.undecided for each in guests.required(self.ready))
        near = [each for each in undecided if each is not None and each > first - _TRAILING_WINDOWS * window]
        return max(self._released_until, min(near, default=math.inf))

    def _find_ready(self, active: list[Member]) -> list[Member]:
        """Those whose disks have room, unless it is better to wait for those that have none.

        A block that one member skips has to be sent again, so the sender waits while that costs little:
        while most disks still have work. It goes on once half of them are about to run dry.
        """
        layout = self._layout
        # A member stores nothing before it has the manifest, so waiting would never give it room.
        starting = [member for member in active if member.report.floor < layout.manifest_blocks]
        storing = [member for member in active if member.report.floor >= layout.manifest_blocks]
        backlogs = [member.report.backlog for member in storing if member.report.wanted]
        any_full = max(backlogs, default=0) > layout.full_backlog
        running_dry = sum(backlog <= layout.low_backlog for backlog in backlogs)
        if any_full and 2 * running_dry < len(backlogs) and self._mode.can_catch_up:
            return starting
        return starting + [member for member in storing if member.report.backlog <= layout.full_backlog]
