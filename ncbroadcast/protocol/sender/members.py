"""The sender's roll of receivers: who is here, who sets the pace, and who is finished."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import count
from statistics import median_high

from ncbroadcast import limits
from ncbroadcast.errors import Status
from ncbroadcast.events import Peer
from ncbroadcast.protocol.congestion.path import Path
from ncbroadcast.protocol.flow import Flow
from ncbroadcast.protocol.machine import Address, Outbox
from ncbroadcast.protocol.timers import LINK_DOWN_AFTER, Backoff
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.messages import MAX_DISMISSALS, MAX_WELCOMES, Join, Report, Roster

_WELCOME_INTERVAL = 0.004  # the shortest: joins that come close together share a roster
_WELCOME_SECONDS = 2.0  # for which a join is answered unasked
_CONFIRM_SECONDS = 10.0  # after which a party that never confirmed is forgotten
_FRUITLESS_RESTARTS = 8  # in a row: a receiver that is run in a loop must not keep the sender going
_LEFT = (Status.TIMEOUT, Status.INTERRUPTED)
_LAG_BELOW, _LAG_ABOVE = 0.5, 0.6  # of the median delivery: where lagging starts and ends
_LAG_EVIDENCE = 20  # datagrams


class Member:
    """One receiver. It is `confirmed` once a report proves that it hears us."""

    def __init__(self, party: bytes, number: int, join: Join, address: Address, now: float) -> None:
        self.party, self.number, self.name, self.address = party, number, join.name, address
        self.identity = join.identity, address[0]
        self.confirmed = False
        self.fruitless_restarts = self.most_stored = 0  # both carry over to its successor
        self.welcome = Backoff(_WELCOME_INTERVAL, _WELCOME_SECONDS)
        self.unicast = False
        self.sequence = 0  # of the newest datagram from it
        self.report = Report(seen=0, held=0, heard=0, wanted=Ranges())
        self.path = Path()
        self.heard_at = self.progress_at = now
        self.unanswered, self.asked_at = 0, now  # polls in a row, and when the first was sent
        self.quiet = False  # has stopped answering polls
        self.lagging = False  # receives far less than most
        self.down = False  # reported as out of touch
        self.status: str | None = None
        self.reason = ""

    @property
    def active(self) -> bool:
        """Whether repairs wait for it and are made for it."""
        return not (self.quiet or self.lagging or self.status)

    def awaits_end(self, end: int) -> bool:
        """Whether all that it is waiting for may be to hear that there are `end` blocks."""
        first = self.report.wanted.first_from(0)
        return not self.quiet and self.report.check is None and (first is None or first >= end)

    def describe(self) -> Peer:
        state = "silent" if self.down else "lagging" if self.lagging else "receiving"
        if state == "receiving" and not self.report.wanted:
            state = "checking" if self.report.check is not None else "storing"
        status, loss = str(self.status or state), round(self.path.loss, 4)
        return Peer(self.name, self.address[0], status, self.reason, self.report.stored, loss, self.unicast)


class Members:
    """A party joins, is confirmed by its first report, and is live until it is settled with an outcome.

    No member stays live for ever: `watch` settles one that is silent, and `Watchdog` one that gets nowhere.
    A receiver that restarts takes its own place, so it is on the roll once.
    """

    def __init__(self, flow: Flow, timeout: float, outbox: Outbox) -> None:
        self.by_party: dict[bytes, Member] = {}
        # Dictionaries serve as ordered sets.
        self.present: dict[Member, None] = {}  # the confirmed
        self.live: dict[Member, None] = {}  # those of them with no outcome yet
        self.started = False  # until then, one that leaves is forgotten: nothing was owed to it
        self._flow, self._timeout, self._outbox = flow, timeout, outbox
        self._by_identity: dict[tuple[bytes, str], Member] = {}
        self._unconfirmed: dict[bytes, Member] = {}
        self._names: set[str] = set()
        self._namesakes: Counter[str] = Counter()
        # Numbers are reused only when all were given out, so that stale polls seldom name a newcomer.
        self._numbers: set[int] = set()
        self._next_number = count()
        self._retired: dict[bytes, str] = {}
        self._dismissals: dict[bytes, str] = {}
        self.welcome_at = math.inf
        self._welcomed_at = -math.inf

    def handle_join(self, party: bytes, join: Join, address: Address, now: float) -> Member | None:
        if party in self._retired:
            self._dismiss(party, self._retired[party])
        elif party not in self.by_party and (verdict := self._final_verdict((join.identity, address[0]))):
            self._dismiss(party, verdict)
        elif party not in self.by_party and len(self._numbers) == limits.MAX_RECEIVERS:
            if not self._outbox.dropped["crowded"]:
                self._outbox.notice("crowded", f"refusing receivers past the limit of {limits.MAX_RECEIVERS}")
            self._outbox.dropped["crowded"] += 1
            self._dismiss(party, Status.CROWDED)
        elif party not in self.by_party:
            numbers = (number % limits.MAX_RECEIVERS for number in self._next_number)
            number = next(number for number in numbers if number not in self._numbers)
            self._numbers.add(number)
            self.by_party[party] = self._unconfirmed[party] = Member(party, number, join, address, now)
        if party in self._unconfirmed:
            self._unconfirmed[party].welcome.restart(now)
            self.welcome_at = min(self.welcome_at, max(now, self._welcomed_at + _WELCOME_INTERVAL))
        return self.by_party.get(party)

    def handle_stranger(self, party: bytes) -> None:
        """A report came from a party that is not, or no longer, on the roll."""
        self._dismiss(party, self._retired.get(party, Status.TIMEOUT))

    def _final_verdict(self, identity: tuple[bytes, str]) -> str | None:
        """The status with which a restarted receiver is turned away, if it is not to be served again."""
        earlier = self._by_identity.get(identity)
        if earlier and earlier.status == Status.VERIFIED:
            return Status.VERIFIED
        return Status.STALLED if earlier and earlier.fruitless_restarts >= _FRUITLESS_RESTARTS else None

    def confirm(self, member: Member) -> None:
        del self._unconfirmed[member.party]
        member.confirmed = True
        if earlier := self._by_identity.get(member.identity):
            member.most_stored = max(earlier.most_stored, earlier.report.stored)
            if self.started and member.most_stored == earlier.most_stored:
                member.fruitless_restarts = earlier.fruitless_restarts + 1
            self.forget(earlier, Status.REPLACED)
        member.name = self._unique(member.name)
        self._by_identity[member.identity] = member
        self.present[member] = self.live[member] = None
        self._outbox.events.append(Peer(member.name, member.address[0], "joined", "", 0, 0.0, member.unicast))

    def _unique(self, name: str) -> str:
        spelling = name
        while spelling in self._names:
            self._namesakes[name] += 1
            spelling = f"{name}#{self._namesakes[name] + 1}"
        self._names.add(spelling)
        return spelling

    def handle_report(self, member: Member, report: Report, now: float) -> None:
        if member.status:
            self._dismiss(member.party, member.status)
            return
        if report.progress != member.report.progress:
            member.progress_at = now
        if member.down:
            member.progress_at = now
            self._outbox.notice("link-up", f"{member.name} is back after {now - member.heard_at:.0f} s")
        member.report, member.heard_at = report, now
        member.unanswered, member.quiet, member.down = 0, False, False

    def settle(self, member: Member, status: str, reason: str) -> None:
        member.status, member.reason = status, reason
        del self.live[member]
        self._dismiss(member.party, status)
        self._outbox.events.append(member.describe())
        if status in _LEFT and not self.started:
            self.forget(member, Status.TIMEOUT)

    def forget(self, member: Member, status: str) -> None:
        """Takes a member off the roll, as if it had never come."""
        if member.confirmed:
            del self.present[member]
            self._names.remove(member.name)
            del self._by_identity[member.identity]
        self.live.pop(member, None)
        member.status = self._retired[member.party] = status
        if len(self._retired) > 4 * limits.MAX_RECEIVERS:
            del self._retired[next(iter(self._retired))]
        self._numbers.remove(member.number)
        del self.by_party[member.party]
        self._unconfirmed.pop(member.party, None)

    def rank(self) -> None:
        """Marks as lagging those that get far less than most of those still being served."""
        if not self._flow.rereadable:
            return
        served = [member for member in self.live if not member.quiet and member.report.wanted]
        typical = median_high([member.path.delivery.value for member in served] or [0.0])
        for member in self.live:
            delivery = member.path.delivery
            bar = typical * (_LAG_ABOVE if member.lagging else _LAG_BELOW)
            member.lagging = delivery.weight >= _LAG_EVIDENCE and delivery.value < bar

    def watch(self, now: float) -> None:
        """Gives up on the silent."""
        for member in [each for each in self._unconfirmed.values() if now - each.heard_at > _CONFIRM_SECONDS]:
            self.forget(member, Status.TIMEOUT)
        for member in list(self.live):
            silence = now - member.heard_at
            if silence > self._timeout:
                self.settle(member, Status.TIMEOUT, f"silent for {self._timeout:g} s")
            elif silence > LINK_DOWN_AFTER and not member.down:
                member.down = True
                self._outbox.notice("link-down", f"{member.name} has gone silent")

    def poll_rosters(self, now: float) -> Iterator[tuple[Roster, list[Member]]]:
        """The rosters that are due, each with the members that it names."""
        newcomers = self._due_welcome(now) if now >= self.welcome_at else []
        dismissed, self._dismissals = list(self._dismissals.items()), {}
        while newcomers or dismissed:
            welcomed = tuple((member.party, member.number) for member in newcomers[:MAX_WELCOMES])
            roster = Roster(welcomed, tuple(dismissed[:MAX_DISMISSALS]))
            named = (self.by_party.get(party) for party, _ in (*roster.welcomed, *roster.dismissed))
            yield roster, [member for member in named if member]
            newcomers, dismissed = newcomers[MAX_WELCOMES:], dismissed[MAX_DISMISSALS:]

    def _due_welcome(self, now: float) -> list[Member]:
        waiting = [each for each in self._unconfirmed.values() if now - each.heard_at < _WELCOME_SECONDS]
        due = [member for member in waiting if member.welcome.fires(now)]
        next_due = min((member.welcome.due for member in waiting), default=math.inf)
        self._welcomed_at, self.welcome_at = now, max(next_due, now + _WELCOME_INTERVAL)
        return due

    def _dismiss(self, party: bytes, status: str) -> None:
        if len(self._dismissals) < limits.MAX_RECEIVERS:  # any others will ask again
            self._dismissals[party] = str(status)
