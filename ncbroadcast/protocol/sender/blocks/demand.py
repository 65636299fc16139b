"""What the live members want, taken together, and which of them new blocks are opened for."""

import math
from collections.abc import Collection
from typing import NamedTuple

from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.transfer_mode import TransferMode
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block.forms import ANNEX, INDEXES

_FEW_MEMBERS = 32  # for fewer, it is worked out afresh after every report
_SECONDS_PER_MEMBER = 20e-6  # for more, no oftener than this: otherwise n reports would cost n squared
_PATIENCE = 1.0  # seconds that a patch waits for members that are still searching their disks
_TRAILING_WINDOWS = 4  # one that is further behind than this is not waited for


class Order(NamedTuple):
    """What those who want an item have in common. The rest get it afterwards, in a form of their own."""

    width: int
    plain_only: bool  # one is of the first release
    patch: bool  # each holds a part of it, so they are asked what they lack


class Demand:
    def __init__(self, mode: TransferMode) -> None:
        self.takers: list[Member] = []
        self.wanted = Ranges()  # by any of the takers
        self.wanted_plain = Ranges()  # by those of them that take no other form
        self.room = 0  # for blocks in flight, at the fullest of them
        self.floor = 0  # every member has stored the blocks below it
        self.anyone_idle = False  # whether some member wants nothing, and so may lack only the end
        self.stale = True  # set when a member has reported or changed its standing
        self._mode = mode
        self._fresh_until = -math.inf
        self._held_patch, self._held_since, self._released = 0, 0.0, 0

    def expire(self) -> None:
        self.stale, self._fresh_until = True, -math.inf

    def refresh(self, members: Collection[Member], now: float) -> None:
        if now < self._fresh_until or not self.stale:
            return
        self.stale = False
        if len(members) >= _FEW_MEMBERS:
            self._fresh_until = now + len(members) * _SECONDS_PER_MEMBER
        self.takers = self._find_takers([member for member in members if member.active])
        gate = self._find_gate(now)
        counted = [member for member in self.takers if not member.guest and member.report.wanted]
        runs = {run for member in counted or self.takers for run in _wants(member, gate)}
        # Without these a guest could use nothing of what the others are sent.
        for essentials in (0, self._mode.layout.manifest_blocks), (ANNEX, ANNEX + 1):
            guests = (member for member in self.takers if member.guest)
            runs.update(run for member in guests for run in member.report.wanted.within(*essentials))
        self.wanted = Ranges(sorted(runs))
        old = (member for member in self.takers if not member.level)
        self.wanted_plain = Ranges(sorted({run for member in old for run in member.report.wanted}))
        layout = self._mode.layout
        backlog = max((member.report.backlog for member in self.takers), default=0)
        self.room = layout.window - min(backlog, layout.full_backlog)
        self.floor = min((member.report.floor for member in members if not member.guest), default=self.floor)
        self.anyone_idle = not all(member.report.wanted for member in members)

    def order_for(self, item: int) -> Order | None:
        wanting = [member for member in self.takers if item in member.report.wanted]
        if not (voters := [member for member in wanting if not member.late] or wanting):
            return None
        plain_only = item < INDEXES and not all(member.level for member in voters)
        width = 0 if plain_only else max(member.width for member in voters)
        return Order(width, plain_only, all(item in member.report.primed for member in voters))

    def _find_gate(self, now: float) -> float:
        """Patches from this block on wait, so that one repair serves all who turn out to need it."""
        first = min((min(each.report.primed) for each in self.takers if each.report.primed), default=None)
        if first is None:
            return math.inf
        if first != self._held_patch:
            self._held_patch, self._held_since = first, now
        window = self._mode.layout.window
        if now - self._held_since > _PATIENCE:
            self._released = first + window
        undecided = (each.report.undecided for each in self.takers if not each.guest)
        near = [each for each in undecided if each is not None and each > first - _TRAILING_WINDOWS * window]
        return max(self._released, min(near, default=math.inf))

    def _find_takers(self, active: list[Member]) -> list[Member]:
        """Those whose disks have room, unless it is better to wait for those that have none.

        A block that one member skips has to be sent again, so the sender waits while that costs little:
        while most disks still have work. It goes on once half of them are about to run dry.
        """
        layout = self._mode.layout
        # A member stores nothing before it has the manifest, so waiting would never give it room.
        starting = [member for member in active if member.report.floor < layout.manifest_blocks]
        storing = [member for member in active if member.report.floor >= layout.manifest_blocks]
        backlogs = [member.report.backlog for member in storing if member.report.wanted]
        any_full = max(backlogs, default=0) > layout.full_backlog
        running_dry = sum(backlog <= layout.low_backlog for backlog in backlogs)
        if any_full and 2 * running_dry < len(backlogs) and self._mode.rereadable:
            return starting
        return starting + [member for member in storing if member.report.backlog <= layout.full_backlog]


def _wants(member: Member, gate: float) -> Ranges:
    held = [index for index in member.report.primed if index >= gate]
    wanted = Ranges(member.report.wanted) if held else member.report.wanted
    for index in held:
        wanted.remove(index, index + 1)
    return wanted
