"""A receiver's feedback to the sender."""

from itertools import islice

from ncbroadcast.errors import SUCCESSES
from ncbroadcast.protocol.receiver.assembly import Assembly
from ncbroadcast.protocol.session.loss_counter import LossCounter
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire import index_set
from ncbroadcast.wire.block.ids import BlockId, BlockSet
from ncbroadcast.wire.messages import (
    CHANGES_PART_BYTES,
    MAX_FETCHED_PARTS,
    MAX_POLLED_BLOCKS,
    SHORT_CHANGES_BYTES,
    ChangesLabel,
    ChangesPart,
    Fetch,
    Offer,
    Poll,
    Report,
)

_ECHO_SECONDS = 2.0  # for which reports echo the cookie of the last offer that was sent to this address
_NEEDS_BYTES = 600  # what a report has room for
_ENTRY_BYTES = 13  # the most that a block's entry takes besides its set


class Reporter:
    """Remembers the polls that name this receiver, and makes the reports that answer them."""

    def __init__(self, counter: LossCounter) -> None:
        self._counter = counter
        self._overflows = 0
        self._last_answer: tuple[bytes, float] | None = None  # its cookie, and when it came
        self._poll = 0  # the sequence number of the latest
        self._polled: dict[BlockId, None] = {}
        self._changes = b""
        self._label: ChangesLabel | None = None
        self._fetched: list[int] = []  # the parts of the changes that are to be sent

    def set_changes(self, changes: bytes) -> None:
        self._changes, self._label = changes, ChangesLabel.of(changes) if changes else None

    def handle_fetch(self, fetch: Fetch) -> None:
        parts = Ranges(fetch.parts.within(0, self._label.parts if self._label else 0))
        self._fetched = list(islice(parts.members(), MAX_FETCHED_PARTS))

    def poll_fetched(self) -> list[ChangesPart]:
        numbers, self._fetched, size = self._fetched, [], CHANGES_PART_BYTES
        return [ChangesPart(number, self._changes[number * size : (number + 1) * size]) for number in numbers]

    def handle_overflow(self, datagrams: int) -> None:
        self._overflows += datagrams

    def handle_offer(self, offer: Offer, arrived: float) -> None:
        if offer.cookie and offer.answers:
            self._last_answer = offer.cookie, arrived

    def handle_poll(self, poll: Poll, sequence: int) -> None:
        self._poll = max(self._poll, sequence)
        if len(self._polled) <= MAX_POLLED_BLOCKS:
            self._polled.update(dict.fromkeys(poll.blocks))

    def reports(
        self, assembly: Assembly, status: str | None, reason: str, cookie: bytes | None, now: float
    ) -> list[Report]:
        """One, or as many as the answers to the polls take."""
        polled, self._polled, store = self._polled, {}, assembly.store
        report = Report(
            seen=self._counter.newest,
            held=now - self._counter.newest_at,
            heard=self._counter.heard,
            wanted=BlockSet() if status else assembly.wanted(),
            floor=store.floor,
            stored=store.stored_bytes,
            backlog=store.backlog,
            progress=assembly.progress,
            overflows=self._overflows,
            poll=self._poll,
            check=assembly.delta.check,
            status=status,
            reason=reason,
            cookie=cookie,
            echo=self._echo(now),
            primed=tuple(assembly.delta.primed),
            undecided=assembly.undecided,
            zeros=store.zero_bytes,
            reused=store.reused_bytes,
            untouched=int(status in SUCCESSES and not assembly.sink.changes),
            unsigned=store.unsigned,
            computing=int(store.is_computing),
            changes=self._label if status else None,
            short_changes=self._changes if status and len(self._changes) <= SHORT_CHANGES_BYTES else b"",
        )
        needs = [] if status else [(block, assembly.needs(block)) for block in polled]
        return [report._replace(needs=tuple(part)) for part in _split_to_fit(needs)]

    def _echo(self, now: float) -> tuple[bytes, int, float] | None:
        if self._last_answer is None or now - self._last_answer[1] > _ECHO_SECONDS:
            return None
        return self._last_answer[0], self._counter.own_answers, now - self._last_answer[1]


def _split_to_fit(needs: list[tuple[BlockId, int]]) -> list[list[tuple[BlockId, int]]]:
    parts: list[list[tuple[BlockId, int]]] = [[]]
    room = _NEEDS_BYTES
    for block, wants in needs:
        size = _ENTRY_BYTES
        if wants != index_set.ALL:
            size += min((wants.bit_length() + 7) // 8, 2 * wants.bit_count())  # as a bitmap, or as a list
        if size > room:
            parts.append([])
            room = _NEEDS_BYTES
        parts[-1].append((block, wants))
        room -= size
    return parts
