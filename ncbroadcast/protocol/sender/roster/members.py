"""The sender's roll of receivers: who is here, who sets the pace, and who is finished."""

from collections import Counter
from collections.abc import Iterator
from statistics import median_high, median_low

from ncbroadcast import limits
from ncbroadcast.errors import Status
from ncbroadcast.events import Peer
from ncbroadcast.protocol.machine import Address, Outbox
from ncbroadcast.protocol.sender.roster.expected import Expected
from ncbroadcast.protocol.sender.roster.identities import Identities, Identity
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.sender.roster.welcomes import RosterQueue
from ncbroadcast.protocol.session.membership import Numbers
from ncbroadcast.protocol.timers import LINK_DOWN_AFTER
from ncbroadcast.protocol.transfer_mode import TransferMode
from ncbroadcast.wire.block.forms import INDEXES, widths_of
from ncbroadcast.wire.messages import Join, Report, Roster

_CONFIRM_SECONDS = 10.0  # after which a party that never confirmed is forgotten
_FRUITLESS_RESTARTS = 8  # in a row: a receiver that is run in a loop must not keep the sender going
_LEFT = (Status.TIMEOUT, Status.INTERRUPTED)
_LAG_BELOW, _LAG_ABOVE = 0.5, 0.6  # of the median delivery: where lagging starts and ends
_LAG_EVIDENCE = 20  # datagrams
_LAG_SECONDS = 1.0  # in a queue that most do not have: a deep one shows its losses only much later
_GUEST_BELOW, _GUEST_EVIDENCE = 0.75, 200  # of the worst delivery among those that count; datagrams


