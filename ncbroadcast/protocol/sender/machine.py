"""The state machine that sends files."""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import partial

from ncbroadcast.batch import Batch
from ncbroadcast.errors import SUCCESSES, Status, TransferError
from ncbroadcast.protocol.congestion import new_rate_control
from ncbroadcast.protocol.congestion.pacer import FRAMING_BYTES
from ncbroadcast.protocol.machine import Address, Machine, Transmit
from ncbroadcast.protocol.sender.announcer import Announcer
from ncbroadcast.protocol.sender.blocks.demand import Demand
from ncbroadcast.protocol.sender.blocks.digests import DigestSender
from ncbroadcast.protocol.sender.blocks.file_reader import FileBlockReader
from ncbroadcast.protocol.sender.blocks.schedule import Schedule
from ncbroadcast.protocol.sender.blocks.stream_reader import StreamBlockReader
from ncbroadcast.protocol.sender.blocks.zeros import ZeroLister
from ncbroadcast.protocol.sender.change_lists import ChangeLists
from ncbroadcast.protocol.sender.paced_transmitter import PacedTransmitter
from ncbroadcast.protocol.sender.repair.polling import Poller
from ncbroadcast.protocol.sender.roster import guests
from ncbroadcast.protocol.sender.roster.expected import Expected
from ncbroadcast.protocol.sender.roster.lagging import being_served, mark_lagging
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.sender.roster.members import Members
from ncbroadcast.protocol.sender.roster.watchdog import dismiss_stalled
from ncbroadcast.protocol.sender.route_probe import RouteProbe
from ncbroadcast.protocol.sender.start_gate import StartGate
from ncbroadcast.protocol.sender.summary import Summarizer
from ncbroadcast.protocol.session.destinations import Destinations
from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.protocol.storage_interface import Source
from ncbroadcast.protocol.timers import LAST_MESSAGE_COPIES, PROGRESS_INTERVAL
from ncbroadcast.protocol.transfer_mode import mode_of
from ncbroadcast.wire import header
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.capabilities import Capability
from ncbroadcast.wire.datagrams import Packet, Writer
from ncbroadcast.wire.messages import ID_BYTES, ChangesPart, Close, Hello, Join, Report

_IDLE_AFTER = 1.0  # with nothing to send for this long, only offers go out
_TICK, _STARTUP_TICK = 0.02, 0.008  # between rate samples
_TICK_BYTES, _STARTUP_TICK_BYTES = 24_000, 6_000  # but on a slow link, no more often than this much data
_TICK_PER_MEMBER = 50e-6  # a tick looks at every member


class SenderState(Enum):
    """
    WAITING -> SENDING   the start gate opens
    WAITING -> CLOSED    nobody joined in time, or the user interrupts
    SENDING -> CLOSED    every receiver has an outcome, the source fails, or the user interrupts
    """

    WAITING = auto()
    SENDING = auto()
    CLOSED = auto()


