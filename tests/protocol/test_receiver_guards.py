"""The receiver against hand-made datagrams."""

import math
import os

import pytest

from ncbroadcast import limits
from ncbroadcast.events import Notice, Progress, Received, Started
from ncbroadcast.protocol.receiver.machine import Receiver
from ncbroadcast.protocol.settings import ReceiverSettings
from ncbroadcast.protocol.timers import RateMeter, StallTimer
from ncbroadcast.wire import header, index_set
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.ids import BlockId
from ncbroadcast.wire.datagrams import Reader, Writer
from ncbroadcast.wire.messages import HELLO, Close, Join, Offer, Poll, Report, Roster
from tests.support.memory import Disk
from tests.wire.support import data_of

SENDER, ELSEWHERE = ("10.0.0.1", 1), ("10.0.0.9", 1)
LAYOUT = Layout(64, 2, 8, 184)  # a manifest, and two blocks of 92 bytes
OFFER = Offer(*LAYOUT[:3], b"original", "sender", "file", 30.0, LAYOUT.size)


def block(index, length=None):
    length = LAYOUT.span(index)[1] if length is None else length
    data = bytearray(LAYOUT.packets_for(length) * 64)
    blocks.finish(data, index, length)
    return data_of(index, len(data) // 64, 64, [(0, bytes(data))])


def end_of(*parts):
    fingerprint = bytes(32)
    for part in parts:
        fingerprint = blocks.fold(fingerprint, part.parts[0].payloads[-1][-32:])
    return len(parts), fingerprint


WHOLE = [block(index) for index in range(3)]


class Stage:
    """A receiver, and the part of its senders."""

    def __init__(self, largest_datagram=1472, **settings):
        self.disk, self.now, self.events, self.said = Disk({}), 0.0, [], []
        settings = ReceiverSettings("r", b"identity", largest_datagram, **settings)
        self.receiver = Receiver(self.disk.open_sink, settings, os.urandom, 0.0)
        self._writers = {}

    def hear(self, *messages, transfer=b"transfer", source=SENDER, jobs=True, party=header.SENDER):
        writer = self._writers.setdefault((transfer, party), Writer(transfer, party, None))
        for message in messages:
            self.receiver.handle_datagrams(writer.write(message), source, self.now, self.now)
            self.settle(jobs=jobs)

    def settle(self, *, jobs=True):
        for _ in range(1000):
            self.receiver.advance(self.now)
            self.events += iter(self.receiver.poll_event, None)
            if transmit := self.receiver.poll_transmit(self.now):
                self.said += Reader(None).read(transmit.datagrams)[0]
            elif jobs and (job := self.receiver.poll_job()):
                job.run()()
            else:
                return
        raise AssertionError("it spins")

    def wait(self, seconds, **options):
        for _ in range(round(seconds * 10)):
            self.now += 0.1
            self.settle(**options)

    def welcome(self, transfer=b"transfer"):
        party = next(each.party for each in reversed(self.said) if each.transfer == transfer)
        self.hear(Roster(((party, 0),)), transfer=transfer)

    def begin(self, offer=OFFER, transfer=b"transfer"):
        self.hear(offer, transfer=transfer)
        self.welcome(transfer)
        return self

    def messages(self, kind):
        return [packet.message for packet in self.said if isinstance(packet.message, kind)]

    def seen(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    @property
    def statuses(self):
        return [event.status for event in self.seen(Received)]

    @property
    def notices(self):
        return [event.kind for event in self.seen(Notice)]


def test_an_end_that_came_with_the_first_offer_is_enough():
    stage = Stage().begin(OFFER._replace(end=end_of(*WHOLE)))
    stage.hear(*WHOLE)
    assert stage.statuses == ["verified"]


def test_the_end_is_acted_on_when_it_comes_last_and_only_once():
    stage = Stage().begin()
    stage.hear(*WHOLE, *[OFFER._replace(end=end_of(*WHOLE))] * 2)
    assert stage.statuses == ["verified"] and len(stage.disk.copies) == 1


@pytest.mark.parametrize(
    ("settings", "offer", "status"),
    [
        ({"max_size": 183}, OFFER, "too-large"),
        ({}, OFFER._replace(size=1 << 40), "too-large"),
        ({"largest_datagram": 80}, OFFER, "mtu"),
    ],
)
def test_what_cannot_be_taken_is_refused_before_any_data(settings, offer, status):
    assert Stage(**settings).begin(offer).statuses == [status]


def test_a_stream_stops_at_the_size_limit():
    stage = Stage(max_size=100).begin(OFFER._replace(size=None))
    stage.hear(*WHOLE)
    assert stage.statuses == ["too-large"] and stage.seen(Received)[0].bytes == 92


@pytest.mark.parametrize(
    "packets",
    [
        [data_of(1, 2, 128, [(0, bytes(128))])],
        [data_of(1, 3, 64, [(0, bytes(64))])],
    ],
    ids=["another size", "another number"],
)
def test_misshapen_packets_are_dropped(packets):
    stage = Stage().begin()
    stage.hear(*packets)
    assert stage.receiver.outbox.dropped == {"misshapen": 1}


def test_a_streams_block_keeps_the_length_that_it_began_with():
    stage = Stage().begin(OFFER._replace(size=None))
    stage.hear(data_of(1, 2, 64, [(0, bytes(64))]), data_of(1, 1, 64, [(0, bytes(64))]))
    assert stage.receiver.outbox.dropped == {"misshapen": 1}


def test_a_block_of_the_wrong_length_is_not_stored_and_a_run_of_them_ends_the_transfer():
    stage = Stage().begin()
    stage.hear(block(0), block(1, 91))
    assert not stage.disk.blocks and stage.receiver.outbox.dropped == {"bad-digest": 1}
    stage.hear(*[block(1, 91)] * 16)
    assert stage.statuses == ["corrupt"]


def test_only_the_named_sender_is_heard():
    stage = Stage(sender=SENDER)
    stage.hear(OFFER, source=ELSEWHERE)
    assert not stage.messages(Join)


def test_one_that_multicast_reaches_does_not_ask_for_unicast():
    stage = Stage(sender=SENDER)
    stage.hear(OFFER._replace(cookie=b"a cookie"))
    assert [join.cookie for join in stage.messages(Join)] == [None]


def test_another_receivers_datagrams_are_not_the_senders():
    stage = Stage().begin()
    stage.hear(HELLO, party=b"receiver")
    assert stage.receiver.outbox.dropped == {"not-ours": 1}


def test_a_forged_offer_draws_few_joins():
    stage = Stage()
    stage.hear(OFFER)
    stage.wait(9)
    assert len(stage.messages(Join)) == 3


def test_few_offers_are_answered_at_once():
    stage = Stage()
    for number in range(2 * limits.MAX_JOINING):
        stage.hear(OFFER, transfer=number.to_bytes(8))
    stage.welcome(bytes(8))
    assert not stage.seen(Started)


def test_with_no_room_it_says_so_and_does_not_join():
    stage = Stage()
    for number in range(limits.MAX_TRANSFERS):
        stage.begin(OFFER._replace(origin=number.to_bytes(8)), number.to_bytes(8))
    stage.hear(OFFER, OFFER)
    assert len(stage.messages(Join)) == limits.MAX_TRANSFERS and stage.notices == ["busy"]


def test_a_restarted_senders_transfer_takes_the_place_of_its_last():
    stage = Stage(once=True).begin()
    stage.wait(2)
    stage.begin(transfer=b"the next")
    assert len(stage.seen(Started)) == 2 and stage.notices == ["restarted"] and not stage.statuses


def test_after_its_one_transfer_it_drops_a_join_under_way():
    stage = Stage(once=True)
    stage.hear(OFFER._replace(origin=b"another!"), transfer=b"the next")
    stage.begin().hear(Close("interrupted"))
    assert stage.receiver.finished


def test_a_crowded_sender_is_explained():
    stage = Stage()
    stage.hear(OFFER)
    stage.hear(Roster(dismissed=((stage.said[0].party, "crowded"),)), OFFER)
    assert stage.notices == ["crowded"] and len(stage.messages(Join)) == 1


def test_the_sender_hears_of_an_interrupt():
    stage = Stage().begin()
    stage.receiver.interrupt(0.0)
    stage.settle()
    assert stage.messages(Report)[-1].status == "interrupted"


def test_a_whole_copy_is_committed_whatever_the_sender_says_meanwhile():
    stage = Stage().begin()
    stage.hear(*WHOLE)
    stage.hear(OFFER._replace(end=end_of(*WHOLE)), Close("interrupted"), jobs=False)
    stage.settle()
    assert stage.statuses == ["verified"]


def test_needs_are_shared_out_among_reports_that_fit():
    offer = OFFER._replace(block_packets=1024, size=40 * 65_500)
    stage, rows = Stage().begin(offer), range(1, 21)
    stage.hear(
        *(data_of(index, 1024, 64, [(0, bytes(64))]) for index in rows),
        Poll(index_set.ALL, tuple(map(BlockId, rows))),
    )
    assert [block.position for report in stage.messages(Report) for block, _ in report.needs] == list(rows)


def test_a_transfer_that_gets_data_shows_progress_and_no_hint():
    stage = Stage().begin(OFFER._replace(block_packets=100, size=6364))
    for packet in range(40):
        stage.hear(data_of(1, 100, 64, [(packet, bytes(64))]), Poll(index_set.ALL, (BlockId(1),)))
        stage.wait(0.3)
    assert stage.seen(Progress) and not stage.notices


def test_a_stall_is_timed_from_the_last_progress():
    stall = StallTimer()
    assert [stall.seconds(*reading) for reading in [(0, 5), (0, 7), (1, 8), (1, 9)]] == [0, 2, 0, 1]


def test_speed_is_measured_from_the_first_bytes():
    speedometer = RateMeter()
    assert math.isclose([speedometer.read(*reading) for reading in [(0, 0), (10, 2), (30, 3)]][-1], 20)


def test_it_says_that_it_is_busy_each_time_and_not_for_each_offer():
    stage = Stage()
    for number in range(limits.MAX_TRANSFERS):
        stage.begin(OFFER._replace(origin=number.to_bytes(8)), number.to_bytes(8))
        if not number:  # an offer that is declined for another reason
            stage.begin(transfer=b"finished").hear(Close("done"), OFFER, transfer=b"finished")
    for transfer in (b"monday..", b"tuesday."):
        for _ in range(20):
            stage.hear(OFFER, transfer=transfer)
            stage.wait(0.3)
        stage.wait(6)
    assert stage.notices.count("busy") == 2


def test_a_daemon_explains_a_later_senders_wrong_key_too():
    stage = Stage()
    for transfer in (b"monday..", b"tuesday."):
        writer = Writer(transfer, header.SENDER, bytes(32))
        for _ in range(20):
            stage.receiver.handle_datagrams(writer.write(OFFER), SENDER, stage.now, stage.now)
            stage.wait(0.3)
        stage.wait(6)
    assert stage.notices.count("sealed") == 2
