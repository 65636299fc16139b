"""Finds the receivers that are so far behind the rest that they are better caught up afterwards."""

from collections.abc import Collection

from ncbroadcast.protocol.medians import median_high, median_low
from ncbroadcast.protocol.sender.roster import guests
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.transfer_mode import TransferMode

_LAG_BELOW, _LAG_ABOVE = 0.5, 0.6  # of the median delivery: where lagging starts and ends
_LAG_EVIDENCE = 20  # datagrams
_LAG_SECONDS = 1.0  # in a queue that most do not have: a deep one shows its losses only much later


def being_served(live: Collection[Member]) -> list[Member]:
    return [member for member in live if not member.quiet and member.report.wanted]


def mark_lagging(live: Collection[Member], mode: TransferMode) -> None:
    """Those that get far less than most of the receivers being served, or get it far later, are lagging."""
    served = being_served(live)
    deliveries = [member.path.loss.recent.delivery for member in guests.required_or_all(served)]
    typical, worst = median_high(deliveries or [0.0]), min(deliveries, default=0.0)
    longest_wait = 2 * median_low([member.path.waited for member in served] or [0.0]) + _LAG_SECONDS
    judged_alike = set(guests.required(live) if guests.required(served) else live)
    for member in live:
        if member in judged_alike:
            recent, bar = member.path.loss.recent, typical * (_LAG_ABOVE if member.lagging else _LAG_BELOW)
            lossier = recent.sent >= _LAG_EVIDENCE and recent.delivery < bar
            member.set_lagging(mode.can_catch_up and (lossier or member.path.waited > longest_wait))
        else:
            member.set_lagging(guests.has_fallen_behind(member, worst, mode.layout.full_backlog))
