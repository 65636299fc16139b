"""Who is listening to a live stream, and whom repairs are made for."""

from collections.abc import Iterator
from statistics import median_high, median_low

from ncbroadcast import limits
from ncbroadcast.events import Peer
from ncbroadcast.protocol.live.sender.member import LiveMember
from ncbroadcast.protocol.live.sender.repair_count import LossModel
from ncbroadcast.protocol.live.sender.timing import Timing
from ncbroadcast.protocol.machine import Address, Outbox
from ncbroadcast.protocol.session.membership import Cookies, Numbers

FAILING = 0.05  # of the stream: missing more than this is no mere bad luck
_HEALTH_INTERVAL, _HEALTH_INTERVAL_PER_LISTENER = 0.25, 0.001  # so at most a thousand reports a second
_QUIET_INTERVALS, _GONE_INTERVALS = 5, 40
_MOST_ASKED = 64  # for more, feedback would swamp the sender and save under 7% of the airtime
_LAG_BELOW = 0.6  # of the median delivery
_FAILURES = 3  # samples in a row, which one outage does not spoil; just after a rest, one is enough
_FIRST_REST, _LONGEST_REST = 4.0, 120.0  # before repairs are tried again on one that they did not help


class LiveMembers:
    """A member is served until it falls quiet, or lags: repairs would cost everyone and not help it.

    Those served are `asked` what they lack, or, if an answer could not come in time, `fec_only` unasked.
    """

    def __init__(self, timing: Timing, secret: bytes, outbox: Outbox) -> None:
        self.by_party: dict[bytes, LiveMember] = {}
        self.asked: list[LiveMember] = []
        self.fec_only: set[LossModel] = set()
        self.destinations: tuple[Address | None, ...] = (None,)
        self.packet_size = limits.MAX_PACKET_SIZE  # the largest that all can take
        self.stale = False
        self.numbers, self.cookies = Numbers(), Cookies(secret)
        self._timing, self._outbox = timing, outbox
        self._judged_at = 0.0

    @property
    def health_interval(self) -> float:
        return max(_HEALTH_INTERVAL, len(self.by_party) * _HEALTH_INTERVAL_PER_LISTENER)

    @property
    def confirmed(self) -> Iterator[LiveMember]:
        return (each for each in self.by_party.values() if each.confirmed)

    @property
    def responsive(self) -> list[LiveMember]:
        return [each for each in self.confirmed if not each.quiet]

    def add(self, member: LiveMember) -> None:
        self.by_party[member.welcome.party] = member
        self.stale = True

    def remove(self, member: LiveMember, status: str, reason: str) -> None:
        del self.by_party[member.welcome.party]
        self.numbers.release(member.welcome.number)
        self.stale = True
        if member.confirmed:
            self.announce(member, status, reason)

    def announce(self, member: LiveMember, status: str, reason: str = "") -> None:
        name, host, loss = member.name, member.address[0], member.describe().loss_before
        self._outbox.events.append(Peer(name, host, status, reason, 0, loss, member.unicast))

    def locate(self, member: LiveMember, cookie: bytes | None, source: Address) -> None:
        unicast = self.cookies.proves(cookie, source)
        self.stale |= (unicast, source) != (member.unicast, member.address)
        member.unicast, member.address = unicast, source

    def review(self, now: float) -> None:
        interval = self.health_interval
        for member in list(self.by_party.values()):
            silence = now - member.heard_at
            member.quiet = silence > _QUIET_INTERVALS * interval + member.round_trip
            if silence > _GONE_INTERVALS * interval:
                self.remove(member, "left", f"silent for {silence:.0f} s")
        self._judge(now)
        self.regroup()

    def regroup(self) -> None:
        present = [each for each in self.by_party.values() if not each.quiet]
        served = [each for each in present if not each.lagging]
        askable = self._timing.askable if len(served) <= _MOST_ASKED else 0.0
        self.asked = [each for each in served if each.round_trip < askable]
        self.fec_only = {each.loss for each in served if each.round_trip >= askable}
        self.destinations = (None, *dict.fromkeys(each.address for each in present if each.unicast))
        self.packet_size = min((each.packet_size for each in present), default=limits.MAX_PACKET_SIZE)
        self.stale = False

    def _judge(self, now: float) -> None:
        members = self.responsive
        samples = {each: sample for each in members if (sample := each.sample(self._judged_at))}
        if samples and 2 * len(samples) >= len(members):
            self._judged_at = now
            bar = FAILING + 2 * median_low(sample.missed for sample in samples.values())
            for member, sample in samples.items():
                failed = sample.missed > bar and now >= member.rest_until
                member.failures = member.failures + 1 if failed else 0
        typical = median_high([1 - each.loss.rate for each in members] or [0.0])
        for member in members:
            if member.failures >= _FAILURES or (member.failures and now < member.rest_until + _FIRST_REST):
                member.rest = min(_LONGEST_REST, max(_FIRST_REST, 3 * member.rest))
                member.failures, member.rest_until = 0, now + member.rest
            member.lagging = now < member.rest_until or 1 - member.loss.rate < _LAG_BELOW * typical
