"""The sender's offers and rosters: what they say, and when they are sent."""

from ncbroadcast.protocol.machine import Address
from ncbroadcast.protocol.sender.blocks.reader import BlockReader
from ncbroadcast.protocol.sender.roster.members import Members
from ncbroadcast.protocol.session.transmitter import Transmitter
from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.protocol.storage_interface import Source
from ncbroadcast.protocol.timers import HEARTBEATS_PER_TIMEOUT, Backoff
from ncbroadcast.wire import bodies, header
from ncbroadcast.wire.block.digest import digest_of
from ncbroadcast.wire.block.ids import ANNEX
from ncbroadcast.wire.capabilities import ALL, level_of
from ncbroadcast.wire.messages import Offer

_EAGER_INTERVAL = 0.005  # while receivers gather
_BUSY_INTERVAL = 0.1  # while sending: a late joiner waits for one
_IDLE_INTERVAL = 0.6  # under two a second
_JOIN_SPREAD_PER_RECEIVER = 100e-6  # so that a crowd's joins do not overflow the socket


class Announcer:
    """Sends offers, which invite receivers, serve as a heartbeat and carry the end, and sends rosters."""

    def __init__(
        self,
        source: Source,
        settings: SenderSettings,
        members: Members,
        reader: BlockReader,
        out: Transmitter,
        now: float,
    ) -> None:
        self._source, self._settings, self._members = source, settings, members
        self._blocks, self._out = reader, out
        self._shortest_interval = _EAGER_INTERVAL
        self._idle_interval = min(_IDLE_INTERVAL, settings.timeout / HEARTBEATS_PER_TIMEOUT)
        self._repeats = Backoff(_EAGER_INTERVAL, self._idle_interval)
        self._repeats.restart(now)
        states_digest = reader.annex and settings.sends_digests
        self._annex_digest = digest_of(ANNEX.pack(), reader.annex) if states_digest else None

    @property
    def deadline(self) -> float:
        return min(self._repeats.due, self._members.rosters.deadline)

    def handle_early_join(self, now: float) -> None:
        """With no number to wait for, sending starts soon after a join, so the others must hear of it now."""
        if self._settings.receivers is None:
            self._repeats.restart(now)

    def handle_start(self) -> None:
        if self._settings.receivers is not None:  # otherwise more receivers may be about to answer
            self._shortest_interval = _BUSY_INTERVAL

    def set_pace(self, now: float, *, working: bool) -> None:
        self._repeats.set_limits(self._shortest_interval, _BUSY_INTERVAL if working else self._idle_interval)
        blocks = self._blocks.end[0] if self._blocks.end else self._blocks.layout.blocks
        if working and self._blocks.checked and any(each.awaits_end(blocks) for each in self._members.live):
            self._repeats.hasten(now)

    def send_rosters(self, now: float) -> None:
        for roster, named in self._members.poll_rosters(now):
            self._out.enqueue(roster, self._out.destinations.including(named))

    def send_offer_if_due(self, now: float) -> None:
        if self._repeats.fires(now):
            self._out.enqueue(self._offer(), self._out.destinations.including())

    def answer(self, address: Address, size: int = 0) -> None:
        """Sends an offer with a cookie to one address, padded to about `size` bytes."""
        self._out.enqueue(_padded(self._out.as_answer(self._offer(), address), size), (address,))

    def probe_group(self, size: int) -> None:
        self._out.enqueue(_padded(self._offer(), size), (None,))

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
            answers=self._out.answers,
            level=level_of(ALL),
            annex_size=len(self._blocks.annex),
            annex_digest=self._annex_digest,
            quick=int(settings.quick),
            dry_run=int(settings.dry_run),
            checked=int(settings.allows_skipping and self._blocks.checked),
        )


def _padded(offer: Offer, size: int) -> Offer:
    return offer._replace(padding=bytes(max(0, size - header.SIZE - len(bodies.encode(offer)[1]))))