class Members:
    """A party joins, is confirmed by its first report, and is live until it is settled with an outcome.

    No member stays live for ever: `watch` settles one that is silent, and `Watchdog` one that gets nowhere.
    A receiver that restarts takes its own place, so it is on the roll once. Clones can be alike in all that
    we see, so the member that it displaces is put back if it turns out to be alive.
    """

    def __init__(self, mode: TransferMode, timeout: float, expected: Expected, outbox: Outbox) -> None:
        self.by_party: dict[bytes, Member] = {}
        # Dictionaries serve as ordered sets.
        self.present: dict[Member, None] = {}  # the confirmed
        self.live: dict[Member, None] = {}  # those of them with no outcome yet
        self.started = False  # until then, one that leaves is forgotten: nothing was owed to it
        self._mode, self._timeout, self._outbox = mode, timeout, outbox
        self.expected, self.rosters = expected, RosterQueue()
        self._identities: Identities[Member] = Identities()
        self._displaced: dict[Member, int] = {}  # and our last sequence number at the time
        self._names: set[str] = set()
        self._namesakes: Counter[str] = Counter()
        self._numbers = Numbers()
        self._retired: dict[bytes, str] = {}

    def handle_join(self, party: bytes, join: Join, address: Address, now: float) -> Member | None:
        if party not in self.by_party:
            if refusal := self._retired.get(party) or self._refusal(Identity.of(join, address)):
                self.rosters.dismiss(party, refusal)
                return None
            if join.width not in widths_of(self._mode.layout):
                join = join._replace(width=0)
            self.by_party[party] = Member(party, self._numbers.take(), join, address, now)
        member = self.by_party[party]
        if not member.confirmed:
            self.rosters.welcome(member, now)
        return member

    def handle_stranger(self, party: bytes) -> None:
        """A report came from a party that is not, or no longer, on the roll."""
        self.rosters.dismiss(party, self._retired.get(party, Status.TIMEOUT))

    def admit(self, member: Member, report: Report, sequence: int) -> bool:
        """Whether this report puts it on the roll. `sequence` is that of our last datagram."""
        if not member.confirmed:
            member.confirmed, member.late = True, self.started and self._mode.rereadable
            del self.rosters.unconfirmed[member]
            if earlier := self._predecessor(member.identity):
                self._succeed(earlier, member, sequence)
        elif member in self._displaced and report.seen > self._displaced[member]:
            del self._displaced[member]  # it has heard us since, so it is not the one that restarted
            member.status = None
        else:
            return False
        self._enrol(member)
        return True

    def _refusal(self, identity: Identity) -> str | None:
        earlier = self._predecessor(identity)
        if earlier and earlier.status == Status.VERIFIED:
            return Status.VERIFIED
        if earlier and earlier.fruitless_restarts >= _FRUITLESS_RESTARTS:
            return Status.STALLED
        if self._numbers.exhausted and self._displaced:
            self._forget(next(iter(self._displaced)), Status.REPLACED)
        if not self._numbers.exhausted:
            return None
        if not self._outbox.dropped["crowded"]:
            self._outbox.notice("crowded", f"refusing receivers past the limit of {limits.MAX_RECEIVERS}")
        self._outbox.dropped["crowded"] += 1
        return Status.CROWDED

    def _predecessor(self, identity: Identity) -> Member | None:
        """Of several alike: one that has failed or gone quiet, else one that has verified, else any."""

        def likelihood(member: Member) -> tuple[bool, bool, float]:
            verified = member.status == Status.VERIFIED
            lost = bool(member.status or member.quiet or member.down) and not verified
            return lost, verified, -member.heard_at

        return max(self._identities.matching(identity), key=likelihood, default=None)

    def _succeed(self, earlier: Member, member: Member, sequence: int) -> None:
        # What it had from before counts too, even if it was stopped before it had checked that.
        resumed = 0 if earlier.first_lacked is None else self._mode.layout.span(earlier.first_lacked)[0]
        member.most_stored = max(earlier.most_stored, earlier.report.stored, resumed)
        if self.started and member.most_stored == earlier.most_stored:
            member.fruitless_restarts = earlier.fruitless_restarts + 1
        if earlier.status:
            self._forget(earlier, earlier.status)
        else:
            self._strike_off(earlier)
            earlier.status, self._displaced[earlier] = Status.REPLACED, sequence

    def _enrol(self, member: Member) -> None:
        member.name = self._unique(member.given_name)
        self._identities.add(member, member.identity)
        self.present[member] = self.live[member] = None
        if self.expected:
            member.stands_for = self.expected.claim(member.given_name, member.address[0])
            member.guest = member.stands_for is None
            member.late |= member.guest
        self._outbox.events.append(
            Peer(member.name, member.address[0], "joined", "", 0, 0.0, member.unicast, not member.guest)
        )

    def _unique(self, name: str) -> str:
        spelling = name
        while spelling in self._names:
            self._namesakes[name] += 1
            spelling = f"{name}#{self._namesakes[name] + 1}"
        self._names.add(spelling)
        return spelling

    def handle_report(self, member: Member, report: Report, now: float) -> None:
        if member.status:
            if member.status == report.status == Status.VERIFIED and report.reason != member.reason:
                member.reason = report.reason  # its hook has failed since
                self._outbox.events.append(member.describe())
            if member not in self._displaced:
                self.rosters.dismiss(member.party, member.status)
            return
        if report.progress != member.report.progress:
            member.progress_at = now
        if member.down:
            member.progress_at = now
            self._outbox.notice("link-up", f"{member.name} is back after {now - member.heard_at:.0f} s")
        lacked = report.wanted.first_from(self._mode.layout.manifest_blocks)
        if lacked is not None and lacked < (member.first_lacked or INDEXES):
            member.first_lacked = lacked
        member.report, member.heard_at = report, now
        member.unanswered, member.quiet, member.down = 0, False, False

    def settle(self, member: Member, status: str, reason: str) -> None:
        member.status, member.reason = status, reason
        del self.live[member]
        self.rosters.dismiss(member.party, status)
        self._outbox.events.append(member.describe())
        if status in _LEFT and not self.started:
            self._forget(member, Status.TIMEOUT)

    def _strike_off(self, member: Member) -> None:
        del self.present[member]
        self.live.pop(member, None)
        self._names.remove(member.name)
        if member.stands_for:
            self.expected.release(member.stands_for)
        self._identities.remove(member, member.identity)

    def _forget(self, member: Member, status: str) -> None:
        """As if it had never come."""
        if member in self.present:
            self._strike_off(member)
        self._displaced.pop(member, None)
        member.status = self._retired[member.party] = status
        if len(self._retired) > 4 * limits.MAX_RECEIVERS:
            del self._retired[next(iter(self._retired))]
        self._numbers.release(member.number)
        del self.by_party[member.party]
        self.rosters.unconfirmed.pop(member, None)

    def _served(self) -> list[Member]:
        return [member for member in self.live if not member.quiet and member.report.wanted]

    def rank(self) -> None:
        """Marks as lagging those that get far less than most of those still being served, or far later."""
        served = self._served()
        counted = [member.path.loss.recent.delivery for member in served if not member.guest]
        typical = median_high(counted or [member.path.loss.recent.delivery for member in served] or [0.0])
        worst = min(counted, default=0.0)
        in_time = 2 * median_low([member.path.waited for member in served] or [0.0]) + _LAG_SECONDS
        for member in self.live:
            recent = member.path.loss.recent
            if member.guest and counted:  # once behind, it stays so until the others want nothing
                lossier = recent.sent >= _GUEST_EVIDENCE and recent.delivery < _GUEST_BELOW * worst
                member.lagging |= lossier or member.report.backlog > self._mode.layout.full_backlog
            else:
                bar = typical * (_LAG_ABOVE if member.lagging else _LAG_BELOW)
                lossier = recent.sent >= _LAG_EVIDENCE and recent.delivery < bar
                member.lagging = self._mode.rereadable and (lossier or member.path.waited > in_time)

    @property
    def pacing(self) -> list[Member]:
        """Those being served whose paths may set the rate. Guests' do only when no other is left."""
        served = self._served()
        return [member for member in served if not member.guest] or served

    def watch(self, now: float) -> None:
        """Gives up on the silent."""
        for member in [each for each in self.rosters.unconfirmed if now - each.heard_at > _CONFIRM_SECONDS]:
            self._forget(member, Status.TIMEOUT)
        for member in list(self.live):
            silence = now - member.heard_at
            if silence > self._timeout:
                self.settle(member, Status.TIMEOUT, f"silent for {self._timeout:g} s")
            elif silence > LINK_DOWN_AFTER and not member.down:
                member.down = True
                self._outbox.notice("link-down", f"{member.name} has gone silent")

    def poll_rosters(self, now: float) -> Iterator[tuple[Roster, list[Member]]]:
        """The rosters that are due, each with the members that it names."""
        for roster in self.rosters.poll(now):
            named = (self.by_party.get(party) for party, _ in (*roster.welcomed, *roster.dismissed))
            yield roster, [member for member in named if member]