class Sender(Machine):
    """Runs one transfer, by passing reports and the time to its parts. It emits exactly one `Summary`.

    Control messages go before polls, and polls before data.
    """

    watches_backlog = True

    def __init__(
        self, source: Source, settings: SenderSettings, entropy: Callable[[int], bytes], now: float
    ) -> None:
        super().__init__(settings.key)
        self.transfer = entropy(ID_BYTES)
        self._state = SenderState.WAITING
        self._settings = settings
        layout = Layout(settings.packet_size, settings.block_packets, len(source.manifest), source.size)
        mode = self._mode = mode_of(layout)
        members = self._members = Members(mode, settings.timeout, Expected(settings.expect), self.outbox)
        self._gate = StartGate(settings, members, self.outbox, now)

        cap = settings.rate / 8 if settings.rate else math.inf
        out = self._transmitter = PacedTransmitter(
            Writer(self.transfer, header.SENDER, settings.key, settings.signing_key),
            Destinations(lambda: members.live, entropy(32)),
            cap,
            partial(
                new_rate_control,
                cap,
                fixed=settings.fixed_rate,
                leaves_behind=mode.can_catch_up,
                trace=settings.trace,
            ),
            now,
        )
        reader = StreamBlockReader if layout.size is None else FileBlockReader
        blocks = self._blocks = reader(source, layout, settings, self.outbox)
        self._digests = DigestSender(blocks, out, for_every_block=settings.sends_digests)
        self._zero_lister = ZeroLister(blocks.zeros, out)
        self._demand = Demand(mode)
        self._schedule = Schedule(blocks, self._demand, settings, self._digests.handle_opened, self.outbox)
        self._change_lists = ChangeLists(members.rosters, out)
        self._poller = Poller(out, now)
        self._announcer = Announcer(source, settings, members, blocks, out, now)
        self._route_probe = RouteProbe(out, self._announcer, self._poller, self.outbox, now)
        self._summarizer = Summarizer(
            self.transfer.hex(), settings, members, self._schedule, blocks, out, self.outbox
        )

        self._tick_at = self._check_at = self._worked_at = now
        self._held_by_pacer = False

    @property
    def finished(self) -> bool:
        return self._state is SenderState.CLOSED and not self._transmitter.has_control

    def change_lists(self) -> list[tuple[list[str], bytes | None]]:
        """Each different list of changes, or None if it did not arrive, with the receivers that made it."""
        return self._change_lists.grouped(list(self._members.present))

    def request_start(self) -> None:
        """Stops waiting for more receivers, as soon as there is one."""
        self._gate.request_start()

    def move_to(self, host: str) -> None:
        self._transmitter.move_to(host)

    def interrupt(self, now: float) -> None:
        if self._state is not SenderState.CLOSED:
            self._close(TransferError(Status.INTERRUPTED, "the sender was interrupted"), now)

    def deadline(self) -> float:
        out = self._transmitter
        if self._state is SenderState.CLOSED:
            return math.inf
        if self._held_by_pacer:
            return min(out.control_at, self._check_at)
        may_send = out.has_window and not self._route_probe.holds_data
        return min(
            max(out.pacer.ready_at, self._schedule.ready_at()) if may_send else math.inf,
            self._tick_at if self._state is SenderState.SENDING else self._gate.deadline,
            self._check_at,
            self._announcer.deadline,
            self._poller.deadline,
            self._change_lists.deadline,
            self._route_probe.deadline,
        )

    def advance(self, now: float) -> None:
        if self._state is not SenderState.CLOSED and now >= self._check_at:
            self._check_timeouts(now)
        if self._state is not SenderState.CLOSED:
            self._change_lists.advance(now)
        if self._state is SenderState.WAITING:
            self._wait(now)
        if self._state is SenderState.SENDING:
            self._send(now)
        out = self._transmitter
        if self._state is not SenderState.CLOSED and not out.is_backed_up and now >= out.control_at:
            self._announcer.send_rosters(now)
            self._announcer.send_offer_if_due(now)

    def poll_transmit(self, now: float) -> Transmit | None:
        out = self._transmitter
        self._held_by_pacer = now < out.control_at and self._state is not SenderState.CLOSED
        if self._held_by_pacer:
            return None
        if out.has_control:
            return out.send_control(now)
        if self._state is not SenderState.SENDING:
            return None
        polls = self._poller.poll_blocks(self._schedule.open.values(), self._schedule.keeps_link_busy, now)
        if transmit := out.send(polls, now, data=False) if polls else self._send_data(now):
            self._worked_at = now
        return transmit

    def handle_sent(self, backlog: int, now: float) -> None:
        self._transmitter.pacer.confirm(backlog, now)

    def _send_data(self, now: float) -> Transmit | None:
        out = self._transmitter
        if not self._route_probe.holds_data:
            if not (burst := out.burst_bytes(now)):
                return None
            packets = burst // (self._mode.layout.packet_size + FRAMING_BYTES + header.SIZE)
            if data := self._schedule.take(max(1, packets), now):
                return out.send([data], now, data=True)
        out.pacer.handle_idle()
        return None

    def _handle_packets(
        self, packets: list[Packet], datagrams: Batch, source: Address, arrived: float, now: float
    ) -> None:
        if self._state is SenderState.CLOSED:
            return
        mean_size = datagrams.nbytes // len(packets)
        for transfer, party, sequence, message, *_ in packets:
            member = self._members.by_party.get(party)
            if isinstance(message, Hello) and not self._transmitter.is_backed_up:
                self._announcer.answer(source)
            elif transfer != self.transfer or not isinstance(message, Join | Report | ChangesPart):
                self.outbox.drop("not-ours")
            elif member and sequence <= member.sequence:
                self.outbox.drop("repeated")
            elif isinstance(message, Join):
                if member := self._members.handle_join(party, message, source, now):
                    member.handle_datagram(sequence)
                    self._transmitter.destinations.locate(member, source, message.cookie)
            elif member and isinstance(message, ChangesPart):
                self._change_lists.handle_part(member, message, now)
            elif member and isinstance(message, Report):
                member.handle_datagram(sequence)
                echo = message.echo[0] if message.echo else None
                self._transmitter.destinations.locate(member, source, message.cookie, echo)
                self._poller.count_feedback(mean_size + FRAMING_BYTES)
                self._handle_report(member, message, arrived, now)
            else:
                self._members.handle_stranger(party)

    def _handle_report(self, member: Member, report: Report, arrived: float, now: float) -> None:
        out = self._transmitter
        premature = report.status in SUCCESSES and not self._blocks.checked
        if premature or report.seen > out.sequence:
            self.outbox.drop("impossible")
            return
        if self._members.admit(member, report, out.sequence, now):
            self._handle_admitted(member, now)
        self._poller.handle_report(member, report, now)
        self._members.handle_report(member, report, now)
        self._demand.invalidate()
        # An answer went by unicast, so its round trip says nothing about the route that the data takes.
        by_other_route = self._state is SenderState.SENDING and out.is_answer(report.seen)
        departure = None if by_other_route else out.pacer.departure_of(report.seen)
        if member.path.handle_report(report._replace(seen=out.sent_to_all(report.seen)), departure, arrived):
            out.rate_control.handle_sample(member.path)
        self._route_probe.handle_report(member, report, arrived)
        if report.status and not member.status:
            if report.changes:
                self._change_lists.handle_outcome(member, report.changes, report.short_changes)
            self._members.settle(member, report.status, report.reason)
        else:
            self._digests.handle_report(report)

    def _handle_admitted(self, member: Member, now: float) -> None:
        self._demand.invalidate(at_once=True)
        if member.unicast:
            self._transmitter.destinations.refresh()
        self._worked_at = now
        self._tick_at = min(self._tick_at, now)
        if not self._blocks.has_start:
            self._members.settle(member, Status.LATE, "it joined after the start of the stream had passed")
        elif (option := self._settings.mirror_option) and not member.can(Capability.MIRRORING):
            reason = f"its version, {member.version}, cannot do {option}: upgrade it"
            self._members.settle(member, Status.REFUSED, reason)
        if self._state is SenderState.WAITING:
            self._announcer.handle_early_join(now)

    def _wait(self, now: float) -> None:
        if self._gate.is_open(now):
            self._state = SenderState.SENDING
            self._worked_at = self._tick_at = now
            self._members.handle_start()
            self._announcer.handle_start()
            paths = [member.path for member in self._members.live]
            self._transmitter.rate_control.begin(paths, self._transmitter.total_bytes, now)
            self._summarizer.report_start(now)
        elif self._gate.failure:
            self._close(self._gate.failure, now)

    def _send(self, now: float) -> None:
        self._members.dismiss_guests_if_alone(now)
        live, more_may_join = self._members.live, now < self._gate.joins_awaited_until
        self._summarizer.note_activity(now)
        if self._blocks.failure or not (live or more_may_join or self._change_lists.busy):
            self._close(self._blocks.failure, now)
        elif live:
            self._serve(now)
            floor = 0 if more_may_join else self._demand.floor
            self._blocks.advance(self._demand, floor, now, link_idle=not self._schedule.has_data)
        else:
            self._poller.conclude_if_answered(now)
            self._route_probe.reset(now)
            self._tick_at = self._gate.joins_awaited_until if more_may_join else math.inf

    def _serve(self, now: float) -> None:
        if now >= self._tick_at:
            self._tick(now)
        elif now >= self._route_probe.deadline:
            self._route_probe.advance(self._members.live, self._mode.layout.size, now)
        if self._poller.conclude_if_answered(now):
            self._schedule.close_finished()
            self._demand.invalidate()
        self._demand.refresh(self._members.live, now)
        self._schedule.refill(now)
        self._summarizer.sampler.sample_if_due(self._poller.read_delay, now)

    def _tick(self, now: float) -> None:
        """The periodic work of sending: sets the rate, answers requests for digests, and samples paths."""
        live, out, control = self._members.live, self._transmitter, self._transmitter.rate_control
        work_left = self._schedule.seconds_of_work(control.throughput)
        self._poller.set_read_delay(len(live), work_left, starting=control.starting)
        least, size = (_STARTUP_TICK, _STARTUP_TICK_BYTES) if control.starting else (_TICK, _TICK_BYTES)
        interval = max(least, size / out.rate, len(live) * _TICK_PER_MEMBER, self._poller.read_delay)
        self._tick_at = now + interval
        mark_lagging(live, self._mode)
        self._demand.invalidate()
        out.destinations.refresh()
        paths = [member.path for member in guests.required_or_all(being_served(live))]
        control.update(paths, len(out.destinations.everyone), now)
        self._schedule.close_finished()
        self._route_probe.advance(live, self._mode.layout.size, now)
        if out.is_backed_up:
            return
        self._blocks.compressor.set_link_rate(out.rate)
        listed, answered = self._zero_lister.list_wanted(live), self._digests.answer_requests()
        if listed or answered:
            self._worked_at = now
        working = now - self._worked_at < _IDLE_AFTER
        self._announcer.set_pace(now, working=working)
        if working and not self._route_probe.holds_polls:
            self._poller.sample_paths(list(live), control.worst, now - interval / 4, now)

    def _check_timeouts(self, now: float) -> None:
        self._check_at = now + PROGRESS_INTERVAL
        self._blocks.check_stalled(now)
        self._members.check_silence(now)
        sending = self._state is SenderState.SENDING
        dismiss_stalled(self._members, self._schedule, self._blocks, now, sending=sending)
        self._transmitter.destinations.refresh()
        if sending and self._members.live:
            self._summarizer.report_progress(now)

    def _close(self, failure: TransferError | None, now: float) -> None:
        self._state = SenderState.CLOSED
        out = self._transmitter
        targets = out.destinations.including(self._members.by_party.values())
        out.discard_control()
        # Receivers act on the first word that they hear, and only a Close has room for a failure's reason.
        if failure:
            self._members.settle_all(failure.status, failure.reason)
        else:
            self._announcer.send_rosters(now)
        for _ in range(LAST_MESSAGE_COPIES):
            out.enqueue(Close(str(failure.status), failure.reason) if failure else Close("done"), targets)
        if failure:
            self._announcer.send_rosters(now)
        self._summarizer.report_summary(failure, now)
