"""Finds out whether a copy for each receiver would be faster than multicast, as it is on most Wi-Fi.

Nothing is tried until the network has held multicast to a rate at which unicast could win.
"""

import math
from collections.abc import Collection
from enum import Enum, auto
from typing import NamedTuple

from ncbroadcast.protocol.congestion.interface import RateControl
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.wire.messages import Report

PROBES, PROBE_BYTES = 40, 1100  # in one train
_FASTEST_UNICAST = 40e6  # bytes a second: a train cannot time more, and few cells give it
_PROMISED_GAIN, _KEPT_GAIN = 1.5, 1.1  # to switch, and to stay switched
_LEAST_SECONDS_LEFT = 5.0
_MEASURED_ROUNDS, _MEASURED_SECONDS = 4, 0.4  # before a rate is believed
_CHALLENGES = 8  # to a member that has not proven its address; they are the only unasked unicast
_FIRST_REST = 60.0  # between searches, and between returns to multicast; it doubles


class Stage(Enum):
    WATCHING = auto()
    CHALLENGING = auto()
    DRAINING = auto()
    TIMING = auto()
    COMPARING = auto()
    SWITCHED = auto()


class ProbeRequests(NamedTuple):
    challenge: list[Member]  # each is sent an offer with its cookie
    probe: Member | None = None  # is sent a train of them
    compare: Member | None = None  # is asked when a train to the group arrived


