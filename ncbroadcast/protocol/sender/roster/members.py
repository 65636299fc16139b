"""The sender's list of receivers: who has joined, who has restarted, and who has finished."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from ncbroadcast import limits
from ncbroadcast.errors import SUCCESSES, Status
from ncbroadcast.protocol.machine import Address, Outbox
from ncbroadcast.protocol.sender.roster import guests
from ncbroadcast.protocol.sender.roster.expected import Expected
from ncbroadcast.protocol.sender.roster.member import Member, MemberState
from ncbroadcast.protocol.sender.roster.restarts import Identity, IdentityIndex
from ncbroadcast.protocol.sender.roster.welcomes import RosterQueue
from ncbroadcast.protocol.session.parties import PartyTable
from ncbroadcast.protocol.transfer_mode import TransferMode
from ncbroadcast.wire.block.widths import widths_of
from ncbroadcast.wire.capabilities import Capability
from ncbroadcast.wire.messages import Join, Report, Roster

_JOIN_TIMEOUT = 10.0  # after which a party that joined and never reported is forgotten


class Members(PartyTable[Member]):
    """Admits receivers, and sees that each gets an outcome. `MemberState` has the life of one.

    Nobody stays live for ever: `check_silence` settles a member that is silent, and the watchdog one that
    gets nowhere. A receiver that restarts takes its own place, so it is listed once.
    """

    def __init__(self, mode: TransferMode, timeout: float, expected: Expected, outbox: Outbox) -> None:
        super().__init__(outbox)
        self.present: dict[Member, str | None] = {}  # live or settled, and the expected name that each fills
        self.live: dict[Member, None] = {}  # an ordered set
        self.expected, self.rosters = expected, RosterQueue()
        self._mode, self.timeout = mode, timeout
        self._started = False  # until then, one that leaves is forgotten: nothing was owed to it
        self._guests_until = math.inf
        self._identities: IdentityIndex[Member] = IdentityIndex()
        self._displaced: dict[Member, int] = {}  # and our last sequence number at the time
        self._names: set[str] = set()
        self._namesakes: Counter[str] = Counter()
        self._forgotten: dict[bytes, str] = {}  # parties, and the status to dismiss each with

    def handle_start(self) -> None:
        self._started = True

    def handle_join(self, party: bytes, join: Join, address: Address, now: float) -> Member | None:
        if party not in self.by_party:
            if refusal := self._forgotten.get(party) or self._refusal(Identity.of(join, address), now):
                self.rosters.dismiss(party, refusal)
                return None
            if join.width not in widths_of(self._mode.layout):
                join = join._replace(width=0)
            self.by_party[party] = Member(party, self._take_number(), join, address, now)
        member = self.by_party[party]
        member.handle_join(now)
        if member.state is MemberState.JOINING:
            self.rosters.welcome(member, now)
        return member

    def handle_stranger(self, party: bytes) -> None:
        """A report came from a party that is unknown, or has been forgotten."""
        self.rosters.dismiss(party, self._forgotten.get(party, Status.TIMEOUT))

    def admit(self, member: Member, report: Report, sequence: int, now: float) -> bool:
        """Makes a member live if this report shows that it should be. `sequence` is our last datagram's."""
        joining = member.state is MemberState.JOINING
        if joining:
            self.rosters.stop_welcoming(member)
            if earlier := self._predecessor(member.identity):
                self._replace(earlier, member, sequence)
        elif member.state is MemberState.DISPLACED and report.seen > self._displaced[member]:
            del self._displaced[member]  # it has heard us since, so it is not the one that restarted
        else:
            return False
        self._enrol(member, late=joining and self._started and self._mode.can_catch_up)
        if not member.can(Capability.FORMS):
            self._outbox.lasting_notice("old-receiver", _cost_of_first_release(member), now)
        return True

    def handle_report(self, member: Member, report: Report, now: float) -> None:
        if member.state is MemberState.LIVE:
            if member.link_down:
                self._outbox.notice("link-up", f"{member.name} is back after {now - member.heard_at:.0f} s")
            member.history.handle_wanted(report.wanted, self._mode.layout)
            member.handle_report(report, now)
        elif member.state is MemberState.SETTLED and member.status:
            if member.status == report.status == Status.VERIFIED and report.reason != member.reason:
                member.settle(Status.VERIFIED, report.reason)  # its hook has failed since
                self._outbox.emit(member.describe())
            self.rosters.dismiss(member.party, member.status)

    def settle(self, member: Member, status: str, reason: str) -> None:
        member.settle(status, reason)
        del self.live[member]
        self.rosters.dismiss(member.party, status)
        self._outbox.emit(member.describe())
        if status in (Status.TIMEOUT, Status.INTERRUPTED) and not self._started:
            self._forget(member, Status.TIMEOUT)

    def settle_all(self, status: str, reason: str) -> None:
        for member in list(self.live):
            self.settle(member, status, reason)

    def dismiss_guests_if_alone(self, now: float) -> None:
        self._guests_until = (
            math.inf if guests.required(self.live) else min(self._guests_until, now + guests.GRACE)
        )
        if now >= self._guests_until:
            self.settle_all(Status.LATE, "it was not expected, and no expected receiver is left to serve")

    def check_silence(self, now: float) -> None:
        for member in [each for each in self.rosters.joining if now - each.heard_at > _JOIN_TIMEOUT]:
            self._forget(member, Status.TIMEOUT)
        for member in list(self.live):
            if now - member.heard_at > self.timeout:
                self.settle(member, Status.TIMEOUT, f"silent for {self.timeout:g} s")
            else:
                member.check_link(self._outbox, now)

    def poll_rosters(self, now: float) -> Iterator[tuple[Roster, list[Member]]]:
        """The rosters that are due, each with the members that it names."""
        for roster in self.rosters.poll(now):
            named = (self.by_party.get(party) for party, _ in (*roster.welcomed, *roster.dismissed))
            yield roster, [member for member in named if member]

    def _refusal(self, identity: Identity, now: float) -> str | None:
        """The status with which a join is turned away, if it is."""
        earlier = self._predecessor(identity)
        if earlier and earlier.status in SUCCESSES:
            return earlier.status
        if earlier and earlier.history.is_crash_looping:
            return Status.STALLED
        if self._is_full and self._displaced:
            self._forget(next(iter(self._displaced)), Status.REPLACED)
        if self._is_full:
            self._refuse_crowd(now)
            return Status.CROWDED
        return None

    def _predecessor(self, identity: Identity) -> Member | None:
        """Of several alike: one that has failed or gone quiet, else one that has verified, else any."""

        def likelihood(member: Member) -> tuple[bool, bool, float]:
            verified = member.status in SUCCESSES
            lost = bool(member.status or member.quiet or member.link_down) and not verified
            return lost, verified, -member.heard_at

        return max(self._identities.matching(identity), key=likelihood, default=None)

    def _replace(self, earlier: Member, member: Member, sequence: int) -> None:
        member.history.inherit(earlier.history, earlier.report.stored, counts=self._started)
        if earlier.status:
            self._forget(earlier, earlier.status)
        else:
            self._unlist(earlier)
            earlier.displace()
            self._displaced[earlier] = sequence

    def _enrol(self, member: Member, *, late: bool) -> None:
        name, host = member.join.name, member.address[0]
        fills = self.expected.claim(name, host) if self.expected else None
        guest = bool(self.expected) and fills is None
        member.enrol(self._unique(name), late=late, guest=guest)
        self._identities.add(member, member.identity)
        self.present[member], self.live[member] = fills, None
        self._outbox.emit(replace(member.describe(), status="joined", bytes=0, loss=0.0))

    def _unique(self, name: str) -> str:
        spelling = name
        while spelling in self._names:
            self._namesakes[name] += 1
            spelling = f"{name}#{self._namesakes[name] + 1}"
        self._names.add(spelling)
        return spelling

    def _unlist(self, member: Member) -> None:
        if filled := self.present.pop(member):
            self.expected.release(filled)
        self.live.pop(member, None)
        self._names.remove(member.name)
        self._identities.remove(member, member.identity)

    def _forget(self, member: Member, status: str) -> None:
        """Keeps nothing of it but the status with which to dismiss it if it speaks again."""
        if member in self.present:
            self._unlist(member)
        self._displaced.pop(member, None)
        self.rosters.stop_welcoming(member)
        self._release(member)
        member.settle(status, member.reason)
        self._forgotten[member.party] = status
        if len(self._forgotten) > 4 * limits.MAX_RECEIVERS:
            del self._forgotten[next(iter(self._forgotten))]


def _cost_of_first_release(member: Member) -> str:
    cause = (
        f"{member.name} has version {member.version}, which cannot take compressed blocks, zeros or patches"
    )
    if member.guest:
        return f"{cause}: upgrade it, since as a guest it gets only what is sent in full anyway"
    return f"{cause}, so all is sent in full, to everyone: upgrade it, or name only the others with --expect"
