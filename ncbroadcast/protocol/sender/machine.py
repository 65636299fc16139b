"""The sender's state machine: waiting, then sending, then done."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.events import Started
from ncbroadcast.protocol.congestion import constants, new_rate_control
from ncbroadcast.protocol.congestion.pacer import FRAMING_BYTES, Pacer
from ncbroadcast.protocol.congestion.path import Path
from ncbroadcast.protocol.machine import Address, Machine, Transmit
from ncbroadcast.protocol.sender.announcer import Announcer
from ncbroadcast.protocol.sender.blocks.compression import AdaptiveCompressor
from ncbroadcast.protocol.sender.blocks.demand import Demand
from ncbroadcast.protocol.sender.blocks.digests import DigestSender
from ncbroadcast.protocol.sender.blocks.reader import reader_for
from ncbroadcast.protocol.sender.blocks.schedule import Schedule
from ncbroadcast.protocol.sender.blocks.zeros import ZeroLister
from ncbroadcast.protocol.sender.destinations import Destinations, Targets
from ncbroadcast.protocol.sender.repair.polling import Poller
from ncbroadcast.protocol.sender.roster.expected import Expected
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.sender.roster.members import Members
from ncbroadcast.protocol.sender.roster.watchdog import Watchdog
from ncbroadcast.protocol.sender.route_probe import PROBE_BYTES, PROBES, RouteProbe, Stage
from ncbroadcast.protocol.sender.start_gate import StartGate
from ncbroadcast.protocol.sender.summary import Summarizer
from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.protocol.storage_interface import Source
from ncbroadcast.protocol.timers import FAREWELLS, PROGRESS_INTERVAL
from ncbroadcast.protocol.transfer_mode import mode_of
from ncbroadcast.wire import header
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.datagrams import Packet, Writer
from ncbroadcast.wire.messages import ID_BYTES, Close, Control, Hello, Join, Offer, Poll, Report

_IDLE_AFTER = 1.0  # with nothing to send for this long, leave it to heartbeats
_TICK, _STARTUP_TICK = 0.02, 0.008  # between rate samples
_TICK_BYTES = 24_000  # but on a slow link, no more often than this much data
_TICK_PER_MEMBER = 50e-6  # a tick looks at every member
_GUEST_GRACE = 0.5  # for one that has kept up to finish too, once all that count have
_CONTROL_BACKLOG = 256  # requests are ignored while this many answers wait for the socket


class Sender(Machine):
    """Runs one transfer, by passing reports and the time to its parts and their datagrams to the driver.

    It waits (`StartGate`), sends until no member is live, and closes. Control messages go before polls,
    and polls before data. Whatever ends it, it emits exactly one `Summary`.
    """

    def __init__(
        self, source: Source, settings: SenderSettings, entropy: Callable[[int], bytes], now: float
    ) -> None:
        super().__init__(settings.key)
        self.transfer = entropy(ID_BYTES)
        self._source, self._settings = source, settings
        self._layout = Layout(settings.packet_size, settings.block_packets, len(source.manifest), source.size)
        mode = mode_of(self._layout)
        self._compressor = AdaptiveCompressor(settings)
        self._blocks = reader_for(source, mode, self._compressor, self.outbox)
        self._zero_lister = ZeroLister(self._blocks.zeros)
        self._members = Members(mode, settings.timeout, Expected(settings.expect), self.outbox)
        self._demand = Demand(mode)
        self._destinations = Destinations(self._members, entropy(32))
        self._announcer = Announcer(source, settings, self._members, self._blocks, now)
        self._schedule = Schedule(self._layout, self._blocks, self._compressor, settings)
        self._watchdog = Watchdog(self._schedule, self._blocks, settings.timeout)
        self._poller = Poller(now)
        self._cap = settings.rate / 8 if settings.rate else math.inf
        self._new_controller = partial(
            new_rate_control,
            self._cap,
            fixed=settings.fixed_rate,
            leaves_behind=mode.rereadable,
            trace=settings.trace,
        )
        self._controller = self._new_controller(now)
        self._scout = RouteProbe(self._cap, now)
        self._pacer = Pacer(now)
        self._summarizer = Summarizer(
            self.transfer.hex(), self._members, self._schedule, self._blocks, self.outbox
        )
        self._writer = Writer(self.transfer, header.SENDER, settings.key, settings.signing_key)
        self._outgoing: deque[tuple[Control, Targets]] = deque()
        self._voucher = DigestSender(self._blocks)
        if settings.signing_key:
            self._schedule.on_opened = self._sign_opening
        self._guests_until = math.inf
        self._lobby = StartGate(settings, self._members, self.outbox, now)
        self._tick_at = self._watch_at = self._worked_at = now
        self._closed = self._paced = False

    @property
    def finished(self) -> bool:
        return self._closed and not self._outgoing

    @property
    def _started(self) -> bool:
        return self._members.started

    def request_start(self) -> None:
        """Stops waiting for more receivers, as soon as there is one."""
        self._lobby.start_requested = True

    def move_to(self, host: str) -> None:
        """Multicast now comes from this address."""
        self._announcer.host = host

    def interrupt(self, now: float) -> None:
        self._close(TransferError(Status.INTERRUPTED, "the sender was interrupted"), now)

    def deadline(self) -> float:
        if self._closed:
            return math.inf
        if self._paced:
            return min(self._control_at, self._watch_at)
        data_at = max(self._pacer.ready_at, self._schedule.ready_at()) if self._may_send else math.inf
        phase_at = self._tick_at if self._started else self._lobby.deadline
        timers = (
            self._announcer.deadline,
            self._members.rosters.deadline,
            self._poller.deadline,
            self._watch_at,
            self._scout.wake_at,
        )
        return min(data_at, phase_at, *timers)

    def advance(self, now: float) -> None:
        if self._closed:
            return
        if now >= self._watch_at:
            self._watch(now)
        if not self._started:
            self._wait(now)
        if self._started and not self._closed:
            self._send(now)
        if not self._closed and len(self._outgoing) < _CONTROL_BACKLOG and now >= self._control_at:
            self._outgoing.extend(self._due_rosters(now))
            if offer := self._announcer.poll_offer(now):
                self._outgoing.append((offer, self._destinations.including()))

    def poll_transmit(self, now: float) -> Transmit | None:
        self._paced = now < self._control_at and not self._closed
        if self._paced:
            return None
        if self._outgoing:
            return self._transmit_control(now)
        if self._closed or not self._started:
            return None
        schedule, rate = self._schedule, self._rate
        if poll := self._poller.poll_blocks(
            schedule.open.values(), self._writer.sequence, schedule.occupied, now
        ):
            self._worked_at = now
            copies = [each for _ in range(self._poller.copies) for each in self._writer.write(poll)]
            return self._transmit(copies, self._destinations.everyone, now)
        if self._scout.holds_data:
            self._pacer.handle_idle()
        elif not self._may_send:
            self._pacer.handle_stall()
        if now < self._pacer.ready_at or not self._may_send:
            return None
        burst = min(constants.LARGEST_BURST, rate * self._controller.burst_seconds)
        data = schedule.take(
            max(1, int(burst) // (self._layout.packet_size + FRAMING_BYTES + header.SIZE)), now
        )
        if data is None:
            self._pacer.handle_idle()
            return None
        self._worked_at = now
        if not schedule.systematic:
            schedule.refill(self._demand, now)
        return self._transmit(self._writer.write(data), self._destinations.everyone, now, data=True)

    def handle_sent(self, backlog: int, now: float) -> None:
        self._pacer.confirm(backlog, now)

    @property
    def _rate(self) -> float:
        """Of each copy. The cap covers them all."""
        return min(self._controller.rate, self._cap / len(self._destinations.everyone))

    @property
    def _may_send(self) -> bool:
        return self._controller.may_send(self._pacer.total_bytes) and not self._scout.holds_data

    @property
    def _control_at(self) -> float:
        """Control messages are paced too, but may follow a burst at once."""
        return self._pacer.ready_at - constants.CATCH_UP_BURSTS * constants.BURST_SECONDS

    def _announce(self, message: Control) -> None:
        self._outgoing.append((message, self._destinations.everyone))

    def _sign_opening(self, item: int) -> None:
        for digests in self._voucher.for_opening(item):
            self._announce(digests)

    def _due_rosters(self, now: float) -> list[tuple[Control, Targets]]:
        return [
            (roster, self._destinations.including(named)) for roster, named in self._members.poll_rosters(now)
        ]

    def _answer(self, address: Address, size: int = 0) -> None:
        offer = self._announcer.answer(self._destinations.cookies.for_address(address), size)
        self._outgoing.append((offer, (address,)))

    def _transmit_control(self, now: float) -> Transmit:
        """Offers and polls in a row for the same destinations leave together, as a train of probes must."""
        datagrams: list[bytes] = []
        destinations = self._outgoing[0][1]
        while self._outgoing and self._outgoing[0][1] == destinations and len(datagrams) < 2 * PROBES:
            message = self._outgoing.popleft()[0]
            datagrams += self._writer.write(message)
            if isinstance(message, Offer) and message.cookie:
                self._announcer.handle_answer_sent(self._writer.sequence)
            elif not isinstance(message, Offer | Poll):
                break
        return self._transmit(datagrams, destinations, now)

    def _transmit(
        self, datagrams: list[bytes], destinations: Targets, now: float, *, data: bool = False
    ) -> Transmit:
        size = self._pacer.record(
            datagrams, self._writer.sequence, self._rate, self._controller.burst_seconds, now, data=data
        )
        self._poller.count_data(size)
        self._summarizer.wire_bytes += size * len(destinations)
        return Transmit(datagrams, destinations)

    def _handle_packets(
        self, packets: list[Packet], datagrams: list[bytes], source: Address, arrived: float, now: float
    ) -> None:
        if self._closed:
            return
        mean_size = sum(map(len, datagrams)) // len(packets)
        for transfer, party, sequence, message, *_ in packets:
            member = self._members.by_party.get(party)
            if isinstance(message, Hello) and len(self._outgoing) < _CONTROL_BACKLOG:
                self._answer(source)
            elif transfer != self.transfer or not isinstance(message, Join | Report):
                self.outbox.dropped["not-ours"] += 1
            elif member and sequence <= member.sequence:
                self.outbox.dropped["repeated"] += 1
            elif isinstance(message, Report) and member is None:
                self._members.handle_stranger(party)
            elif isinstance(message, Report) and member:
                self._poller.count_feedback(mean_size + FRAMING_BYTES)
                self._locate(member, sequence, message, source)
                self._handle_report(member, message, arrived, now)
            elif isinstance(message, Join) and (
                member := self._members.handle_join(party, message, source, now)
            ):
                self._locate(member, sequence, message, source)
                member.heard_at = now

    def _locate(self, member: Member, sequence: int, message: Join | Report, source: Address) -> None:
        member.sequence = sequence
        self._destinations.locate(member, message, source)

    def _handle_report(self, member: Member, report: Report, arrived: float, now: float) -> None:
        premature = report.status == Status.VERIFIED and self._blocks.end is None
        if premature or report.seen > self._writer.sequence:
            self.outbox.dropped["impossible"] += 1
            return
        if self._members.admit(member, report, self._writer.sequence):
            self._admit(member, now)
        if report.poll > member.report.poll and (asked := self._pacer.departure_of(report.poll)):
            self._poller.handle_response(asked.time, now)
        self._members.handle_report(member, report, now)
        self._demand.stale = True
        # An answer goes by unicast, which may be another way altogether.
        elsewhere = self._started and self._announcer.is_answer(report.seen)
        departure = None if elsewhere else self._pacer.departure_of(report.seen)
        counted = report._replace(seen=self._announcer.sent_to_all(report.seen))
        if member.path.handle_report(counted, departure, arrived):
            self._controller.handle_sample(member.path)
        self._poller.handle_report(member, report)
        self._scout.handle_report(member, report, arrived)
        if report.status and not member.status:
            self._members.settle(member, report.status, report.reason)
        else:
            self._voucher.handle_report(report)

    def _admit(self, member: Member, now: float) -> None:
        self._demand.expire()
        if member.unicast:
            self._destinations.refresh()
        self._worked_at = now
        self._tick_at = min(self._tick_at, now)
        if not self._blocks.has_start:
            self._members.settle(member, Status.LATE, "it joined after the start of the stream had passed")
        if not self._started:
            self._announcer.handle_early_join(now)

    def _wait(self, now: float) -> None:
        if self._lobby.is_ready(now):
            self._members.started = True
            self._summarizer.started_at = self._worked_at = self._tick_at = now
            self._announcer.handle_start()
            self._controller.begin([each.path for each in self._members.live], self._pacer.total_bytes, now)
            if self._members.live:  # or all have refused already
                started = Started(
                    self.transfer.hex(), self._settings.name, self._source.title, self._layout.size
                )
                self.outbox.events.append(started)
        elif self._lobby.failure:
            self._close(self._lobby.failure, now)

    def _send(self, now: float) -> None:
        live = self._members.live
        only_guests = all(member.guest for member in live)
        self._guests_until = min(self._guests_until, now + _GUEST_GRACE) if only_guests else math.inf
        if now >= self._guests_until:
            for member in list(live):
                self._members.settle(
                    member, Status.LATE, "it was not expected, and those that were have finished"
                )
        door_open = now < self._lobby.open_until
        if self._blocks.failure or not (live or door_open):
            self._close(self._blocks.failure, now)
            return
        if not live:
            self._poller.conclude_if_answered(now)
            self._summarizer.ended_at = min(self._summarizer.ended_at, now)
            self._tick_at, self._scout = self._lobby.open_until, RouteProbe(self._cap, now)
            return
        self._summarizer.ended_at = math.inf
        if now >= self._tick_at:
            self._tick(now)
        elif now >= self._scout.wake_at:
            self._explore(now)
        if self._poller.conclude_if_answered(now):
            self._schedule.close_finished()
            self._demand.stale = True
        self._demand.refresh(live, now)
        self._schedule.refill(self._demand, now)
        floor = 0 if door_open else self._demand.floor
        self._blocks.advance(floor, awaited=self._demand.anyone_idle or not self._schedule.busy)

    def _tick(self, now: float) -> None:
        """The periodic work of sending: sets the rate, answers requests for digests, and samples paths."""
        live, controller, poller = self._members.live, self._controller, self._poller
        throughput, starting = controller.throughput, controller.starting
        poller.set_read_delay(len(live), self._schedule.runway(throughput), hurried=starting)
        tick = max(
            _STARTUP_TICK if starting else _TICK,
            _TICK_BYTES / self._rate / (4 if starting else 1),
            len(live) * _TICK_PER_MEMBER,
            poller.read_delay,
        )
        self._tick_at = now + tick
        self._members.rank()
        self._demand.stale = True
        self._destinations.refresh()
        controller.update([each.path for each in self._members.pacing], len(self._destinations.everyone), now)
        self._schedule.close_finished()
        self._explore(now)
        if len(self._outgoing) >= _CONTROL_BACKLOG:
            return
        self._compressor.rate = self._rate
        if zeros := self._zero_lister.poll(live, self._writer.sequence):
            self._worked_at = now
            self._announce(zeros)
        if self._voucher.asked:
            self._worked_at = now
        for digests in self._voucher.answers():
            self._announce(digests)
        working = now - self._worked_at < _IDLE_AFTER
        self._announcer.set_pace(now, working=working)
        timing = self._scout.stage is Stage.COMPARING  # a later poll would hide when the train ended
        if (
            working
            and not timing
            and (poll := poller.poll_sample(list(live), controller.worst, now - tick / 4, now))
        ):
            self._announce(poll)

    def _explore(self, now: float) -> None:
        live, scout, size = self._members.live, self._scout, self._layout.size
        left = math.inf if size is None else size - min(member.report.stored for member in live)
        orders = scout.advance(live, self._controller, self._pacer.total_bytes, left, now)
        for member in orders.challenge:
            self._answer(member.address)
        for member in [orders.probe] * PROBES if orders.probe else ():
            self._answer(member.address, PROBE_BYTES)
        if orders.compare:
            train = [self._announcer.probe(PROBE_BYTES)] * PROBES, self._poller.poll_one(orders.compare, now)
            self._outgoing.extend((message, (None,)) for messages in train for message in messages)
        by_unicast = scout.stage is Stage.SWITCHED
        if by_unicast != self._destinations.by_unicast:
            self._destinations.switch(by_unicast=by_unicast)
            self._start_afresh(by_unicast, now)

    def _start_afresh(self, by_unicast: bool, now: float) -> None:
        """The way to every member is new, so what was known of it is forgotten."""
        scout = self._scout
        if by_unicast:
            slow, fast = (f"{8e-6 * rate:.2g}" for rate in (scout.multicast_rate, scout.unicast_rate))
            rates = f"multicast arrives at {float(slow):g} Mbit/s, and unicast at about {float(fast):g}"
            self.outbox.notice("unicast", f"{rates}: sending each receiver a copy of its own")
        else:
            self.outbox.notice("multicast", "unicast no longer serves everyone faster: back to multicast")
        self._controller = self._new_controller(now)
        paths = [member.path for member in self._members.live]
        self._controller.begin(paths, self._pacer.total_bytes, now, scout.multicast_rate * (1 + by_unicast))
        for member in self._members.live:
            member.path = Path()

    def _watch(self, now: float) -> None:
        self._watch_at = now + PROGRESS_INTERVAL
        self._blocks.watch(now)
        self._members.watch(now)
        self._watchdog.check(self._members, now)
        self._destinations.refresh()
        if self._started and self._members.live:
            self._summarizer.report_progress(self._layout.size, now)

    def _close(self, failure: TransferError | None, now: float) -> None:
        if self._closed:
            return
        self._closed = True
        farewell = Close(str(failure.status), failure.reason) if failure else Close("done")
        destinations = self._destinations.including(self._members.by_party.values())
        if failure:
            for member in list(self._members.live):
                self._members.settle(member, failure.status, failure.reason)
        rosters = self._due_rosters(now)
        farewells = [(farewell, destinations)] * FAREWELLS
        # Receivers act on the first that they hear, and only a farewell has room for a failure's reason.
        self._outgoing = deque([*farewells, *rosters] if failure else [*rosters, *farewells])
        self._summarizer.report_summary(failure, self._settings.receivers, now)
