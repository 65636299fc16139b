"""The sender against hand-made datagrams."""

import math
import os

import pytest

from ncbroadcast import limits
from ncbroadcast.coding import Coding
from ncbroadcast.events import Notice, Progress, Started
from ncbroadcast.protocol.sender.machine import Sender
from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.wire import header
from ncbroadcast.wire.block.ids import BlockId, BlockSet
from ncbroadcast.wire.datagrams import Reader, Writer
from ncbroadcast.wire.messages import HELLO, Data, Digests, Join, Offer, Poll, Report, Roster
from tests.support.memory import MemorySource

HERE, ELSEWHERE = ("10.0.0.2", 1000), ("10.0.0.3", 1000)
WANTING = Report(seen=1, held=0, heard=1, wanted=BlockSet([(0, 1)]))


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
        datagrams = writer.write(Join("r", party, cookie), WANTING._replace(cookie=cookie))
        return any(address in each.destinations for each in exchange(sender, datagrams, address, now))

    assert not served(b"guessing", bytes(8), HERE, 0.1)
    assert not served(b"borrowed", offer.cookie, ELSEWHERE, 0.2)
    assert served(b"answered", offer.cookie, HERE, 0.3)


def test_a_receiver_past_the_limit_is_told_so():
    sender = waiting_sender()
    parties = [number.to_bytes(8) for number in range(limits.MAX_RECEIVERS + 1)]
    joins = [Writer(sender.transfer, party, None).write(Join("r", party))[0] for party in parties]
    sent = exchange(sender, joins, HERE)
    sent += [
        each for step in range(1, 4) for each in exchange(sender, [], HERE, step / 100)
    ]  # they are paced
    rosters = [each for each in messages(sent) if isinstance(each, Roster)]
    assert len({number for roster in rosters for _, number in roster.welcomed}) == limits.MAX_RECEIVERS
    assert [each for roster in rosters for each in roster.dismissed] == [(parties[-1], "crowded")]


def test_success_is_not_believed_before_it_is_possible():
    sender = waiting_sender()
    writer = Writer(sender.transfer, bytes(8), None)
    exchange(sender, writer.write(Join("r", bytes(8)), WANTING._replace(status="verified")), HERE)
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


class Joined:
    """One receiver's part, played by hand."""

    def __init__(self, sender, party=b"receiver", now=0.0):
        self.sender, self.party, self.writer = sender, party, Writer(sender.transfer, party, None)
        self.say(Join("r", party), WANTING, now=now)

    def say(self, *said, now=0.0):
        datagrams = [datagram for message in said for datagram in self.writer.write(message)]
        return messages(exchange(self.sender, datagrams, HERE, now))

    def dismissals(self, message, now=0.0):
        rosters = [each for each in self.say(message, now=now) if isinstance(each, Roster)]
        return [status for roster in rosters for party, status in roster.dismissed if party == self.party]


def events(sender, kind):
    return [event for event in iter(sender.poll_event, None) if isinstance(event, kind)]


def test_what_is_not_from_one_of_its_receivers_is_dropped():
    sender = waiting_sender(2)
    receiver = Joined(sender)
    other_transfer = Writer(b"another!", bytes(8), None).write(Join("r", bytes(8)))
    other_sender = Writer(sender.transfer, header.SENDER, None).write(Roster())
    receiver.writer.sequence = 1
    exchange(sender, [*other_transfer, *other_sender, *receiver.writer.write(WANTING)], HERE)
    receiver.say(WANTING._replace(seen=1000))
    assert sender.outbox.dropped == {"not-ours": 2, "repeated": 1, "impossible": 1}


def test_a_stranger_is_told_so():
    receiver = Joined(waiting_sender(2))
    receiver.party, receiver.writer = b"stranger", Writer(receiver.sender.transfer, b"stranger", None)
    assert receiver.dismissals(WANTING) == ["timeout"]


def test_an_outcome_is_acknowledged_as_often_as_it_is_told():
    receiver, refusal = Joined(waiting_sender(2)), WANTING._replace(status="exists")
    assert receiver.dismissals(refusal) == receiver.dismissals(refusal) == ["exists"]


def test_one_that_leaves_before_the_start_is_forgotten_and_its_party_stays_out():
    sender = waiting_sender(2)
    receiver = Joined(sender)
    receiver.say(WANTING._replace(status="interrupted"))
    Joined(sender, b"the next")
    assert not events(sender, Started) and receiver.dismissals(Join("r", b"receiver")) == ["timeout"]


def test_with_no_number_to_wait_for_others_have_a_second_of_eager_offers():
    sender = waiting_sender(None)
    Joined(sender, now=10.0)
    heard = [each for step in range(99) for each in messages(exchange(sender, [], HERE, 10 + step / 100))]
    assert sum(isinstance(each, Offer) for each in heard) > 20 and events(sender, Started)


def test_once_closed_it_answers_nothing():
    sender = waiting_sender()
    receiver = Joined(sender)
    sender.interrupt(0.0)
    receiver.say()
    assert receiver.say(HELLO, WANTING, now=5.0) == [] and sender.finished and sender.deadline() == math.inf


def test_a_receivers_state_is_shown():
    sender = waiting_sender()
    receiver = Joined(sender)
    receiver.say(WANTING._replace(wanted=BlockSet(), check=1), now=1.0)
    receiver.say(WANTING._replace(wanted=BlockSet()), now=2.0)
    assert [each.receivers[0].status for each in events(sender, Progress)] == ["checking", "storing"]


def test_an_answer_to_an_earlier_poll_plans_no_repair():
    sender = waiting_sender()
    receiver = Joined(sender)
    assert any(isinstance(each, Poll) and each.blocks for each in receiver.say(now=0.1))
    heard = receiver.say(WANTING._replace(poll=1, needs=((BlockId(0), 1),)), now=0.1)
    assert not any(isinstance(each, Data) for each in heard)


@pytest.mark.parametrize("first", [0, 2, 1000])
def test_digests_are_given_only_of_content(first):
    receiver = Joined(waiting_sender())
    heard = [each for now in (0.1, 0.2, 0.3) for each in receiver.say(WANTING._replace(check=first), now=now)]
    assert not any(isinstance(each, Digests) for each in heard) and not receiver.sender.poll_job()
