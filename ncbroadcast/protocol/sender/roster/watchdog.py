"""Gives up on members that answer and yet get nowhere, without blaming them for honest slow work."""

from ncbroadcast.errors import Status
from ncbroadcast.protocol.sender.blocks.reader import BlockReader
from ncbroadcast.protocol.sender.blocks.schedule import Schedule
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.sender.roster.members import Members
from ncbroadcast.protocol.timers import sync_timeout

_DISK_TIMEOUT = 60.0  # a busy disk may take this long over one write, whatever --timeout is


class Watchdog:
    """A member's clock runs only while the next step is its own, and the limit depends on that step."""

    def __init__(self, schedule: Schedule, reader: BlockReader, timeout: float) -> None:
        self._schedule, self._blocks, self._timeout = schedule, reader, timeout

    def check(self, members: Members, now: float) -> None:
        for member in list(members.live):
            if not members.started or member.down or not member.active or self._waits_for_us(member):
                member.progress_at = now
            elif reason := self._complaint(member, now - member.progress_at):
                members.settle(member, Status.STALLED, reason)

    def _waits_for_us(self, member: Member) -> bool:
        if member.report.backlog:
            return False
        return not self._schedule.is_served(member) if member.report.wanted else self._blocks.working

    def _complaint(self, member: Member, idle: float) -> str | None:
        report, end = member.report, self._blocks.end
        if end and report.floor >= end[0]:
            limit, reason = sync_timeout(report.stored), f"its disk has not finished a sync in {idle:.0f} s"
        elif report.backlog or not report.wanted:
            limit, reason = _DISK_TIMEOUT, f"it has stored nothing for {idle:.0f} s"
        else:
            limit = 0.0
            reason = "it hears announcements but no data: try a smaller --packet-size or a lower --rate"
        return reason if idle > max(limit, self._timeout) else None
