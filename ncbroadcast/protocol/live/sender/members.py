"""Who is listening to a live stream, and whom repairs are made for."""

from collections.abc import Callable, Iterator

from ncbroadcast import limits
from ncbroadcast.events import Peer
from ncbroadcast.protocol.live.sender.member import LiveMember
from ncbroadcast.protocol.live.sender.repair_count import LossModel
from ncbroadcast.protocol.live.sender.timing import Timing
from ncbroadcast.protocol.machine import Outbox
from ncbroadcast.protocol.medians import median_high, median_low
from ncbroadcast.protocol.session.destinations import Destinations
from ncbroadcast.protocol.session.parties import PartyTable

FAILING = 0.05  # of the stream: a receiver that misses more than this is failing
_HEALTH_INTERVAL, _HEALTH_INTERVAL_PER_MEMBER = 0.25, 0.001  # so at most a thousand reports a second
_QUIET_INTERVALS = 5  # of health, with no report: 1.25 s, or longer in a crowd. It is then not repaired
_GONE_INTERVALS = 40  # likewise, 10 s. It is then forgotten
_MOST_ASKED = 64  # for more, feedback would swamp the sender and save under 7% of the airtime
_LAG_BELOW = 0.6  # of the median delivery


class LiveMembers(PartyTable[LiveMember]):
    """Admits receivers, and sorts those that are neither quiet nor lagging by how they are repaired.

    The `asked` are polled for what they lack. If an answer could not come in time, a receiver gets forward
    error correction for its loss, which is in `fec_only`.
    """

    def __init__(self, timing: Timing, secret: bytes, outbox: Outbox) -> None:
        super().__init__(outbox)
        self.asked: list[LiveMember] = []
        self.fec_only: set[LossModel] = set()
        self.destinations = Destinations(self._present, secret)
        self.packet_size = limits.MAX_PACKET_SIZE  # the largest that all can take
        self._timing = timing
        self._changed = False
        self._judged_at = 0.0

    @property
    def health_interval(self) -> float:
        return max(_HEALTH_INTERVAL, len(self.by_party) * _HEALTH_INTERVAL_PER_MEMBER)

    @property
    def confirmed(self) -> Iterator[LiveMember]:
        return (each for each in self.by_party.values() if each.confirmed)

    @property
    def responsive(self) -> list[LiveMember]:
        return [each for each in self.confirmed if not each.quiet]

    def admit(self, new_member: Callable[[int], LiveMember], now: float) -> LiveMember | None:
        """`new_member` is given its number, unless there is no room for it."""
        if self._is_full:
            self._refuse_crowd(now)
            return None
        member = new_member(self._take_number())
        self.by_party[member.party], self._changed = member, True
        return member

    def remove(self, member: LiveMember, reason: str) -> None:
        self._release(member)
        self._changed = True
        if member.confirmed:
            self.announce(member, "left", reason)

    def announce(self, member: LiveMember, status: str, reason: str = "") -> None:
        loss = member.describe().loss_before
        self._outbox.emit(
            Peer(
                member.name,
                member.address[0],
                status,
                reason,
                0,
                loss,
                member.unicast,
                version=member.version,
            )
        )

    def review(self, now: float) -> None:
        interval = self.health_interval
        for member in list(self.by_party.values()):
            member.check_silence(_QUIET_INTERVALS * interval, now)
            if (silence := now - member.heard_at) > _GONE_INTERVALS * interval:
                self.remove(member, f"silent for {silence:.0f} s")
        self._find_lagging(now)
        self._changed = True

    def regroup(self) -> None:
        """Sorts them afresh, if anything has changed."""
        if not self._changed:
            return
        self._changed, present = False, self._present()
        served = [each for each in present if not each.lagging]
        askable = self._timing.askable if len(served) <= _MOST_ASKED else 0.0
        self.asked = [each for each in served if each.round_trip < askable]
        self.fec_only = {each.loss for each in served if each.round_trip >= askable}
        self.packet_size = min((each.packet_size for each in present), default=limits.MAX_PACKET_SIZE)
        self.destinations.refresh()

    def _present(self) -> list[LiveMember]:
        return [each for each in self.by_party.values() if not each.quiet]

    def _find_lagging(self, now: float) -> None:
        members = self.responsive
        samples = {each: sample for each in members if (sample := each.sample(self._judged_at))}
        if samples and 2 * len(samples) >= len(members):
            self._judged_at = now
            bar = FAILING + 2 * median_low(sample.missed for sample in samples.values())
            for member, sample in samples.items():
                member.count_sample(failed=sample.missed > bar, now=now)
        typical = median_high([1 - each.loss.rate for each in members] or [0.0])
        for member in members:
            member.update_lagging(_LAG_BELOW * typical, now)
