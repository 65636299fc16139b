"""One receiver, as the sender knows it."""

from ncbroadcast.events import Peer
from ncbroadcast.protocol.congestion.path import Path
from ncbroadcast.protocol.machine import Address
from ncbroadcast.protocol.sender.roster.identities import Identity
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block.forms import INDEXES, Form
from ncbroadcast.wire.messages import Join, Report


class Member:
    """One receiver. It is `confirmed` once a report proves that it hears us."""

    def __init__(self, party: bytes, number: int, join: Join, address: Address, now: float) -> None:
        self.party, self.number, self.name, self.address = party, number, join.name, address
        self.identity = Identity.of(join, address)
        self.confirmed = False
        self.stands_for: str | None = None  # one of the expected names
        self.guest = False  # there are such names, and it has none: it is served only as far as that is free
        self.fruitless_restarts = self.most_stored = 0  # both carry over to its successor
        self.first_lacked: int | None = None  # the lowest block of content that it has wanted
        self.given_name = join.name  # `name` is made unique
        self.unicast = False  # whether it is sent a copy of its own
        self.proven = False  # whether it has returned the cookie that was sent to its address
        self.level, self.width = join.level, join.width if join.level else 0
        self.late = False  # joined after the start, so forms are not chosen to suit it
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

    def takes(self, form: Form) -> bool:
        return form.width >= self.width and (self.level > 0 or form == Form())

    def may_want(self, item: int) -> bool:
        """One that is still reading the manifest or checking its disk will likely want it too."""
        report = self.report
        first = report.floor if item < INDEXES else report.undecided
        return item in report.wanted or (first is not None and item % INDEXES >= first)

    def awaits_end(self, end: int) -> bool:
        """Whether all that it is waiting for may be to hear that there are `end` blocks."""
        first = self.report.wanted.first_from(0)
        return not self.quiet and self.report.check is None and (first is None or end <= first < INDEXES)

    def describe(self) -> Peer:
        state = "silent" if self.down else "lagging" if self.lagging else "receiving"
        if state == "receiving" and not self.report.wanted:
            state = "storing" if self.report.check is None and self.report.undecided is None else "checking"
        status, loss = str(self.status or state), round(1 - self.path.loss.total.delivery, 4)
        return Peer(
            self.name,
            self.address[0],
            status,
            self.reason,
            self.report.stored,
            loss,
            self.unicast,
            not self.guest,
        )
