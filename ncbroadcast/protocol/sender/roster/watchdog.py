"""Gives up on members that answer polls and yet make no progress."""

from ncbroadcast.errors import Status
from ncbroadcast.protocol.sender.blocks.reader import BlockReader
from ncbroadcast.protocol.sender.blocks.schedule import Schedule
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.sender.roster.members import Members
from ncbroadcast.protocol.timers import sync_timeout
from ncbroadcast.wire.messages import Report

_DISK_TIMEOUT = 60.0  # a busy disk may take this long over one write, whatever --timeout is


def dismiss_stalled(
    members: Members, schedule: Schedule, reader: BlockReader, now: float, *, sending: bool
) -> None:
    """A member's clock runs only while the next step is its own, and the limit depends on that step."""
    for member in list(members.live):
        if not sending or member.link_down or not member.active or _waits_for_us(member, schedule, reader):
            member.excuse_idleness(now)
        elif reason := _stall_reason(member.report, reader.end, now - member.progress_at, members.timeout):
            members.settle(member, Status.STALLED, reason)


def _waits_for_us(member: Member, schedule: Schedule, reader: BlockReader) -> bool:
    if member.report.backlog:
        return False
    return not schedule.is_served(member) if member.report.wanted else reader.working


def _stall_reason(report: Report, end: tuple[int, bytes] | None, idle: float, timeout: float) -> str | None:
    if end and report.floor >= end[0]:
        limit, reason = sync_timeout(report.stored), f"its disk has not finished a sync in {idle:.0f} s"
    elif report.backlog or not report.wanted:
        limit, reason = _DISK_TIMEOUT, f"it has stored nothing for {idle:.0f} s"
    else:
        limit, reason = (
            0.0,
            "it hears announcements but no data: try a smaller --packet-size or a lower --rate",
        )
    return reason if idle > max(limit, timeout) else None
