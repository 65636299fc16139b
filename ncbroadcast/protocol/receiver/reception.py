"""A receiver's side of one transfer: joining, receiving, lingering until the sender has heard, closed."""

import math
import random
from collections.abc import Callable
from enum import Enum, auto

from ncbroadcast import limits
from ncbroadcast.errors import SUCCESSES, Status, TransferError
from ncbroadcast.events import Received, Started
from ncbroadcast.protocol.machine import Outbox, Transmit
from ncbroadcast.protocol.receiver.assembly import Assembly
from ncbroadcast.protocol.receiver.progress import ProgressMonitor
from ncbroadcast.protocol.receiver.reporter import Reporter
from ncbroadcast.protocol.session.contact import Origin, SenderContact, SilenceLimits
from ncbroadcast.protocol.session.loss_counter import LossCounter
from ncbroadcast.protocol.settings import ReceiverSettings
from ncbroadcast.protocol.storage_interface import Sink
from ncbroadcast.protocol.timers import (
    HEARTBEATS_PER_TIMEOUT,
    LAST_MESSAGE_COPIES,
    PROGRESS_INTERVAL,
    Backoff,
    StallTimer,
    sync_timeout,
)
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.capabilities import level_of
from ncbroadcast.wire.datagrams import Packet
from ncbroadcast.wire.messages import (
    Close,
    Data,
    Digests,
    Fetch,
    Join,
    Offer,
    Poll,
    Signed,
    Zeros,
)

_HEARTBEAT = 0.5  # an offer is answered if nothing was reported for this long
_HEARTBEAT_PER_RECEIVER, _SLOWEST_HEARTBEAT = 0.01, 1.5  # in a crowd, longer: they add up
_HEARTBEAT_SPREAD = 100e-6  # for each receiver ahead of this one, so that thousands do not answer at once
_LINGER = 2.0  # of silence, after which a receiver that wants to exit assumes that its outcome was heard
_JOIN_RETRY, _OUTCOME_RETRY, _SLOWEST_RETRY = 0.01, 0.005, 1.0  # both are repeated until answered
_OUTCOME_RETRY_PER_RECEIVER = 0.004  # all finish at once, and their repeats must not swamp the sender
_JOIN_TIMEOUT = 10.0  # of silence, after which an unanswered join is dropped
SILENCE_LIMITS = SilenceLimits(address=1.0, multicast=2.0)  # longer than any gap between offers
_HOOK_GRACE = (
    1.0  # how long `verified` waits for the user's hook, so that the sender learns of a quick failure
)
_DISMISSALS: dict[str, str] = {
    Status.TIMEOUT: "the sender gave up on this receiver after a long silence",
    Status.STALLED: "the sender gave up on this receiver, which was making no progress",
    Status.LATE: "the sender could not wait for this receiver: start it first, and name it in any --expect",
    Status.REFUSED: "the sender asks for something that this version cannot do: upgrade it",
    Status.REPLACED: "another receiver with the same name and folder took this one's place",
}

_REFUSALS: dict[str, str] = {  # of a join: the receiver then waits for the next transfer
    Status.CROWDED: f"the sender has its limit of {limits.MAX_RECEIVERS} receivers",
    Status.VERIFIED: "this receiver has verified it already; if that was another, give each its own --name",
    Status.PLANNED: "this receiver has answered that dry run already",
    Status.STALLED: "this receiver has restarted too often without getting further",
}


class ReceptionState(Enum):
    JOINING = auto()
    RECEIVING = auto()
    LINGERING = auto()
    CLOSED = auto()


