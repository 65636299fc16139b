"""The sender against hand-made datagrams."""

import os

from ncbroadcast import limits
from ncbroadcast.coding import Coding
from ncbroadcast.events import Notice
from ncbroadcast.protocol.sender.machine import Sender
from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire import header
from ncbroadcast.wire.datagrams import Reader, Writer
from ncbroadcast.wire.messages import HELLO, Join, Offer, Report, Roster
from tests.support.memory import MemorySource

HERE, ELSEWHERE = ("10.0.0.2", 1000), ("10.0.0.3", 1000)
WANTING = Report(seen=1, held=0, heard=1, wanted=Ranges([(0, 1)]))


def waiting_sender(receivers=1):
    settings = SenderSettings("s" * 64, Coding(), 100, 10, receivers)
    sender = Sender(MemorySource(bytes(500), title="t" * 64), settings, os.urandom, 0)
    exchange(sender, [], HERE)
    return sender


def exchange(sender, datagrams, source, now=0.0):
    sender.handle_datagrams(datagrams, source, now, now)
    sender.advance(now)
    return list(iter(lambda: sender.poll_transmit(now), None))


def messages(transmits):
    return [packet.message for each in transmits for packet in Reader(None).read(each.datagrams)[0]]


def test_unicast_starts_only_at_an_address_that_answered_its_challenge():
    sender = waiting_sender()
    hello = Writer(header.NO_TRANSFER, bytes(8), None).write(HELLO)
    (answer,) = exchange(sender, hello, HERE)
    assert answer.destinations == (HERE,) and len(answer.datagrams[0]) < len(hello[0])
    (offer,) = messages([answer])
    assert isinstance(offer, Offer)

    def served(party, cookie, address, now):
        writer = Writer(sender.transfer, party, None)
        datagrams = writer.write(Join("r", party, cookie)) + writer.write(WANTING._replace(cookie=cookie))
        return any(address in each.destinations for each in exchange(sender, datagrams, address, now))

    assert not served(b"guessing", bytes(8), HERE, 0.1)
    assert not served(b"borrowed", offer.cookie, ELSEWHERE, 0.2)
    assert served(b"answered", offer.cookie, HERE, 0.3)


def test_a_receiver_past_the_limit_is_told_so():
    sender = waiting_sender()
    parties = [number.to_bytes(8) for number in range(limits.MAX_RECEIVERS + 1)]
    joins = [Writer(sender.transfer, party, None).write(Join("r", party))[0] for party in parties]
    rosters = [each for each in messages(exchange(sender, joins, HERE)) if isinstance(each, Roster)]
    assert len({number for roster in rosters for _, number in roster.welcomed}) == limits.MAX_RECEIVERS
    assert [each for roster in rosters for each in roster.dismissed] == [(parties[-1], "crowded")]


def test_success_is_not_believed_before_it_is_possible():
    sender = waiting_sender()
    writer = Writer(sender.transfer, bytes(8), None)
    exchange(
        sender, writer.write(Join("r", bytes(8))) + writer.write(WANTING._replace(status="verified")), HERE
    )
    assert not sender.finished and sender.outbox.dropped == {"impossible": 1}


def test_a_damaged_packet_is_not_blamed_on_a_peers_version_or_key():
    def notices():
        return [event.kind for event in iter(sender.poll_event, None) if isinstance(event, Notice)]

    sender = waiting_sender()
    (join,) = Writer(sender.transfer, bytes(8), None).write(Join("r", bytes(8)))
    damaged = [join[:2] + b"\x09" + join[3:], join[:3] + bytes([join[3] | header.SEALED]) + join[4:]]
    exchange(sender, [join], HERE)
    exchange(sender, damaged, HERE, 0.5)
    assert notices() == [] and sender.outbox.dropped == {"version": 1, "sealed": 1}
    exchange(sender, damaged * 2, HERE, 3.0)  # as if it had been started again with other settings
    assert notices() == ["version", "sealed"]