class RouteProbe:
    """Tries unicast with a train of probes, which costs a few hundredths of a second.

    WATCHING    -> CHALLENGING   multicast is slow, and there is much left to send
    CHALLENGING -> DRAINING      every member has proven its address; data waits for the queue to empty
    DRAINING    -> TIMING        a train of probes has gone to one member, and data goes on
    TIMING      -> COMPARING     it came through fast enough for a copy each; data waits, and the group
                                 gets a train too, since on a wire any train is faster than a steady mode
    COMPARING   -> SWITCHED      that one was slow
    any         -> WATCHING      one of these fails, or multicast is due another try
    """

    def __init__(self, cap: float, now: float) -> None:
        self.stage = Stage.WATCHING
        self._cap = cap  # covers all the copies
        self.multicast_rate = self.unicast_rate = 0.0  # bytes a second that arrive
        self.wake_at = math.inf
        self._rest, self._rest_until = _FIRST_REST, now
        self._since, self._bytes_since = now, 0
        self._earlier_rate: float | None = None
        self._challenges: dict[Member, int] = {}
        self._challenged_at = -math.inf
        self._probed: tuple[Member, int] | None = None  # and the offers that it had heard before
        self._group_train_rate = 0.0

    @property
    def holds_data(self) -> bool:
        return self.stage in (Stage.DRAINING, Stage.COMPARING)

    def handle_report(self, member: Member, report: Report, arrived: float) -> None:
        if not self._probed or member is not self._probed[0]:
            return
        path = member.path
        if self.stage is Stage.TIMING and report.echo:
            _, offers, held = report.echo
            rate = self._train_rate(offers - self._probed[1], arrived - held - path.delay.min_rtt)
            self.unicast_rate = max(self.unicast_rate, rate)
        elif self.stage is Stage.COMPARING and path.latest.departure.time >= self._since:
            departure = path.latest.departure
            probes = (departure.total_bytes - self._bytes_since) / PROBE_BYTES
            rate = self._train_rate(probes, departure.time + path.latest.round_trip - path.delay.min_rtt)
            self._group_train_rate = max(self._group_train_rate, rate * path.loss.recent.delivery)

    def advance(
        self, members: Collection[Member], controller: RateControl, sent: int, left: float, now: float
    ) -> ProbeRequests:
        """`sent` is the bytes so far, counting one copy, and `left` those that remain."""
        promising = self.unicast_rate > _PROMISED_GAIN * len(members) * self.multicast_rate
        overdue = now - self._since > _MEASURED_ROUNDS * controller.round
        if self.stage is Stage.WATCHING:
            self._watch(members, controller, sent, left, now)
        elif self.stage is Stage.CHALLENGING and all(member.proven for member in members):
            self.stage, self.wake_at = Stage.DRAINING, self._drained_at(members, sent, now)
        elif self.stage is Stage.DRAINING and now >= self.wake_at:
            member = next(iter(members))
            self.stage, self._since, self.wake_at, self.unicast_rate = Stage.TIMING, now, math.inf, 0.0
            self._probed = member, member.report.echo[1] if member.report.echo else 0
            return ProbeRequests([], member)
        elif self.stage is Stage.TIMING and promising:
            self.stage, self.wake_at = Stage.COMPARING, self._drained_at(members, sent, now)
            self._since, self._group_train_rate = math.inf, 0.0
        elif self.stage is Stage.TIMING and overdue:
            self._give_up(now)
        elif self.stage is Stage.COMPARING and now >= self.wake_at and self._probed:
            self._since, self._bytes_since, self.wake_at = now, sent, math.inf
            return ProbeRequests([], compare=self._probed[0])
        elif self.stage is Stage.COMPARING and (self._group_train_rate or overdue):
            self._decide(len(members), sent, now)
        elif self.stage is Stage.SWITCHED:
            rate = self._measure(members, controller, sent, now)
            if rate is not None and rate < _KEPT_GAIN * self.multicast_rate:
                self._give_up(now)
            elif now >= self._rest_until:  # multicast may have become faster
                self.stage, self._rest = Stage.WATCHING, 2 * self._rest
        return ProbeRequests(self._challenge(members, controller.round, now))

    def _drained_at(self, members: Collection[Member], sent: int, now: float) -> float:
        return now + max(member.path.queue_at(sent, self.multicast_rate, now) for member in members)

    def _train_rate(self, probes: float, ended: float) -> float:
        """0 unless most of the train is counted."""
        seconds = max(ended - self._since, PROBES * PROBE_BYTES / _FASTEST_UNICAST / 2)
        return probes * PROBE_BYTES / seconds if probes >= PROBES / 2 else 0.0

    def _decide(self, copies: int, sent: int, now: float) -> None:
        if self.unicast_rate > _PROMISED_GAIN * copies * self._group_train_rate:
            self.stage, self._since, self._bytes_since = Stage.SWITCHED, now, sent
            self._rest_until, self._earlier_rate = now + self._rest, None
        else:
            self._give_up(now)

    def _watch(
        self, members: Collection[Member], controller: RateControl, sent: int, left: float, now: float
    ) -> None:
        if not (latest := self._measure(members, controller, sent, now)):
            return
        earlier, self._earlier_rate = self._earlier_rate, latest
        if not earlier or now < self._rest_until or not all(member.level for member in members):
            return
        rate = max(earlier, latest)  # one may have been a stall
        could_win = _PROMISED_GAIN * len(members) * rate < min(_FASTEST_UNICAST, self._cap)
        could_win &= not controller.is_policed  # a policer would let the train through, and nothing after it
        if could_win and left / rate > _LEAST_SECONDS_LEFT and not any(each.unicast for each in members):
            self.stage, self.multicast_rate, self._challenges = Stage.CHALLENGING, rate, {}
            for member in members:
                member.proven = False  # so that each one's count of offers is fresh

    def _measure(
        self, members: Collection[Member], controller: RateControl, sent: int, now: float
    ) -> float | None:
        """Now and then, what has been arriving at the lossiest member, if the network set that rate."""
        seconds = now - self._since
        starting = controller.starting
        if not starting and seconds < max(_MEASURED_SECONDS, _MEASURED_ROUNDS * controller.round):
            return None
        limited, size = controller.limited_at > self._since and not starting, sent - self._bytes_since
        self._since, self._bytes_since = now, sent
        delivery = min((each.path.loss.recent.delivery for each in members if each.active), default=1.0)
        return max(size / seconds, controller.rate) * delivery if limited else None  # it may have lacked work

    def _challenge(self, members: Collection[Member], round: float, now: float) -> list[Member]:
        if self.stage not in (Stage.CHALLENGING, Stage.SWITCHED) or now - self._challenged_at < 2 * round:
            return []
        unproven = [member for member in members if not member.proven]
        self._challenges = {member: self._challenges.get(member, 0) + 1 for member in unproven}
        self._challenged_at = now
        if any(not member.level or count > _CHALLENGES for member, count in self._challenges.items()):
            self._give_up(now)
            return []
        return unproven

    def _give_up(self, now: float) -> None:
        self.stage, self._rest_until, self._rest = Stage.WATCHING, now + self._rest, 2 * self._rest
