"""One receiver of files, as the sender knows it. Every change of its state is made here."""

from enum import Enum, auto

from ncbroadcast.errors import Status
from ncbroadcast.events import Peer
from ncbroadcast.protocol.congestion.path import Path
from ncbroadcast.protocol.machine import Address, Outbox
from ncbroadcast.protocol.sender.roster.restarts import Identity, RestartHistory
from ncbroadcast.protocol.session.parties import Party
from ncbroadcast.protocol.timers import LINK_DOWN_AFTER
from ncbroadcast.wire.block.ids import BlockId, BlockSet
from ncbroadcast.wire.capabilities import Capability, capabilities_of
from ncbroadcast.wire.messages import Join, Report

_QUIET_POLLS = 8  # unanswered in a row, before a member can be called quiet
_QUIET_SECONDS, _QUIET_RESPONSE_TIMES = 0.15, 4  # and the time since the first of them must exceed their sum


class MemberState(Enum):
    """
    JOINING   -> LIVE        its first report proves that it hears us
    LIVE      -> SETTLED     it has reported its outcome, or we have given up on it
    LIVE      -> DISPLACED   it seems to have restarted, and the new party has taken its place
    DISPLACED -> LIVE        it has answered since, so the other was only a clone
    """

    JOINING = auto()
    LIVE = auto()
    SETTLED = auto()
    DISPLACED = auto()


class Member(Party):
    """Holds a receiver's latest report, and its standing with the sender."""

    def __init__(self, party: bytes, number: int, join: Join, address: Address, now: float) -> None:
        super().__init__(party, number, join, address, now)
        self.join, self.identity, self.history = join, Identity.of(join, address), RestartHistory()
        self.capabilities = capabilities_of(join)
        self.width = join.width if self.can(Capability.FORMS) else 0  # the widest packets that reach it
        self.state = MemberState.JOINING
        self.status: str | None = None  # its outcome, once it is settled or displaced
        self.reason = ""
        self.guest = False  # the user has named the receivers, and not this one
        self.late = False  # it joined after the start, so forms are not chosen to suit it
        self.report = Report(seen=0, held=0, heard=0, wanted=BlockSet())
        self.path = Path(self.name)
        self.progress_at = now
        self._unanswered_polls, self.first_unanswered_at = 0, now
        self.quiet = False  # it has stopped answering polls
        self.lagging = False  # it receives far less than most
        self.link_down = False  # it has been silent for so long that the user was told

    def enrol(self, name: str, *, late: bool, guest: bool) -> None:
        """`name` is its own, made unique."""
        self.state, self.status = MemberState.LIVE, None
        self.name, self.guest = name, guest
        self.late |= late or guest

    def settle(self, status: str, reason: str) -> None:
        self.state, self.status, self.reason = MemberState.SETTLED, status, reason

    def displace(self) -> None:
        self.state, self.status = MemberState.DISPLACED, Status.REPLACED

    def handle_join(self, now: float) -> None:
        self.heard_at = now

    def handle_report(self, report: Report, now: float) -> None:
        if self.link_down or report.progress != self.report.progress:
            self.progress_at = now
        self.report, self.heard_at = report, now
        self._unanswered_polls = 0
        self.quiet = self.link_down = False

    def handle_polled(self, now: float) -> None:
        if not self._unanswered_polls:
            self.first_unanswered_at = now
        self._unanswered_polls += 1

    def check_quiet(self, response_time: float, grace: float, now: float) -> None:
        """Rounds go on without it once it has ignored enough polls, for long enough besides `grace`."""
        allowed = _QUIET_SECONDS + _QUIET_RESPONSE_TIMES * response_time + grace
        self.quiet |= self._unanswered_polls >= _QUIET_POLLS and now - self.first_unanswered_at > allowed

    def check_link(self, outbox: Outbox, now: float) -> None:
        if now - self.heard_at > LINK_DOWN_AFTER and not self.link_down:
            self.link_down = True
            outbox.notice("link-down", f"{self.name} has gone silent")

    def set_lagging(self, lagging: bool) -> None:
        self.lagging = lagging

    def excuse_idleness(self, now: float) -> None:
        """It has been waiting for us, so the time until now does not count as a stall."""
        self.progress_at = now

    def narrow_to(self, width: int) -> None:
        if self.can(Capability.FORMS):
            self.width = max(self.width, width)

    def reset_path(self) -> None:
        self.path = Path(self.name)

    @property
    def active(self) -> bool:
        """Whether rounds of repair wait for it, and are planned for it."""
        return not (self.quiet or self.lagging or self.status)

    @property
    def comparing(self) -> bool:
        """Whether it is still finding out what its disk has."""
        return self.report.check is not None or self.report.undecided is not None

    def can(self, capability: Capability) -> bool:
        return capability in self.capabilities

    def takes(self, block: BlockId) -> bool:
        """Whether it can use a block in that form."""
        return block.width >= self.width and (block.is_basic or self.can(Capability.FORMS))

    def may_want(self, block: BlockId) -> bool:
        """One that is still reading the manifest or checking its disk has not asked yet, but likely will."""
        first = self.report.floor if block.is_data else self.report.undecided
        return block in self.report.wanted or (first is not None and block.position >= first)

    def awaits_end(self, blocks: int) -> bool:
        """Whether it may lack nothing but the news that the transfer has so many blocks."""
        wanted = self.report.wanted
        return (
            not self.quiet
            and self.report.check is None
            and (not wanted or (wanted.first_index() or 0) >= blocks)
        )

    def describe(self) -> Peer:
        status, loss = str(self.status or self._activity()), round(1 - self.path.loss.total.delivery, 4)
        stored, expected = self.report.stored, not self.guest
        return Peer(
            self.name,
            self.address[0],
            status,
            self.reason,
            stored,
            loss,
            self.unicast,
            expected,
            self.version,
        )

    def _activity(self) -> str:
        if self.link_down or self.lagging:
            return "silent" if self.link_down else "lagging"
        if self.report.wanted:
            return "receiving"
        return "checking" if self.comparing else "storing"
