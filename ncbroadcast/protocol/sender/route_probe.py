"""Finds out whether a copy for each receiver would be faster than multicast, as it is on most Wi-Fi.

Nothing is tried until the network has held multicast to a rate at which unicast could win.
"""

import math
from collections.abc import Collection
from enum import Enum, auto

from ncbroadcast.protocol.machine import Outbox
from ncbroadcast.protocol.sender.announcer import Announcer
from ncbroadcast.protocol.sender.paced_transmitter import PacedTransmitter
from ncbroadcast.protocol.sender.repair.polling import Poller
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.wire.capabilities import Capability
from ncbroadcast.wire.messages import Report

_PROBES, _PROBE_BYTES = 40, 1100  # in one train
_FASTEST_UNICAST = 40e6  # bytes a second: a train cannot time more, and few cells give it
_PROMISED_GAIN, _KEPT_GAIN = 1.5, 1.1  # to switch, and to stay switched
_LEAST_SECONDS_LEFT = 5.0
_MEASURED_ROUNDS, _MEASURED_SECONDS = 4, 0.4  # before a rate is believed
_CHALLENGES = 8  # to a member that has not proven its address; they are the only unasked unicast
_FIRST_INTERVAL = 60.0  # between searches, and between returns to multicast; it doubles


class Stage(Enum):
    WATCHING = auto()
    CHALLENGING = auto()
    DRAINING = auto()
    TIMING = auto()
    COMPARING = auto()
    SWITCHED = auto()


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

    def __init__(
        self, out: PacedTransmitter, announcer: Announcer, poller: Poller, outbox: Outbox, now: float
    ) -> None:
        self._out, self._announcer, self._poller, self._outbox = out, announcer, poller, outbox
        self.reset(now)

    def reset(self, now: float) -> None:
        self.stage = Stage.WATCHING
        self.deadline = math.inf
        self._multicast_rate = self._unicast_rate = self._group_train_rate = 0.0  # bytes a second that arrive
        self._interval, self._next_search_at = _FIRST_INTERVAL, now
        self._since, self._bytes_since = now, 0  # the start of the current measurement
        self._earlier_rate: float | None = None
        self._challenges: dict[Member, int] = {}
        self._challenged_at = -math.inf
        self._probed: tuple[Member, int] | None = None  # and the offers that it had heard before

    @property
    def holds_data(self) -> bool:
        return self.stage in (Stage.DRAINING, Stage.COMPARING)

    @property
    def holds_polls(self) -> bool:
        """A later poll would hide when the train to the group ended."""
        return self.stage is Stage.COMPARING

    def handle_report(self, member: Member, report: Report, arrived: float) -> None:
        if not self._probed or member is not self._probed[0]:
            return
        path = member.path
        if self.stage is Stage.TIMING and report.echo:
            _, offers, held = report.echo
            rate = self._train_rate(offers - self._probed[1], arrived - held - path.delay.min_rtt)
            self._unicast_rate = max(self._unicast_rate, rate)
        elif self.stage is Stage.COMPARING and path.latest.departure.time >= self._since:
            departure = path.latest.departure
            probes = (departure.total_bytes - self._bytes_since) / _PROBE_BYTES
            rate = self._train_rate(probes, departure.time + path.latest.round_trip - path.delay.min_rtt)
            self._group_train_rate = max(self._group_train_rate, rate * path.loss.recent.delivery)

    def advance(self, members: Collection[Member], size: int | None, now: float) -> None:
        """Takes the next step, and switches the route if that is the outcome. `size` is the transfer's."""
        promising = self._unicast_rate > _PROMISED_GAIN * len(members) * self._multicast_rate
        overdue = now - self._since > _MEASURED_ROUNDS * self._out.rate_control.round
        if self.stage is Stage.WATCHING:
            self._watch(members, size, now)
        elif self.stage is Stage.CHALLENGING and all(member.address_proven for member in members):
            self.stage, self.deadline = Stage.DRAINING, self._drained_at(members, now)
        elif self.stage is Stage.DRAINING and now >= self.deadline:
            self._send_unicast_train(next(iter(members)), now)
        elif self.stage is Stage.TIMING and promising:
            self.stage, self.deadline = Stage.COMPARING, self._drained_at(members, now)
            self._since, self._group_train_rate = math.inf, 0.0
        elif self.stage is Stage.TIMING and overdue:
            self._give_up(now)
        elif self.stage is Stage.COMPARING and now >= self.deadline and self._probed:
            self._send_group_train(self._probed[0], now)
        elif self.stage is Stage.COMPARING and (self._group_train_rate or overdue):
            self._decide(len(members), now)
        elif self.stage is Stage.SWITCHED:
            rate = self._measure(members, now)
            if rate is not None and rate < _KEPT_GAIN * self._multicast_rate:
                self._give_up(now)
            elif now >= self._next_search_at:  # multicast may have become faster
                self.stage, self._interval = Stage.WATCHING, 2 * self._interval
        self._challenge(members, now)
        if (self.stage is Stage.SWITCHED) != self._out.destinations.copy_each:
            self._switch(members, now)

    def _send_unicast_train(self, member: Member, now: float) -> None:
        self.stage, self.deadline = Stage.TIMING, math.inf
        self._since, self._unicast_rate = now, 0.0
        self._probed = member, member.report.echo[1] if member.report.echo else 0
        for _ in range(_PROBES):
            self._announcer.answer(member.address, _PROBE_BYTES)

    def _send_group_train(self, observer: Member, now: float) -> None:
        self._since, self._bytes_since, self.deadline = now, self._out.total_bytes, math.inf
        for _ in range(_PROBES):
            self._announcer.probe_group(_PROBE_BYTES)
        self._poller.poll_by_multicast(observer, now)

    def _drained_at(self, members: Collection[Member], now: float) -> float:
        return now + max(
            each.path.queue_at(self._out.total_bytes, self._multicast_rate, now) for each in members
        )

    def _train_rate(self, probes: float, ended: float) -> float:
        """0 unless most of the train is counted."""
        seconds = max(ended - self._since, _PROBES * _PROBE_BYTES / _FASTEST_UNICAST / 2)
        return probes * _PROBE_BYTES / seconds if probes >= _PROBES / 2 else 0.0

    def _decide(self, copies: int, now: float) -> None:
        if self._unicast_rate > _PROMISED_GAIN * copies * self._group_train_rate:
            self.stage, self._since, self._bytes_since = Stage.SWITCHED, now, self._out.total_bytes
            self._next_search_at, self._earlier_rate = now + self._interval, None
        else:
            self._give_up(now)

    def _switch(self, members: Collection[Member], now: float) -> None:
        copy_each, rate = self.stage is Stage.SWITCHED, self._multicast_rate
        if copy_each:
            slow, fast = (float(f"{8e-6 * each:.2g}") for each in (rate, self._unicast_rate))
            rates = f"multicast arrives at {slow:g} Mbit/s, and unicast at about {fast:g}"
            self._outbox.notice("unicast", f"{rates}: sending each receiver a copy of its own")
        else:
            self._outbox.notice("multicast", "unicast no longer serves everyone faster: back to multicast")
        self._out.destinations.switch(copy_each=copy_each)
        self._out.restart_rate_control([each.path for each in members], 2 * rate if copy_each else rate, now)
        for member in members:
            member.reset_path()

    def _watch(self, members: Collection[Member], size: int | None, now: float) -> None:
        if not (latest := self._measure(members, now)):
            return
        earlier, self._earlier_rate = self._earlier_rate, latest
        movable = all(each.can(Capability.COOKIE_ECHO) and not each.unicast for each in members)
        if not earlier or now < self._next_search_at or not movable:
            return
        rate = max(earlier, latest)  # one may have been a stall
        left = math.inf if size is None else size - min(member.report.stored for member in members)
        could_win = _PROMISED_GAIN * len(members) * rate < min(_FASTEST_UNICAST, self._out.cap)
        # A policer would let the train through, and nothing after it.
        if could_win and left / rate > _LEAST_SECONDS_LEFT and not self._out.rate_control.is_policed:
            self.stage, self._multicast_rate, self._challenges = Stage.CHALLENGING, rate, {}
            for member in members:
                member.forget_proof()  # so that each one's count of offers is fresh

    def _measure(self, members: Collection[Member], now: float) -> float | None:
        """Now and then, what has been arriving at the lossiest member, if the network set that rate."""
        control, seconds = self._out.rate_control, now - self._since
        if not control.starting and seconds < max(_MEASURED_SECONDS, _MEASURED_ROUNDS * control.round):
            return None
        limited = control.limited_at > self._since and not control.starting
        sent = self._out.total_bytes - self._bytes_since
        self._since, self._bytes_since = now, self._out.total_bytes
        delivery = min((each.path.loss.recent.delivery for each in members if each.active), default=1.0)
        return max(sent / seconds, control.rate) * delivery if limited else None  # it may have lacked work

    def _challenge(self, members: Collection[Member], now: float) -> None:
        """Sends its cookie to each member that has not proven its address."""
        due = now - self._challenged_at >= 2 * self._out.rate_control.round
        if not (due and self.stage in (Stage.CHALLENGING, Stage.SWITCHED)):
            return
        self._challenges = {
            each: self._challenges.get(each, 0) + 1 for each in members if not each.address_proven
        }
        self._challenged_at = now
        if all(each.can(Capability.COOKIE_ECHO) and n <= _CHALLENGES for each, n in self._challenges.items()):
            for member in self._challenges:
                self._announcer.answer(member.address)
        else:
            self._give_up(now)

    def _give_up(self, now: float) -> None:
        self.stage, self._next_search_at = Stage.WATCHING, now + self._interval
        self._interval *= 2
