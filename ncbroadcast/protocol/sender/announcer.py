"""The sender's offer: what it says, and when it is repeated."""

from bisect import bisect_right

from ncbroadcast.protocol.sender.blocks.reader import BlockReader
from ncbroadcast.protocol.sender.roster.members import Members
from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.protocol.storage_interface import Source
from ncbroadcast.protocol.timers import HEARTBEATS_PER_TIMEOUT, Backoff
from ncbroadcast.wire import bodies, header
from ncbroadcast.wire.block.digest import digest_of
from ncbroadcast.wire.block.forms import ANNEX, LEVEL
from ncbroadcast.wire.messages import Offer

_EAGER_INTERVAL = 0.005  # while receivers gather
_BUSY_INTERVAL = 0.1  # while sending: a late joiner waits for one
_IDLE_INTERVAL = 0.6  # under two a second
_JOIN_SPREAD_PER_RECEIVER = 100e-6  # so that a crowd's joins do not overflow the socket
_REMEMBERED_ANSWERS = 4096


class Announcer:
    """Offers invite receivers, serve as the sender's heartbeat, and carry the news of the end."""

    def __init__(
        self, source: Source, settings: SenderSettings, members: Members, reader: BlockReader, now: float
    ) -> None:
        self._source, self._settings, self._members, self._blocks = source, settings, members, reader
        self._idle_interval = min(_IDLE_INTERVAL, settings.timeout / HEARTBEATS_PER_TIMEOUT)
        self._repeats = Backoff(_EAGER_INTERVAL, self._idle_interval)
        self._repeats.restart(now)
        self.host = ""  # the address that multicast comes from
        self._annex_digest = digest_of(ANNEX, reader.annex) if reader.annex and settings.signing_key else None
        self._answers = 0  # offers to one address
        self._answer_sequences: list[int] = []  # of the latest
        self._forgotten_answers = 0

    @property
    def deadline(self) -> float:
        return self._repeats.due

    def handle_early_join(self, now: float) -> None:
        """With no number to wait for, the first join leaves the others a moment to hear of the transfer."""
        if self._settings.receivers is None:
            self._repeats.restart(now)

    def handle_start(self) -> None:
        if self._settings.receivers is not None:  # otherwise more receivers may be about to answer
            self._repeats.shortest = _BUSY_INTERVAL

    def set_pace(self, now: float, *, working: bool) -> None:
        self._repeats.longest = _BUSY_INTERVAL if working else self._idle_interval
        end = self._blocks.end
        if working and end and any(member.awaits_end(end[0]) for member in self._members.live):
            self._repeats.due = now

    def poll_offer(self, now: float) -> Offer | None:
        return self._offer() if self._repeats.fires(now) else None

    def answer(self, cookie: bytes, size: int) -> Offer:
        """For one address alone, padded to about `size` bytes. To the others it would look like a loss."""
        self._answers += 1
        return _padded(self._offer()._replace(cookie=cookie, host=self.host), size)

    def probe(self, size: int) -> Offer:
        """For the group, padded to about `size` bytes."""
        return _padded(self._offer(), size)

    def handle_answer_sent(self, sequence: int) -> None:
        self._answer_sequences.append(sequence)
        if len(self._answer_sequences) == 2 * _REMEMBERED_ANSWERS:
            del self._answer_sequences[:_REMEMBERED_ANSWERS]
            self._forgotten_answers += _REMEMBERED_ANSWERS

    def is_answer(self, sequence: int) -> bool:
        return self.sent_to_all(sequence) == self.sent_to_all(sequence - 1)

    def sent_to_all(self, sequence: int) -> int:
        """How many of the datagrams up to a sequence number were not answers."""
        return sequence - self._forgotten_answers - bisect_right(self._answer_sequences, sequence)

    def _offer(self) -> Offer:
        settings, source = self._settings, self._source
        absent = max(0, (settings.receivers or 0) - len(self._members.present))
        return Offer(
            packet_size=settings.packet_size,
            block_packets=settings.block_packets,
            manifest_size=len(source.manifest),
            origin=source.origin,
            sender=settings.name,
            title=source.title,
            timeout=settings.timeout,
            size=source.size,
            spread=absent * _JOIN_SPREAD_PER_RECEIVER,
            end=self._blocks.end,
            set_bytes=settings.set_bytes,
            answers=self._answers,
            level=LEVEL,
            annex_size=len(self._blocks.annex),
            annex_digest=self._annex_digest,
        )


def _padded(offer: Offer, size: int) -> Offer:
    return offer._replace(padding=bytes(max(0, size - header.SIZE - len(bodies.encode(offer)[1]))))
