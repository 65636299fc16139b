"""Asks receivers for feedback: all of a block's audience between rounds, and a few for the rate.

Receivers speak when asked, so the sender alone decides how much of the network feedback takes.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from ncbroadcast.protocol.congestion.path import Path
from ncbroadcast.protocol.medians import median_low
from ncbroadcast.protocol.sender.paced_transmitter import PacedTransmitter
from ncbroadcast.protocol.sender.repair.open_block import OpenBlock
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.session.transmitter import MOST_COPIES, copies_for
from ncbroadcast.wire.block.ids import BlockId
from ncbroadcast.wire.messages import MAX_POLLED_BLOCKS, Poll, Report

_FEEDBACK_SHARE = 0.05  # of the bytes sent
_FEEDBACK_BURST_BYTES = 16_000
_BATCHING_SECONDS = 0.2  # on a busy link, later rounds wait this long to share a poll with a first
_OVERLAP_SECONDS = 0.1  # a question that has been open for this long no longer holds up the next
_UNSPREAD_ANSWERS = 32  # this many at once fit any socket buffer
_SPREAD_PER_ANSWER = 100e-6
_READ_DELAY, _LONGEST_READ_DELAY = 0.02, 0.1
_READ_DELAY_PER_MEMBER = 0.004  # the more there are, the less one's delay matters, and the more wake-ups cost
_STARTING_SHARE = 0.4  # of the read delay, while the rate is still being found
_LIKELY_MISSED = 0.1  # a poll is copied until this few are expected to miss it: a retry takes a round trip
_SHORTEST_RETRY = 0.003
_IDLE_RETRY = 0.06  # an idle link has room to ask again before an answer is due
_IDLE_RETRY_PER_ANSWER = 0.005
_LONGEST_RETRY = 1.0  # even if a frozen host has inflated the response time
_QUEUED_POLL_SECONDS = 1.0  # how long polls that nobody has answered may be waiting in a queue
_SAMPLED_IN_TURN = 2


@dataclass(eq=False)
class _Question:
    """One poll about some blocks, with its repeats. `owing` have yet to answer it."""

    blocks: dict[BlockId, OpenBlock]
    owing: set[Member]
    asked_after: int  # answers to polls up to this sequence number describe an earlier round
    poll_at: float

    def postpone(self, until: float) -> None:
        self.poll_at = until

    def handle_report(self, member: Member, report: Report) -> None:
        if report.poll <= self.asked_after:
            return
        for asked, wants in report.needs:
            if (block := self.blocks.get(asked)) and member in block.audience:
                block.handle_need(member, wants)
        if all(member in block.needs or member not in block.audience for block in self.blocks.values()):
            self.owing.discard(member)


class Poller:
    """Polls the audience of each block that has sent its round, and repeats that to those who owe an answer.

    Once every active member has answered, each of the blocks plans its next round. On a long path, several
    such questions are open at once.
    A member that leaves many polls unanswered is marked quiet, so that the rounds go on without it.
    """

    def __init__(self, out: PacedTransmitter, now: float) -> None:
        self.read_delay = 0.0  # how long receivers are told that they may leave their sockets unread
        self._out = out
        self._questions: list[_Question] = []
        self._asked: set[BlockId] = set()  # in any of them
        self._began = self._answered_up_to = now
        self._responses = deque([0.002], maxlen=15)
        self._spread = 0.0
        self._debt = 0.0  # bytes of feedback beyond its share, when `_credited_bytes` had been sent
        self._credited_bytes = 0
        self._turn = 0

    @property
    def deadline(self) -> float:
        return min((each.poll_at for each in self._questions), default=math.inf)

    @property
    def _response_time(self) -> float:
        return median_low(self._responses)

    def set_read_delay(self, members: int, work_left: float, *, starting: bool) -> None:
        """Receivers may let packets gather, to wake less often, while the link has seconds of `work_left`."""
        read_delay = max(_READ_DELAY, members * _READ_DELAY_PER_MEMBER) * (_STARTING_SHARE if starting else 1)
        read_delay = min(read_delay, _LONGEST_READ_DELAY, work_left / 2)
        if read_delay < self.read_delay / 4:  # the answers to come will be quicker than those remembered
            self._responses = deque([min(self._responses)], maxlen=self._responses.maxlen)
        self.read_delay = read_delay

    def count_feedback(self, size: int) -> None:
        self._credit_sent_bytes()
        self._debt += size

    def handle_report(self, member: Member, report: Report, now: float) -> None:
        """Call it before the member takes the report."""
        if report.poll > member.report.poll and (asked := self._out.pacer.departure_of(report.poll)):
            self._responses.append(max(0.0, now - asked.time - self._spread / 2))
            self._answered_up_to = max(self._answered_up_to, asked.time)
        for question in self._questions:
            question.handle_report(member, report)

    def conclude_if_answered(self, now: float) -> bool:
        """Plans the next round of each block asked about, once nobody is left to wait for."""
        concluded = False
        for question in list(self._questions):
            if now >= question.poll_at:
                self._check_quiet(question.owing, now)
            if not any(member.active for member in question.owing):
                concluded = True
                self._questions.remove(question)
                self._asked.difference_update(question.blocks)
                for block in question.blocks.values():
                    block.plan_round(now)
        return concluded

    def poll_blocks(self, blocks: Iterable[OpenBlock], link_busy: bool, now: float) -> list[Poll]:
        """Copies of the poll that is due, if one is."""
        self._credit_sent_bytes()
        may_overlap = now - self._began > _OVERLAP_SECONDS and self._debt <= _FEEDBACK_BURST_BYTES
        if may_overlap or not self._questions:
            self._begin(blocks, link_busy, now)
        if not (question := next((each for each in self._questions if now >= each.poll_at), None)):
            return []
        owing = [member for member in question.owing if member.active]
        self._spread = len(owing) * _SPREAD_PER_ANSWER if len(owing) > _UNSPREAD_ANSWERS else 0.0
        copies = copies_for([1 - each.path.loss.recent.delivery for each in owing], _LIKELY_MISSED)
        longest = _LONGEST_RETRY if link_busy else _IDLE_RETRY + len(owing) * _IDLE_RETRY_PER_ANSWER
        retry = max(_SHORTEST_RETRY, min(1.25 * self._response_time, longest))
        question.postpone(now + self._spread + self.read_delay + retry)
        return [Poll(_ask(owing, now), tuple(question.blocks), self._spread, self.read_delay)] * copies

    def sample_paths(self, members: list[Member], worst: Path | None, fresh_since: float, now: float) -> None:
        """Polls the most congested, and a few others in turn, unless they have just reported."""
        chosen = {member for member in members if member.path is worst}
        for _ in range(_SAMPLED_IN_TURN):
            self._turn += 1
            chosen.add(members[self._turn % len(members)])
        self._check_quiet(chosen, now)
        if due := [member for member in chosen if member.heard_at < fresh_since]:
            self._out.enqueue(Poll(_ask(due, now), read_delay=self.read_delay))

    def poll_by_multicast(self, member: Member, now: float) -> None:
        """In several copies, since it will not be repeated."""
        poll = Poll(_ask([member], now))
        for _ in range(MOST_COPIES):
            self._out.enqueue(poll, (None,))

    def _credit_sent_bytes(self) -> None:
        self._debt = max(0.0, self._debt - (self._out.total_bytes - self._credited_bytes) * _FEEDBACK_SHARE)
        self._credited_bytes = self._out.total_bytes

    def _begin(self, blocks: Iterable[OpenBlock], link_busy: bool, now: float) -> None:
        waiting = [each for each in blocks if not (each.id in self._asked or each.sending or each.dormant)]
        del waiting[MAX_POLLED_BLOCKS:]
        urgent = any(block.rounds == 0 for block in waiting) or now - self._began > _BATCHING_SECONDS
        if not waiting or (link_busy and (self._debt > _FEEDBACK_BURST_BYTES or not urgent)):
            return
        self._debt = min(self._debt, _FEEDBACK_BURST_BYTES)  # what an idle link carried is not owed
        owing = set().union(*(block.audience for block in waiting))
        self._questions.append(
            _Question({block.id: block for block in waiting}, owing, self._out.sequence, now)
        )
        self._asked.update(block.id for block in waiting)
        self._began = now

    def _check_quiet(self, members: Iterable[Member], now: float) -> None:
        for member in members:
            # If nobody else has answered either, the polls are more likely in a queue.
            overtaken = self._answered_up_to >= member.first_unanswered_at
            member.check_quiet(
                self._response_time, self._spread + (0 if overtaken else _QUEUED_POLL_SECONDS), now
            )


def _ask(members: list[Member], now: float) -> int:
    """Notes that they are being polled, and gives the set of their numbers."""
    for member in members:
        member.handle_polled(now)
    return sum(1 << member.number for member in members)
