"""Fuzz targets for both state machines: a real transfer, with a liar and a wild clock in the middle.

Whatever they are told, neither may raise, spin, outlast its peer, or call a wrong copy verified.
"""

import random
from collections import Counter
from unittest.mock import patch

from ncbroadcast.coding import Coding
from ncbroadcast.errors import Status
from ncbroadcast.events import Received, Summary
from ncbroadcast.protocol.receiver.machine import Receiver
from ncbroadcast.protocol.sender.machine import Sender
from ncbroadcast.protocol.settings import ReceiverSettings, SenderSettings
from ncbroadcast.wire import header
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.blocks import TRAILER_BYTES, Layout
from ncbroadcast.wire.datagrams import Reader, Writer
from ncbroadcast.wire.messages import Report
from tests.fuzz.choices import Choices
from tests.fuzz.forgery import Forger
from tests.fuzz.memory import MemorySink, MemorySource

SENDER_ADDRESS, RECEIVER_ADDRESS, ELSEWHERE = ("192.0.2.1", 1), ("192.0.2.2", 2), ("192.0.2.3", 3)
_SCHEMES = [
    *map(Coding, ("auto", "idnc", "rlnc", "subgen", "classic", "hlnc", "uncoded")),
    Coding("subgen", g="2,1,U"),
]
_MOST_MOVES = 60
_QUIET_EXCHANGES = 16  # after the last move: enough for a transfer to end
_MOST_TURNS_AT_ONCE = 2000  # past this, a machine is spinning
_LONGEST_TIMEOUT = 100_000.0


def attack(victim, data):
    choices = Choices(data)
    # Blocks this small would never fill the usual window. The largest have one of three.
    with patch.object(blocks, "_WINDOW_BLOCKS", choices.among(256, 3)):
        Trial(choices, victim).play()


