"""The roster messages that welcome and dismiss parties."""

import math
from collections.abc import Iterator

from ncbroadcast import limits
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.wire.messages import MAX_DISMISSALS, MAX_WELCOMES, Roster

_WELCOME_INTERVAL = 0.004  # the shortest: joins that come close together share a roster
_WELCOME_SECONDS = 2.0  # for which a welcome is repeated, at growing intervals


class RosterQueue:
    """Repeats a welcome until its party reports. A dismissal is sent once, and again if the party speaks."""

    def __init__(self) -> None:
        self.deadline = math.inf
        self.joining: dict[Member, tuple[float, float]] = {}  # when first welcomed, and when next
        self._dismissals: dict[bytes, str] = {}
        self._withheld: dict[bytes, str | None] = {}  # parties that must stay, and their dismissals
        self._welcomed_at = -math.inf

    def welcome(self, member: Member, now: float) -> None:
        self.joining[member] = self.joining.get(member, (now, now))[0], now
        self.deadline = min(self.deadline, max(now, self._welcomed_at + _WELCOME_INTERVAL))

    def stop_welcoming(self, member: Member) -> None:
        self.joining.pop(member, None)

    def dismiss(self, party: bytes, status: str) -> None:
        if party in self._withheld:
            self._withheld[party] = status
        elif len(self._dismissals) < limits.MAX_RECEIVERS:  # any others will ask again
            self._dismissals[party] = str(status)

    def withhold(self, party: bytes) -> None:
        self._withheld[party] = None

    def release(self, party: bytes) -> None:
        if status := self._withheld.pop(party, None):
            self.dismiss(party, status)

    def poll(self, now: float) -> Iterator[Roster]:
        newcomers = self._due_welcome(now) if now >= self.deadline else []
        dismissed, self._dismissals = list(self._dismissals.items()), {}
        while newcomers or dismissed:
            welcomed = tuple((member.party, member.number) for member in newcomers[:MAX_WELCOMES])
            yield Roster(welcomed, tuple(dismissed[:MAX_DISMISSALS]))
            newcomers, dismissed = newcomers[MAX_WELCOMES:], dismissed[MAX_DISMISSALS:]

    def _due_welcome(self, now: float) -> list[Member]:
        due = [member for member, (_, due_at) in self.joining.items() if now >= due_at]
        for member in due:
            first_at = self.joining[member][0]
            age = now - first_at
            due_at = now + max(_WELCOME_INTERVAL, age / 2) if age < _WELCOME_SECONDS else math.inf
            self.joining[member] = first_at, due_at
        next_due = min((due_at for _, due_at in self.joining.values()), default=math.inf)
        self._welcomed_at, self.deadline = now, max(next_due, now + _WELCOME_INTERVAL)
        return due