class Reception:
    """One transfer, from its offer to the sender's acknowledgement of our outcome.

        JOINING    -> RECEIVING   a roster welcomes us; nothing is stored before that
        RECEIVING  -> LINGERING   we have an outcome, and repeat it
        any        -> CLOSED      the sender dismisses us, closes, or stays silent

    Leaving RECEIVING emits one `Received`, unless a restarted sender's transfer takes over.
    """

    def __init__(
        self, packet: Packet, contact: SenderContact, settings: ReceiverSettings, outbox: Outbox, now: float
    ) -> None:
        assert isinstance(packet.message, Offer)
        offer = self.offer = packet.message
        contact.handle_invitation(offer)
        self.contact, self.state = contact, ReceptionState.JOINING
        self.status: str | None = None
        self.read_delay = 0.0
        self._settings, self._outbox = settings, outbox
        self._layout = Layout(*offer[:3], offer.size)
        self._timeout = settings.timeout or offer.timeout
        self._jitter = random.Random(contact.party).random
        self._counter = LossCounter(packet.sequence, offer.answers, now)
        self._reporter = Reporter(self._counter)
        self._monitor = ProgressMonitor(contact, offer, outbox, now)
        self._assembly: Assembly | None = None
        self._verify, self._untrusted = _check_signer(packet, settings.trust)
        self._number = 0  # by which polls name us
        self._reason = ""
        self._outcome_at = now  # the outcome is held back until then, in case the user's hook fails
        self._report_at, self._reported_at = math.inf, now
        self._repeats = Backoff(_JOIN_RETRY + offer.spread, _SLOWEST_RETRY)
        self._repeats.restart(now + offer.spread * self._jitter())
        self._check_at = now
        self._stall = StallTimer()
        self._first_data_at = math.inf

    @property
    def restartable(self) -> bool:
        """Whether another transfer could take up where this one stops."""
        return self._assembly is not None and self._assembly.store.restartable

    @property
    def has_outcome(self) -> bool:
        """Whether it ended as one of this receiver's transfers, which `once` counts. A dry run is none."""
        return (
            self._assembly is not None
            and not self.offer.dry_run
            and self.status not in (None, Status.REPLACED)
        )

    def deadline(self) -> float:
        return min(self._report_at, self._repeats.due, self._check_at)

    def admit(self, packet: Packet, origin: Origin, arrived: float, now: float) -> bool:
        """Counts a packet, and says whether it is new, and signed if it must be."""
        if self._verify and isinstance(packet.message, Signed) and not self._verify(packet.signed):
            self._outbox.drop("bad-signature")
            return False
        fresh = self._counter.count(packet, arrived)
        if repeated := packet.sequences.bit_count() - fresh:
            self._outbox.drop("repeated", repeated)
        if fresh:
            self.contact.handle_heard(fresh, origin, now)
            if self.contact.link_down:  # the transfer may be over before the next check
                self.contact.check_link(self.offer.sender, self._outbox, now)
        return bool(fresh)

    def handle_overflow(self, datagrams: int) -> None:
        self._reporter.handle_overflow(datagrams)

    def begin(self, number: int, sink: Sink, now: float) -> None:
        """The sender has welcomed us."""
        self.state, self._number = ReceptionState.RECEIVING, number
        self._repeats.stop()
        self._assembly = Assembly(self.offer, sink, self._settings, self._outbox)
        self._outbox.emit(
            Started(self.contact.transfer.hex(), self.offer.sender, self.offer.title, self.offer.size)
        )
        if objection := self._untrusted or self._settings.objection_to(self._layout, self.offer):
            self._finish(objection, now)
        else:
            self._assembly.store.handle_offer(self.offer)

    def report_soon(self, now: float, spread: float = 0.0) -> None:
        self._report_at = min(self._report_at, now + spread * self._jitter())

    def handle(self, packet: Packet, arrived: float, now: float) -> None:
        message = packet.message
        assembly = self._assembly if self.state is ReceptionState.RECEIVING else None
        if isinstance(message, Data):
            if assembly:
                self._first_data_at = min(self._first_data_at, now)
                assembly.handle_data(message)
        elif isinstance(message, Poll):
            self.read_delay = message.read_delay
            if self._assembly and message.receivers >> self._number & 1:
                self._reporter.handle_poll(message, packet.sequence)
                self.report_soon(now, message.spread)
        elif isinstance(message, Offer):
            self._reporter.handle_offer(message, arrived)
            self._handle_offer(message, now)
        elif isinstance(message, Digests) and assembly:
            assembly.handle_digests(message)
        elif isinstance(message, Zeros) and assembly:
            assembly.handle_zeros(message)
        elif isinstance(message, Fetch) and message.receiver == self._number:
            self._reporter.handle_fetch(message)
        elif isinstance(message, Close):
            status = Status.LATE if message.status in ("done", "") else message.status
            self.dismiss(
                status, message.reason or "the sender finished without this receiver: send again", now
            )

    def dismiss(self, status: str, reason: str | None, now: float) -> None:
        """The sender has ended our part: by a roster, which gives no `reason`, by a Close, or by silence."""
        if self.state is ReceptionState.RECEIVING:
            if self._assembly and self._assembly.store.committing:
                return  # the copy is whole, whatever the sender thinks
            # Only our own check can call a copy verified.
            status = Status.REFUSED if status in SUCCESSES else status
            self._finish(
                TransferError(status, reason or _DISMISSALS.get(status, f"the sender said: {status}")), now
            )
        elif self.state is ReceptionState.JOINING and reason is None and status in _REFUSALS:
            self.status = status
            message = f"not receiving {self.offer.title}: {_REFUSALS[status]}"
            if status == Status.CROWDED:
                self._outbox.notice("crowded", message)
            else:
                self._outbox.notice("passed-over", message)
        self.state = ReceptionState.CLOSED

    def interrupt(self, now: float) -> Transmit | None:
        """Ends it. Gives the last reports, if there is an outcome that the sender may not have heard."""
        if self.state is ReceptionState.RECEIVING:
            self._finish(TransferError(Status.INTERRUPTED, "the receiver was interrupted"), now)
        return self._last_reports(now) if self.state is ReceptionState.LINGERING else None

    def handle_hook(self, problem: str, now: float) -> Transmit | None:
        """The user's hook has ended. Gives what tells a sender that has dismissed us already."""
        self._reason, self._outcome_at = problem, now
        self._repeats.restart(now)
        return self._last_reports(now) if problem and self.state is ReceptionState.CLOSED else None

    def abandon(self) -> None:
        """Stops without a report. What is stored is kept, for a sender that has started again."""
        if self._assembly and self.state is ReceptionState.RECEIVING:
            self._assembly.close()
            self.status = Status.REPLACED
        self.state = ReceptionState.CLOSED

    def advance(self, now: float) -> None:
        if (assembly := self._assembly) and self.state is ReceptionState.RECEIVING:
            assembly.advance()
            if assembly.store.outcome is not None:
                self._finish(assembly.store.outcome, now)
            elif assembly.store.take_news():
                self.report_soon(now, self._number * _HEARTBEAT_SPREAD)
        if now >= self._check_at:
            self._check_at = now + PROGRESS_INTERVAL
            self._check_timeouts(now)

    def poll_transmit(self, now: float) -> Transmit | None:
        if parts := self._reporter.poll_fetched():
            return self.contact.transmit(parts)
        if self.state is ReceptionState.CLOSED or not (self._repeats.fires(now) or now >= self._report_at):
            return None
        self._report_at, self._reported_at = math.inf, now
        cookie, settings = self.contact.unicast_cookie(now), self._settings
        if self._assembly is None:
            level, width = level_of(settings.capabilities), settings.width_for(self._layout, self.offer) or 0
            join = Join(settings.name, settings.identity, cookie, *settings.address_digests, level, width)
            join = join._replace(version=settings.version, capabilities=int(settings.capabilities))
            return self.contact.transmit([join]) if self.contact.may_join else None
        status = self.status if now >= self._outcome_at else None
        reports = self._reporter.reports(self._assembly, status, self._reason, cookie, now)
        self._monitor.handle_reported(
            now, needs_packets=any(wants for report in reports for _, wants in report.needs)
        )
        return self.contact.transmit(reports)

    def _last_reports(self, now: float) -> Transmit:
        assert self._assembly
        reports = self._reporter.reports(
            self._assembly, self.status, self._reason, self.contact.unicast_cookie(now), now
        )
        return self.contact.transmit(reports * LAST_MESSAGE_COPIES)

    def _finish(self, outcome: tuple[str, ...] | TransferError, now: float) -> None:
        """`outcome` is the paths that were delivered, or the failure."""
        assert self._assembly
        store, sink = self._assembly.store, self._assembly.sink
        self.state, self._outcome_at = ReceptionState.LINGERING, now
        if isinstance(outcome, TransferError):
            self.status = str(outcome.status)
            self._reason = "; ".join(filter(None, (outcome.reason, sink.warning)))
            for detail in outcome.details:
                self._outbox.notice("left-out", detail)
        else:
            self.status = str(Status.PLANNED if sink.dry_run else Status.VERIFIED)
            self._outcome_at += _HOOK_GRACE if self._settings.hooked and not sink.dry_run else 0
            if self.offer.size is None and not store.stored_bytes:
                self._outbox.notice("empty", f"the stream from {self.offer.sender} is empty")
        self._repeats.set_limits(_OUTCOME_RETRY + self._number * _OUTCOME_RETRY_PER_RECEIVER, _SLOWEST_RETRY)
        self._repeats.restart(self._outcome_at)
        self._assembly.close()
        if store.committing:
            self._reporter.set_changes(sink.changes)
            for notice in sink.notices:
                self._outbox.emit(notice)
        self._outbox.emit(
            Received(
                transfer=self.contact.transfer.hex(),
                sender=self.offer.sender,
                title=self.offer.title,
                status=self.status,
                reason=self._reason,
                paths=() if isinstance(outcome, TransferError) else outcome,
                bytes=store.stored_bytes,
                seconds=round(max(0.0, now - self._first_data_at), 3),
                loss=round(self._counter.loss, 4),
                dropped=dict(self._outbox.dropped),
                saved={"zeros": store.zero_bytes, "reused": store.reused_bytes},
                up_to_date=self.status in SUCCESSES and not sink.changes,
            )
        )

    def _handle_offer(self, offer: Offer, now: float) -> None:
        self.contact.handle_invitation(offer)
        if offer.cookie:
            self.report_soon(now)
        self.offer = self.offer._replace(
            end=offer.end or self.offer.end, checked=offer.checked or self.offer.checked
        )
        if self._assembly and self.state is ReceptionState.RECEIVING:
            self._assembly.store.handle_offer(self.offer)
        heartbeat = min(_HEARTBEAT + self._number * _HEARTBEAT_PER_RECEIVER, _SLOWEST_HEARTBEAT)
        heartbeat = min(heartbeat, self.offer.timeout / HEARTBEATS_PER_TIMEOUT / 2)
        if self._assembly and now - self._reported_at > heartbeat:
            self.report_soon(now, self._number * _HEARTBEAT_SPREAD)

    def _check_timeouts(self, now: float) -> None:
        silence = now - self.contact.heard_at
        if self.state is ReceptionState.JOINING:
            if silence > _JOIN_TIMEOUT:
                self.state = ReceptionState.CLOSED
            else:
                self._monitor.check_joining(now)
        elif self.state is ReceptionState.LINGERING:
            if silence > (_LINGER if self._settings.once else self._timeout):
                self.state = ReceptionState.CLOSED
        elif self._assembly and self.state is ReceptionState.RECEIVING:
            self._check_receiving(self._assembly, now)

    def _check_receiving(self, assembly: Assembly, now: float) -> None:
        idle = self._stall.seconds((assembly.progress, assembly.store.committing), now)
        if assembly.store.committing and idle > max(self._timeout, sync_timeout(assembly.store.stored_bytes)):
            reason = f"the disk has not finished a sync in {idle:.0f} s: check it, or its mount"
            self._finish(TransferError(Status.STALLED, reason), now)
        elif now - self.contact.heard_at > self._timeout and not assembly.store.committing:
            self.dismiss(Status.TIMEOUT, f"the sender was silent for {self._timeout:g} s", now)
        else:
            self._monitor.check_receiving(assembly, now)


def _check_signer(
    offer: Packet, trusted: tuple[bytes, ...]
) -> tuple[Callable[[bytes], bool] | None, TransferError | None]:
    """What verifies the rest of the transfer, or why it is refused. With no trusted keys, neither."""
    if not trusted:
        return None, None
    if not offer.signed:
        return None, TransferError(
            Status.UNTRUSTED, "the receiver has --trust, and this is not signed: give --sign-key"
        )
    from ncbroadcast.wire.crypto.signing import find_verifier  # slow to import

    if verify := find_verifier(trusted, offer.transfer, offer.signed):
        return verify, None
    return None, TransferError(
        Status.UNTRUSTED, "the key that signed this is not in the receiver's --trust file"
    )