class Trial:
    def __init__(self, choices, victim):
        self.choices, self.now = choices, 1000.0
        self.events, self.sinks = [], []
        entropy = random.Random(0).randbytes
        block_packets = choices.among(4, 4, 1, 2, 9, 40)
        capacity = 64 * block_packets - TRAILER_BYTES
        content = entropy(min(3000, choices.among(2 * capacity + 9, 0, 1, capacity, 6 * capacity - 1)))
        self.source = MemorySource(content, stream=choices.below(3) == 2)
        self._earlier = choices.among(b"", content, content[: capacity + 1], content[::-1])
        self._ordered = choices.below(4) == 3
        scheme, receivers = choices.among(*_SCHEMES), choices.among(1, 2, None)
        sending = SenderSettings("sender", scheme, 64, block_packets, receivers, wait=3.0, timeout=10.0)
        self.sender = Sender(self.source, sending, entropy, self.now)
        listening = ReceiverSettings(
            "receiver",
            b"identity",
            1472,
            once=choices.below(2) == 1,
            max_size=choices.among(None, None, None, capacity),
            sender=choices.among(None, None, SENDER_ADDRESS),
        )
        self.receiver = Receiver(self._open_sink, listening, entropy, self.now)
        self.victim = getattr(self, victim)
        self.layout = Layout(64, block_packets, len(self.source.manifest), self.source.size)
        self.forger = Forger(choices, self.layout)
        self._in_flight = {self.sender: [], self.receiver: []}  # by destination
        self._newest = Counter()  # sequence numbers, by transfer and party
        self._claimed_verified = False

    def play(self):
        for _ in range(self.choices.below(8)):  # so that short inputs reach the later states too
            self.exchange()
        moves = (self.exchange, self.exchange, self._lose, self._tamper, self._forge, self._forge)
        moves += (self._reorder, self._jump, self._stall_disks, self._mishap)
        for _ in range(_MOST_MOVES):
            if self.choices:
                self.choices.among(*moves)()
        for turn in range(_QUIET_EXCHANGES):
            if not self.sender.finished:
                self.exchange()
                self.now += 0.005 * 1.4**turn  # ever larger steps, so that slow timers fire too
        self._fall_silent()
        self._judge()

    def exchange(self, *, jobs=True):
        """Delivers what is in flight, and moves the clock on to the next deadline."""
        for machine in self._in_flight:
            self._deliver(machine)
            self.settle(machine, jobs=jobs)
        due = min(machine.deadline() for machine in self._in_flight)
        self.now = max(self.now + 0.001, min(due, self.now + 0.3))

    def settle(self, machine, *, jobs=True, sending=True):
        """Drives a machine until it has nothing more to do at this instant."""
        for _ in range(_MOST_TURNS_AT_ONCE):
            machine.advance(self.now)
            self.events += iter(machine.poll_event, None)
            if sending and (transmit := machine.poll_transmit(self.now)):
                self._overhear(machine, transmit.datagrams)
            elif jobs and (job := machine.poll_job()):
                job.run()()
            elif machine.deadline() > self.now or not sending:
                return
        raise AssertionError(f"the {type(machine).__name__} spins")

    def inject(self, transfer, party, message, sequence=None, source=None):
        """Hands the victim a message, by default as the next from that party."""
        writer = Writer(transfer, party, None)
        writer.sequence = self._newest[transfer, party] if sequence is None else sequence - 1
        datagrams = writer.write(message)
        if party != header.SENDER:
            self._newest[transfer, party] = max(self._newest[transfer, party], min(writer.sequence, 1 << 40))
        self._claimed_verified |= isinstance(message, Report) and message.status == Status.VERIFIED
        self.victim.handle_datagrams(datagrams, source or self._peer_of(self.victim), self.now, self.now)

    def _open_sink(self):
        self.sinks.append(MemorySink(self._earlier, ordered=self._ordered))
        return self.sinks[-1]

    def _peer_of(self, machine):
        return RECEIVER_ADDRESS if machine is self.sender else SENDER_ADDRESS

    def _overhear(self, machine, datagrams):
        packets, errors = Reader(None).read(datagrams[-1:])
        assert not errors and max(map(len, datagrams)) <= 1200, "it sent what no peer would take"
        transfer, party, sequence, *_ = packets[0]
        self._newest[transfer, party] = max(self._newest[transfer, party], sequence)
        if party and party not in self.forger.parties:
            self.forger.parties.append(party)
        self._in_flight[self.receiver if machine is self.sender else self.sender] += datagrams

    def _deliver(self, machine):
        datagrams, self._in_flight[machine] = self._in_flight[machine], []
        by_unicast = machine is self.receiver and self.choices.below(8) == 7
        handle = machine.handle_unicast if by_unicast else machine.handle_datagrams
        handle(datagrams, self._peer_of(machine), self.now, self.now)

    def _lose(self):
        self.settle(self.sender)
        pattern = self.choices.below(256)
        for datagrams in self._in_flight.values():
            datagrams[:] = [each for at, each in enumerate(datagrams) if not pattern >> at % 8 & 1]
        self.settle(self.receiver)
        self._deliver(self.receiver)

    def _reorder(self):
        for datagrams in self._in_flight.values():
            datagrams[:] = datagrams[::-1] + datagrams[:3]

    def _tamper(self):
        """Changes one field of a message on its way to the victim."""
        peer = self.receiver if self.victim is self.sender else self.sender
        self._deliver(peer)
        self.settle(peer)
        if datagrams := self._in_flight[self.victim]:
            [packet], _ = Reader(None).read([datagrams.pop(self.choices.below(len(datagrams)))])
            self.inject(packet.transfer, packet.party, self.forger.alter(packet.message), packet.sequence)

    def _forge(self):
        choices, transfer = self.choices, self.sender.transfer
        if self.victim is self.sender:
            party, message = (
                self.forger.party(),
                self.forger.as_receiver(self._newest[transfer, header.SENDER]),
            )
        else:
            party, message = header.SENDER, self.forger.as_sender()
            transfer = choices.among(transfer, transfer, transfer, choices.take(1) * 8)
            self._newest[transfer, party] += transfer != self.sender.transfer
        sequence = choices.among(None, None, None, choices.number(most=(1 << 48) - 100))
        self.inject(transfer, party, message, sequence, choices.among(None, None, ELSEWHERE))
        if choices.below(2) == 0:
            self.settle(self.victim)

    def _jump(self):
        self.now += self.choices.among(0.05, 0.6, 1.1, 2.5, 5.0, 11.0, 70.0, _LONGEST_TIMEOUT)
        self.exchange()

    def _stall_disks(self):
        self.exchange(jobs=False)

    def _mishap(self):
        match self.choices.below(8):
            case 0:
                self.receiver.handle_overflow(self.choices.number())
            case 1:
                self.sender.request_start()
            case 2:
                self.choices.among(self.source, *self.sinks).broken = True
            case 3:
                self.choices.among(self.sender, self.receiver).interrupt(self.now)

    def _fall_silent(self):
        for _ in range(4):
            self.now += _LONGEST_TIMEOUT
            for machine in self._in_flight:
                self.settle(machine)

    def _judge(self):
        assert self.sender.finished, "the sender outlasts its receivers"
        assert all(sink.closed for sink in self.sinks), "the receiver outlasts its sender"
        copies = [sink.content for sink in self.sinks if sink.committed]
        assert all(copy == self.source.content for copy in copies), "a wrong copy was committed"
        assert sum(isinstance(event, Received) and event.ok for event in self.events) <= len(copies)
        [summary] = (event for event in self.events if isinstance(event, Summary))
        if summary.ok or any(peer.status == Status.VERIFIED for peer in summary.receivers):
            assert copies or self._claimed_verified, "the sender reports a copy that nobody claimed"
