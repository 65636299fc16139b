"""A receiver's feedback: what it has heard, what it has been asked, and the reports that say so."""

from ncbroadcast.errors import Status
from ncbroadcast.protocol.receiver.assembly import Assembly
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire import index_set
from ncbroadcast.wire.datagrams import Packet
from ncbroadcast.wire.messages import MAX_POLLED_BLOCKS, Offer, Poll, Report
from ncbroadcast.wire.replay import ReplayWindow

_ECHO_SECONDS = 2.0  # for which reports tell of the last offer that was for this receiver alone
_NEEDS_BYTES = 600  # what a report has room for
_ENTRY_BYTES = 13  # the most that a block's entry takes besides its set


class Reporter:
    def __init__(self, first_sequence: int, offer: Offer, now: float) -> None:
        self.heard = self.overflows = 0
        self._window = ReplayWindow(first_sequence)
        self._first_sequence, self._newest_at = first_sequence, now
        self._first_answers = self._answers = offer.answers
        self._own_answers = 0
        self._last_answer: tuple[bytes, float] | None = None  # its cookie, and when it came
        self._poll = 0
        self._polled: dict[int, None] = {}

    @property
    def loss(self) -> float:
        """Of what was sent to all. An answer to a hello has a sequence number, but goes to one address."""
        sent = self._window.newest - self._first_sequence - (self._answers - self._first_answers)
        return max(0.0, 1 - (self.heard - self._own_answers) / sent) if sent > 0 else 0.0

    def count(self, packet: Packet, arrived: float) -> int:
        """How many of a packet's datagrams are new."""
        if packet.sequence > self._window.newest:
            self._newest_at = arrived
        fresh = self._window.admit(packet.sequence, packet.sequences)
        self.heard += fresh
        if fresh and isinstance(offer := packet.message, Offer) and offer.cookie and offer.answers:
            self._own_answers, self._last_answer = self._own_answers + 1, (offer.cookie, arrived)
        return fresh

    def handle_offer(self, offer: Offer) -> None:
        self._answers = max(self._answers, offer.answers)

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
            seen=self._window.newest,
            held=now - self._newest_at,
            heard=self.heard,
            wanted=Ranges() if status else assembly.wanted(),
            floor=store.floor,
            stored=store.stored_bytes,
            backlog=store.backlog,
            progress=assembly.progress,
            overflows=self.overflows,
            poll=self._poll,
            check=assembly.reuse.check,
            status=status,
            reason=reason,
            cookie=cookie,
            echo=self._echo(now),
            primed=tuple(assembly.reuse.primed),
            undecided=assembly.undecided,
            zeros=store.zero_bytes,
            reused=store.reused_bytes,
            untouched=int(status == Status.VERIFIED and not assembly.sink.changed),
            unsigned=store.unsigned,
        )
        needs = [] if status else [(index, assembly.needs(index)) for index in polled]
        return [report._replace(needs=tuple(part)) for part in _share_out(needs)]

    def _echo(self, now: float) -> tuple[bytes, int, float] | None:
        if self._last_answer is None or now - self._last_answer[1] > _ECHO_SECONDS:
            return None
        return self._last_answer[0], self._own_answers, now - self._last_answer[1]


def _share_out(needs: list[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    parts: list[list[tuple[int, int]]] = [[]]
    room = _NEEDS_BYTES
    for index, wants in needs:
        size = _ENTRY_BYTES
        if wants != index_set.ALL:
            size += min((wants.bit_length() + 7) // 8, 2 * wants.bit_count())  # as a bitmap, or as a list
        if size > room:
            parts.append([])
            room = _NEEDS_BYTES
        parts[-1].append((index, wants))
        room -= size
    return parts
