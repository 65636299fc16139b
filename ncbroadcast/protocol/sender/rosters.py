"""Tells parties that they are welcome, until they confirm it, and that they are dismissed."""

import math
from collections.abc import Iterator

from ncbroadcast import limits
from ncbroadcast.protocol.sender.member import Member
from ncbroadcast.protocol.timers import Backoff
from ncbroadcast.wire.messages import MAX_DISMISSALS, MAX_WELCOMES, Roster

_WELCOME_INTERVAL = 0.004  # the shortest: joins that come close together share a roster
_WELCOME_SECONDS = 2.0  # for which a join is answered unasked


class Rosters:
    def __init__(self) -> None:
        self.deadline = math.inf
        self.unconfirmed: dict[Member, Backoff] = {}
        self._dismissals: dict[bytes, str] = {}
        self._welcomed_at = -math.inf

    def welcome(self, member: Member, now: float) -> None:
        self.unconfirmed.setdefault(member, Backoff(_WELCOME_INTERVAL, _WELCOME_SECONDS)).restart(now)
        self.deadline = min(self.deadline, max(now, self._welcomed_at + _WELCOME_INTERVAL))

    def dismiss(self, party: bytes, status: str) -> None:
        if len(self._dismissals) < limits.MAX_RECEIVERS:  # any others will ask again
            self._dismissals[party] = str(status)

    def poll(self, now: float) -> Iterator[Roster]:
        newcomers = self._due_welcome(now) if now >= self.deadline else []
        dismissed, self._dismissals = list(self._dismissals.items()), {}
        while newcomers or dismissed:
            welcomed = tuple((member.party, member.number) for member in newcomers[:MAX_WELCOMES])
            yield Roster(welcomed, tuple(dismissed[:MAX_DISMISSALS]))
            newcomers, dismissed = newcomers[MAX_WELCOMES:], dismissed[MAX_DISMISSALS:]

    def _due_welcome(self, now: float) -> list[Member]:
        waiting = {
            each: timer for each, timer in self.unconfirmed.items() if now - each.heard_at < _WELCOME_SECONDS
        }
        due = [member for member, timer in waiting.items() if timer.fires(now)]
        next_due = min((timer.due for timer in waiting.values()), default=math.inf)
        self._welcomed_at, self.deadline = now, max(next_due, now + _WELCOME_INTERVAL)
        return due
