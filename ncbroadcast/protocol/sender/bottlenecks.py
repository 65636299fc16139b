"""What sets the pace of a transfer. It is sampled, as a profiler would, and decides nothing."""

import math
from collections import defaultdict
from enum import StrEnum

from ncbroadcast.events import Bottleneck
from ncbroadcast.protocol.machine import Outbox
from ncbroadcast.protocol.sender.blocks.reader import BlockReader
from ncbroadcast.protocol.sender.blocks.schedule import Schedule
from ncbroadcast.protocol.sender.paced_transmitter import PacedTransmitter
from ncbroadcast.protocol.sender.roster import guests
from ncbroadcast.protocol.sender.roster.lagging import being_served
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.sender.roster.members import Members

_INTERVAL, _INTERVAL_PER_MEMBER = 0.015, 200e-6  # between samples, each of which looks at every member
_LEAST_SHARE = 0.1  # of the time: a cause with less is not worth a mention
_MEMORY = 0.5  # seconds for which an overflow, or a queue at one receiver, keeps the rate down
_BEHIND_SECONDS = 0.002  # a sender that is later than this for a burst cannot keep up
_SLOW_ANSWER = 0.005  # seconds beyond what a poll allows


class Limiter(StrEnum):
    NETWORK = "network"
    RATE = "rate"
    SOURCE = "source"
    SENDER_CPU = "sender-cpu"
    RECEIVER_LINK = "receiver-link"
    RECEIVER_DISK = "receiver-disk"
    RECEIVER_CPU = "receiver-cpu"
    RECEIVER_SILENT = "receiver-silent"


Finding = tuple[Limiter, Member | None]


class BottleneckSampler:
    """Puts the time between samples down to whatever the sender is waiting for."""

    def __init__(
        self, members: Members, schedule: Schedule, reader: BlockReader, out: PacedTransmitter, outbox: Outbox
    ) -> None:
        self._members, self._schedule, self._reader = members, schedule, reader
        self._out, self._outbox = out, outbox
        self._seconds: dict[Limiter, defaultdict[str, float]] = {
            cause: defaultdict(float) for cause in Limiter
        }
        self._latest: tuple[Limiter, str] | None = None  # which is taken to last until the next sample
        self._sampled_at = self._due = -math.inf
        self._overflows = 0
        self._narrowest: Member | None = None  # the latest to have a queue that most did not
        self._overflowed_at = self._queued_at = -math.inf

    def sample_if_due(self, read_delay: float, now: float) -> None:
        """`read_delay` is how long receivers have been told that they may take to answer."""
        if now < self._due:
            return
        self._due = now + _INTERVAL + _INTERVAL_PER_MEMBER * len(self._members.live)
        live = list(guests.required_or_all(list(self._members.live)))
        if (overflows := sum(member.report.overflows for member in live)) > self._overflows:
            self._overflowed_at = now
        self._overflows = overflows
        member: Member | None
        if all(each.quiet for each in live):
            cause, member = Limiter.RECEIVER_SILENT, live[0]
        elif self._schedule.ready_at() < math.inf and self._out.has_window:
            cause, member = self._while_sending(live, now)
        else:
            cause, member = self._while_waiting(live, read_delay)
        if self._latest:
            self._seconds[self._latest[0]][self._latest[1]] += now - self._sampled_at
        self._latest, self._sampled_at = (cause, member.name if member else ""), now

    def bottlenecks(self) -> tuple[Bottleneck, ...]:
        """The main causes, largest first. A receiver is named if it accounts for most of one."""
        found, total = [], sum(sum(by_name.values()) for by_name in self._seconds.values())
        for cause, by_name in self._seconds.items():
            if (seconds := sum(by_name.values())) > _LEAST_SHARE * total:
                name = next((name for name, own in by_name.items() if 2 * own > seconds), "")
                found.append(Bottleneck(str(cause), name, round(seconds / total, 2)))
        return tuple(sorted(found, key=lambda each: -each.share))

    def _while_sending(self, live: list[Member], now: float) -> Finding:
        """There is data to send, so either this host is late for it, or something has set the rate."""
        out = self._out
        if now - self._overflowed_at < _MEMORY:
            return Limiter.RECEIVER_CPU, max(live, key=lambda member: member.report.overflows)
        if now - out.pacer.ready_at > _BEHIND_SECONDS:
            return Limiter.NETWORK if out.pacer.backlog else Limiter.SENDER_CPU, None
        if out.rate >= out.cap / len(out.destinations.everyone):
            return Limiter.RATE, None
        served = being_served(live)
        congested = [member for member in served if member.path.capacity < math.inf]
        if congested:
            narrowest = min(congested, key=lambda member: member.path.capacity)
            self._narrowest, self._queued_at = narrowest if 2 * len(congested) <= len(served) else None, now
        if self._narrowest and now - self._queued_at < _MEMORY:
            return Limiter.RECEIVER_LINK, self._narrowest
        if served and 2 * len(served) <= len(
            guests.required(self._members.present)
        ):  # they are being caught up
            return Limiter.RECEIVER_LINK, min(served, key=lambda member: member.report.stored)
        return Limiter.NETWORK, None

    def _while_waiting(self, live: list[Member], read_delay: float) -> Finding:
        """The link is idle for lack of answers, of blocks to send, of room at a receiver, or of its sync."""
        fullest = max(live, key=lambda member: (member.report.backlog, -member.report.stored))
        has_room = fullest.report.backlog <= self._reader.layout.full_backlog
        owed = any(not block.dormant for block in self._schedule.open.values())
        if has_room and self._out.has_window and self._outbox.is_computing:
            return Limiter.SENDER_CPU, None
        if has_room and self._out.has_window and self._reader.working:
            return Limiter.SOURCE, None
        if has_room and owed:
            slowest = max(live, key=lambda member: member.report.held)
            dawdles = slowest.report.held - read_delay > max(_SLOW_ANSWER, slowest.path.round_trip)
            return (Limiter.RECEIVER_CPU, slowest) if dawdles else (Limiter.NETWORK, None)
        return Limiter.RECEIVER_CPU if fullest.report.computing else Limiter.RECEIVER_DISK, fullest
