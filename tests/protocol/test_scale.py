"""Work for each report does not grow with the transfer or the fleet. Calls are counted, not timed."""

import os
import sys

from ncbroadcast.coding import Coding
from ncbroadcast.protocol.machine import Outbox
from ncbroadcast.protocol.receiver.assembly import Assembly
from ncbroadcast.protocol.sender.machine import Sender
from ncbroadcast.protocol.settings import ReceiverSettings, SenderSettings
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block.ids import BlockSet
from ncbroadcast.wire.datagrams import Writer
from ncbroadcast.wire.messages import Join, Offer, Report
from tests.support.memory import Disk, MemorySink, MemorySource


def calls_made_by(action):
    events = []
    sys.setprofile(lambda *_: events.append(None))
    try:
        action()
    finally:
        sys.setprofile(None)
    return len(events)


def test_a_report_on_a_scattered_resend():
    def cost(blocks):
        offer = Offer(100, 2, 8, bytes(8), "", "", 90, blocks * 164)
        assembly = Assembly(offer, MemorySink(Disk({})), ReceiverSettings("r", b"", 1472), Outbox())
        assembly.store._begin(Ranges((164 * index, 164 * (index + 1)) for index in range(0, blocks, 2)))
        assert list(assembly.wanted())[:2] == [(0, 1), (2, 3)]
        return calls_made_by(assembly.wanted)

    assert cost(20_000) == cost(200)


def test_a_crowd_of_namesakes_that_joins_and_reports_one_at_a_time():
    def cost_for_each(count):
        settings = SenderSettings("s", Coding(), 100, 2, count)
        sender = Sender(MemorySource(bytes(100_000)), settings, os.urandom, 0)
        writers = [Writer(sender.transfer, number.to_bytes(8), None) for number in range(count)]
        report = Report(0, 0, 0, BlockSet([(1, 600)]), floor=1)

        def run():
            for turn in range(3 * count):
                writer, now = writers[turn % count], turn * 1e-4
                join = [Join("pc", os.urandom(8))] if turn < count else []
                sender.handle_datagrams(writer.write(*join, report), ("10.0.0.2", turn % count), now, now)
                sender.advance(now)

        return calls_made_by(run) / count

    assert cost_for_each(1024) < 1.3 * cost_for_each(128)
