"""The sender's account of a transfer, for people and scripts."""

import math

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.events import Peer, Progress, Summary
from ncbroadcast.protocol.machine import Outbox
from ncbroadcast.protocol.sender.blocks.reader import BlockReader
from ncbroadcast.protocol.sender.blocks.schedule import Schedule
from ncbroadcast.protocol.sender.roster.members import Members
from ncbroadcast.protocol.timers import Speedometer, seconds_left


class Summarizer:
    def __init__(
        self, transfer: str, members: Members, schedule: Schedule, reader: BlockReader, outbox: Outbox
    ) -> None:
        self.wire_bytes = 0
        self.started_at = self.ended_at = math.inf
        self._transfer, self._members, self._schedule = transfer, members, schedule
        self._blocks, self._outbox = reader, outbox
        self._wire_speed, self._delivery_speed = Speedometer(), Speedometer()

    def report_progress(self, size: int | None, now: float) -> None:
        live = self._members.live
        stored = min(member.report.stored for member in live)
        moving = [member.report for member in live if not (member.down or member.guest)]
        worked = min((each.stored - each.zeros for each in moving), default=0)  # zeros take no time
        left = seconds_left(
            min((each.stored for each in moving), default=stored),
            size,
            self._delivery_speed.read(worked, now),
        )
        bits = round(8 * self._wire_speed.read(self.wire_bytes, now))
        self._outbox.events.append(Progress(self._transfer, stored, size, bits, left, self._peers()))

    def _peers(self) -> tuple[Peer, ...]:
        absent = (
            Peer(name, "", str(Status.ABSENT), "it has not joined", 0, 0.0, False)
            for name in self._members.expected.absent
        )
        return (*(member.describe() for member in self._members.present), *absent)

    def report_summary(self, failure: TransferError | None, wanted: int | None, now: float) -> None:
        present = [member for member in self._members.present if not member.guest]
        verified = [member for member in present if member.status == Status.VERIFIED]
        expected = max(wanted or 1, len(present) + len(self._members.expected.absent))
        reason = failure.reason if failure else ""
        if len(verified) < expected and not failure:
            reason = (
                f"only {len(verified)} of {expected} receivers verified"
                if verified
                else "no receiver verified"
            )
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
        self._outbox.events.append(
            Summary(
                ok=not reason,
                reason=reason,
                bytes=self._blocks.size,
                seconds=round(max(0.0, min(now, self.ended_at) - self.started_at), 3),
                systematic_packets=systematic,
                coded_packets=coded,
                fewest_packets=min(systematic + coded, math.ceil(needed / (1 - worst_loss))),
                wire_bytes=self.wire_bytes,
                receivers=self._peers(),
                dropped=dict(self._outbox.dropped),
                saved=saved,
                up_to_date=not reason and all(member.report.untouched for member in verified),
            )
        )
