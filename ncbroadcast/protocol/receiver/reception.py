"""A receiver's side of one transfer: joining, receiving, lingering until the sender has heard, closed."""

import math
import random
from collections.abc import Callable
from enum import Enum, auto

from ncbroadcast import limits
from ncbroadcast.errors import Status, TransferError
from ncbroadcast.events import Received, Started
from ncbroadcast.protocol.machine import Address, Outbox
from ncbroadcast.protocol.receiver.assembly import Assembly
from ncbroadcast.protocol.receiver.progress import ProgressMonitor
from ncbroadcast.protocol.receiver.reporter import Reporter
from ncbroadcast.protocol.settings import ReceiverSettings
from ncbroadcast.protocol.storage_interface import Sink
from ncbroadcast.protocol.timers import (
    FAREWELLS,
    HEARTBEATS_PER_TIMEOUT,
    PROGRESS_INTERVAL,
    Backoff,
    Stall,
    sync_timeout,
)
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.datagrams import Packet, Writer
from ncbroadcast.wire.messages import (
    ID_BYTES,
    Close,
    Data,
    Digests,
    Join,
    Message,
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
_JOINS_PER_DATAGRAM = 3  # heard, so that one forged offer cannot aim a flood at another host
_MOVED_AFTER = 1.0  # longer than the sender ever leaves between offers
_MULTICAST_TIMEOUT = 2.0  # of silence on the group, after which unicast is asked for
_HOOK_GRACE = 1.0  # that `verified` waits for the user's hook, so that the sender learns of a quick failure
_DISMISSALS: dict[str, str] = {
    Status.TIMEOUT: "the sender gave up on this receiver after a long silence",
    Status.STALLED: "the sender gave up on this receiver, which was making no progress",
    Status.LATE: "the sender could not wait for this receiver: start it first, and name it in any --expect",
    Status.REPLACED: "another receiver with the same name and folder took this one's place",
}

_REFUSALS: dict[str, str] = {  # of a join: the receiver then waits for the next transfer
    Status.CROWDED: f"the sender has its limit of {limits.MAX_RECEIVERS} receivers",
    Status.VERIFIED: "this receiver has verified it already; if that was another, give each its own --name",
    Status.STALLED: "this receiver has restarted too often without getting further",
}


class State(Enum):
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
        self,
        packet: Packet,
        address: Address,
        settings: ReceiverSettings,
        entropy: Callable[[int], bytes],
        outbox: Outbox,
        now: float,
    ) -> None:
        assert isinstance(packet.message, Offer)
        self.offer, self.transfer, self.address = packet.message, packet.transfer, address
        self.party = entropy(ID_BYTES)
        self.state = State.JOINING
        self.status: str | None = None
        self.read_delay = 0.0
        self.multicast_at = -math.inf
        self.cookie = self.offer.cookie
        self.multicast_host = self.offer.host  # where the sender says that its multicast comes from
        self._address_heard_at = now
        self._settings, self._outbox = settings, outbox
        self._layout = Layout(*self.offer[:3], self.offer.size)
        self._timeout = settings.timeout or self.offer.timeout
        self._writer = Writer(self.transfer, self.party, settings.key)
        self._jitter = random.Random(self.party).random
        self.reporter = Reporter(packet.sequence, self.offer, now)
        self._assembly: Assembly | None = None
        self._verify, self._untrusted = _check_signer(packet, settings.trust)
        self._verdict_at = now  # until then, the user's hook may yet have something to add to it
        self._number = 0
        self._reason = ""
        self._report_at, self._reported_at = math.inf, now
        self._copies = 1
        self._repeats = Backoff(_JOIN_RETRY + self.offer.spread, _SLOWEST_RETRY)
        self._repeats.restart(now + self.offer.spread * self._jitter())
        self._watch = ProgressMonitor(self.transfer.hex(), self.offer, address, outbox, now)
        self._watch_at = now
        self._stall = Stall()
        self._first_data_at = math.inf

    @property
    def heard_at(self) -> float:
        return self._watch.heard_at

    @property
    def restartable(self) -> bool:
        """Whether another transfer could take up where this one stops."""
        return self._assembly is not None and self._assembly.store.restartable

    @property
    def has_outcome(self) -> bool:
        """Whether it ended as one of this receiver's transfers, which `once` counts."""
        return self._assembly is not None and self.status not in (None, Status.REPLACED)

    def wants_unicast(self, now: float) -> bool:
        return self._settings.sender is not None and now - self.multicast_at > _MULTICAST_TIMEOUT

    def deadline(self) -> float:
        return min(self._report_at, self._repeats.due, self._watch_at)

    def admit(self, packet: Packet, arrived: float, now: float) -> bool:
        """Counts a packet, and says whether it is new, and signed if it must be."""
        if self._verify and isinstance(packet.message, Signed) and not self._verify(packet.signed):
            self._outbox.dropped["bad-signature"] += 1
            return False
        fresh = self.reporter.count(packet, arrived)
        if repeated := packet.sequences.bit_count() - fresh:
            self._outbox.dropped["repeated"] += repeated
        if fresh:
            self._watch.handle_heard(now)
        return bool(fresh)

    def follow(self, source: Address, now: float) -> None:
        """The sender has been heard from there. Reports go to a new address once the old one is silent."""
        if source == self.address or now - self._address_heard_at > _MOVED_AFTER:
            self.address, self._address_heard_at = source, now

    def begin(self, number: int, sink: Sink, now: float) -> None:
        """The sender has welcomed us."""
        self.state, self._number = State.RECEIVING, number
        self._repeats.stop()
        self._assembly = Assembly(self.offer, sink, self._settings, self._outbox)
        self._outbox.events.append(
            Started(self.transfer.hex(), self.offer.sender, self.offer.title, self.offer.size)
        )
        if objection := self._untrusted or self._settings.objection_to(self._layout, self.offer):
            self.finish(objection, now)
        elif self.offer.end:
            self._assembly.store.handle_end(self.offer.end)

    def report_soon(self, now: float, spread: float = 0.0) -> None:
        self._report_at = min(self._report_at, now + spread * self._jitter())

    def handle(self, message: Message, sequence: int, now: float) -> None:
        assembly = self._assembly if self.state is State.RECEIVING else None
        if isinstance(message, Data):
            if assembly:
                self._first_data_at = min(self._first_data_at, now)
                assembly.handle_data(message)
        elif isinstance(message, Poll):
            self.read_delay = message.read_delay
            if self._assembly and message.receivers >> self._number & 1:
                self.reporter.handle_poll(message, sequence)
                self.report_soon(now, message.spread)
        elif isinstance(message, Offer):
            self._handle_offer(message, now)
        elif isinstance(message, Digests) and assembly:
            assembly.store.handle_digests(message)
            assembly.reuse.handle_digests(message)
        elif isinstance(message, Zeros) and assembly:
            assembly.handle_zeros(message)
        elif isinstance(message, Close):
            status = Status.LATE if message.status in ("done", "") else message.status
            self.dismiss(
                status, message.reason or "the sender finished without this receiver: send again", now
            )

    def dismiss(self, status: str, reason: str | None, now: float) -> None:
        """The sender has nothing more to do with us."""
        if self.state is State.RECEIVING:
            if self._assembly and self._assembly.store.committing:
                return  # the copy is whole, whatever the sender thinks
            # Only our own check can call a copy verified.
            status = Status.REFUSED if status == Status.VERIFIED else status
            self.finish(
                TransferError(status, reason or _DISMISSALS.get(status, f"the sender said: {status}")), now
            )
        elif self.state is State.JOINING and reason is None and status in _REFUSALS:
            self.status = status
            message = f"not receiving {self.offer.title}: {_REFUSALS[status]}"
            if status == Status.CROWDED:
                self._outbox.notice("crowded", message)
            else:
                self._outbox.notice("passed-over", message)
        self.state = State.CLOSED

    def interrupt(self, now: float) -> None:
        if self.state is State.RECEIVING:
            self.finish(TransferError(Status.INTERRUPTED, "the receiver was interrupted"), now)
        self._copies, self._verdict_at = FAREWELLS, now

    def handle_hook(self, problem: str, now: float) -> list[bytes]:
        """The user's hook has ended. Gives what tells a sender that has dismissed us already."""
        self._reason, self._verdict_at = problem, now
        self._repeats.restart(now)
        if self.state is not State.CLOSED or not (problem and self._assembly):
            return []
        [report] = self.reporter.reports(self._assembly, self.status, problem, None, now)
        return [datagram for _ in range(FAREWELLS) for datagram in self._writer.write(report)]

    def abandon(self) -> None:
        """Stops without a word, keeping what is stored for a sender that has started again."""
        if self._assembly and self.state is State.RECEIVING:
            self._assembly.close()
        self.state, self.status = State.CLOSED, Status.REPLACED

    def finish(self, outcome: tuple[str, ...] | TransferError, now: float) -> None:
        assert self._assembly
        paths = outcome if isinstance(outcome, tuple) else ()
        self.status, self._reason = (
            ("verified", "") if isinstance(outcome, tuple) else (str(outcome.status), outcome.reason)
        )
        store, sink = self._assembly.store, self._assembly.sink
        if self._reason and sink.warning:
            self._reason += f"; {sink.warning}"
        self.state = State.LINGERING
        self._repeats.shortest = _OUTCOME_RETRY + self._number * _OUTCOME_RETRY_PER_RECEIVER
        self._verdict_at = now + _HOOK_GRACE * (self._settings.hooked and self.status == Status.VERIFIED)
        self._repeats.restart(self._verdict_at)
        self._assembly.close()
        for detail in () if isinstance(outcome, tuple) else outcome.details:
            self._outbox.notice("left-out", detail)
        if (
            self.status == Status.VERIFIED
            and self.offer.size is None
            and not self._assembly.store.stored_bytes
        ):
            self._outbox.notice("empty", f"the stream from {self.offer.sender} is empty")
        self._outbox.events.append(
            Received(
                transfer=self.transfer.hex(),
                sender=self.offer.sender,
                title=self.offer.title,
                status=self.status,
                reason=self._reason,
                paths=paths,
                bytes=self._assembly.store.stored_bytes,
                seconds=round(max(0.0, now - self._first_data_at), 3),
                loss=round(self.reporter.loss, 4),
                dropped=dict(self._outbox.dropped),
                saved={"zeros": store.zero_bytes, "reused": store.reused_bytes},
                up_to_date=self.status == Status.VERIFIED and not sink.changed,
            )
        )

    def advance(self, now: float) -> None:
        if (assembly := self._assembly) and self.state is State.RECEIVING:
            assembly.advance()
            if assembly.store.outcome is not None:
                self.finish(assembly.store.outcome, now)
            elif assembly.store.changed:
                assembly.store.changed = False
                self.report_soon(now, self._number * _HEARTBEAT_SPREAD)
        if now >= self._watch_at:
            self._watch_at = now + PROGRESS_INTERVAL
            self._check_timeouts(now)

    def poll_datagrams(self, now: float) -> list[bytes]:
        if self.state is State.CLOSED or not (self._repeats.fires(now) or now >= self._report_at):
            return []
        self._report_at, self._reported_at = math.inf, now
        cookie = self.cookie if self.wants_unicast(now) else None
        if self._assembly is None:
            if self._writer.sequence >= _JOINS_PER_DATAGRAM * (1 + self.reporter.heard):
                return []
            settings, width = self._settings, self._settings.width_for(self._layout, self.offer) or 0
            join = Join(settings.name, settings.identity, cookie, *settings.marks, settings.level, width)
            return self._writer.write(join)
        status = self.status if now >= self._verdict_at else None
        reports = self.reporter.reports(self._assembly, status, self._reason, cookie, now)
        needs_packets = any(wants for report in reports for _, wants in report.needs)
        self._watch.handle_reported(now, needs_packets=needs_packets)
        return [datagram for report in reports * self._copies for datagram in self._writer.write(report)]

    def _handle_offer(self, offer: Offer, now: float) -> None:
        self.reporter.handle_offer(offer)
        if offer.cookie:
            self.cookie, self.multicast_host = offer.cookie, offer.host
            self.report_soon(now)
        if offer.end:
            self.offer = self.offer._replace(end=offer.end)
            if self._assembly and self.state is State.RECEIVING:
                self._assembly.store.handle_end(offer.end)
        heartbeat = min(_HEARTBEAT + self._number * _HEARTBEAT_PER_RECEIVER, _SLOWEST_HEARTBEAT)
        heartbeat = min(heartbeat, self.offer.timeout / HEARTBEATS_PER_TIMEOUT / 2)
        if self._assembly and now - self._reported_at > heartbeat:
            self.report_soon(now, self._number * _HEARTBEAT_SPREAD)

    def _check_timeouts(self, now: float) -> None:
        silence = now - self.heard_at
        if self.state is State.JOINING:
            if silence > _JOIN_TIMEOUT:
                self.state = State.CLOSED
            else:
                self._watch.check_joining(now)
        elif self.state is State.LINGERING:
            if silence > (_LINGER if self._settings.once else self._timeout):
                self.state = State.CLOSED
        elif self._assembly and self.state is State.RECEIVING:
            self._check_receiving(self._assembly, now)

    def _check_receiving(self, assembly: Assembly, now: float) -> None:
        idle = self._stall.seconds(assembly.progress + assembly.store.committing, now)
        if assembly.store.committing and idle > max(self._timeout, sync_timeout(assembly.store.stored_bytes)):
            reason = f"the disk has not finished a sync in {idle:.0f} s: check it, or its mount"
            self.finish(TransferError(Status.STALLED, reason), now)
        elif now - self.heard_at > self._timeout and not assembly.store.committing:
            self.dismiss(Status.TIMEOUT, f"the sender was silent for {self._timeout:g} s", now)
        else:
            self._watch.check_receiving(assembly, now)


def _check_signer(
    offer: Packet, trusted: tuple[bytes, ...]
) -> tuple[Callable[[bytes], bool] | None, TransferError | None]:
    """What verifies the rest of the transfer, or why it is refused. Neither, if anything is taken."""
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
