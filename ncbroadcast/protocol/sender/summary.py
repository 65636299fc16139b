"""The sender's account of a transfer, for people and scripts."""

import math

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.events import Peer, Progress, Started, Summary
from ncbroadcast.protocol.machine import Outbox
from ncbroadcast.protocol.sender.blocks.reader import BlockReader
from ncbroadcast.protocol.sender.blocks.schedule import Schedule
from ncbroadcast.protocol.sender.bottlenecks import BottleneckSampler
from ncbroadcast.protocol.sender.paced_transmitter import PacedTransmitter
from ncbroadcast.protocol.sender.roster import guests
from ncbroadcast.protocol.sender.roster.members import Members
from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.protocol.timers import RateMeter, seconds_left


class Summarizer:
    """Turns the state of the sender's parts into `Started`, `Progress` and `Summary` events."""

    def __init__(
        self,
        transfer: str,
        settings: SenderSettings,
        members: Members,
        schedule: Schedule,
        reader: BlockReader,
        out: PacedTransmitter,
        outbox: Outbox,
    ) -> None:
        self._transfer, self._settings, self._members = transfer, settings, members
        self._schedule, self._blocks, self._out, self._outbox = schedule, reader, out, outbox
        self.sampler = BottleneckSampler(members, schedule, reader, out, outbox)
        self._started_at = self._ended_at = math.inf
        self._wire_speed, self._delivery_speed = RateMeter(), RateMeter()

    def report_start(self, now: float) -> None:
        self._started_at = now
        if self._members.live:  # or all have refused already
            self._outbox.emit(
                Started(self._transfer, self._settings.name, self._blocks.title, self._blocks.layout.size)
            )

    def note_activity(self, now: float) -> None:
        """Time spent only waiting for late joiners is not counted as the transfer's."""
        self._ended_at = math.inf if self._members.live else min(self._ended_at, now)

    def report_progress(self, now: float) -> None:
        live, size = self._members.live, self._blocks.layout.size
        stored = min(member.report.stored for member in live)
        moving = [member.report for member in guests.required(live) if not member.link_down]
        worked = min((each.stored - each.zeros for each in moving), default=0)  # zeros take no time
        slowest = min((each.stored for each in moving), default=stored)
        left = seconds_left(slowest, size, self._delivery_speed.read(worked, now))
        bits = round(8 * self._wire_speed.read(self._out.wire_bytes, now))
        self._outbox.emit(Progress(self._transfer, stored, size, bits, left, self._peers()))

    def _peers(self) -> tuple[Peer, ...]:
        absent = (
            Peer(name, "", str(Status.ABSENT), "it has not joined", 0, 0.0, False)
            for name in self._members.expected.absent
        )
        return (*(member.describe() for member in self._members.present), *absent)

    def report_summary(self, failure: TransferError | None, now: float) -> None:
        present = guests.required(self._members.present)
        success = Status.PLANNED if self._settings.dry_run else Status.VERIFIED
        verified = [member for member in present if member.status == success]
        expected = max(self._settings.receivers or 1, len(present) + len(self._members.expected.absent))
        reason = failure.reason if failure else ""
        if len(verified) < expected and not failure:
            some = f"only {len(verified)} of {expected} receivers" if verified else "no receiver"
            reason = f"{some} {'could do it' if self._settings.dry_run else 'verified'}"
        systematic, coded = self._schedule.systematic_packets, self._schedule.coded_packets
        needed = systematic + self._schedule.patch_packets
        neediest = min(
            (member.report for member in verified), key=lambda each: each.zeros + each.reused, default=None
        )
        saved = {
            "zeros": neediest.zeros if neediest else 0,
            "reused": neediest.reused if neediest else 0,
            "compression": self._schedule.saved_bytes,
        }
        worst_loss = min(0.999, max((member.path.loss.of_medium for member in verified), default=0.0))
        self._outbox.emit(
            Summary(
                ok=not reason,
                reason=reason,
                bytes=self._blocks.size,
                seconds=round(max(0.0, min(now, self._ended_at) - self._started_at), 3),
                systematic_packets=systematic,
                coded_packets=coded,
                fewest_packets=min(systematic + coded, math.ceil(needed / (1 - worst_loss))),
                wire_bytes=self._out.wire_bytes,
                receivers=self._peers(),
                dropped=dict(self._outbox.dropped),
                saved=saved,
                up_to_date=not reason and all(member.report.untouched for member in verified),
                dry_run=self._settings.dry_run,
                quick=self._settings.quick,
                bottlenecks=self.sampler.bottlenecks(),
            )
        )
