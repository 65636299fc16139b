"""With `trust`, the sink gets only what the key has signed, whatever a holder of the shared key does."""

import pytest

from ncbroadcast.events import Started
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire import capabilities, header
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.digest import digest_of
from ncbroadcast.wire.bodies import Kind
from ncbroadcast.wire.datagrams import Reader, Writer
from ncbroadcast.wire.messages import Digests, Roster, Zeros
from tests.support.keys import OTHER_KEY, SIGNING_KEY, TRUSTED_KEY
from tests.support.memory import MemorySource
from tests.support.virtual import Link, World
from tests.wire.support import data_of

KEY = bytes(32)
SMALL = {"packet_size": 100, "block_packets": 4}
CAPACITY = 400 - blocks.TRAILER_BYTES


def signed(source=20 * CAPACITY, link=None, signing_key=SIGNING_KEY, **receiver):
    world = World(keeps_log=True)
    host = world.add_receiver(link, key=KEY, trust=(bytes(reversed(TRUSTED_KEY)), TRUSTED_KEY), **receiver)
    return (
        world,
        world.add_sender(source, receivers=1, mbit=1, key=KEY, signing_key=signing_key, **SMALL),
        host,
    )


@pytest.mark.parametrize("chunk", [None, 300], ids=["file", "stream"])
@pytest.mark.parametrize("pipe", [False, True])
def test_a_signed_transfer_arrives_through_loss(pipe, chunk):
    content = bytes(range(256)) * 20 + bytes(3000) + b"end"
    world, sender, host = signed(MemorySource(content, chunk=chunk), Link(loss=0.4), pipe=pipe)
    plain = world.add_receiver(key=KEY, capabilities=capabilities.NONE)
    world.run(seconds=10)
    assert sender.summary.ok and host.disk.copies == plain.disk.copies == [content]


def test_digests_that_are_lost_are_asked_for():
    world, sender, host = signed()
    host.link.drop = lambda datagram: datagram[header.KIND] & ~header.SEALED == Kind.DIGESTS and world.now < 2
    world.run(seconds=4)
    assert sender.summary.ok


@pytest.mark.parametrize(
    ("signing_key", "reason"), [(None, "not signed"), (OTHER_KEY, "not in the receiver's")]
)
def test_what_no_trusted_key_signed_is_refused_openly(signing_key, reason):
    world, sender, host = signed(signing_key=signing_key)
    world.run()
    [peer] = sender.summary.receivers
    assert (peer.status, host.disk.blocks) == ("untrusted", {}) and reason in peer.reason


@pytest.mark.parametrize("forger", [None, OTHER_KEY])
@pytest.mark.parametrize("pipe", [False, True])
def test_a_holder_of_the_shared_key_cannot_put_in_blocks_or_zeros(pipe, forger):
    world, sender, host = signed(pipe=pipe)
    world.run(lambda: host.disk.blocks)
    evil, machine = b"e" * CAPACITY, sender.machine
    writer = Writer(machine.transfer, header.SENDER, KEY, forger)
    writer.sequence = machine._transmitter.sequence + 1000
    messages = [Zeros(Ranges([(18, 21)]))]
    for index in range(10, 18):
        block = bytes(blocks.build(evil, digest_of(index, evil), 100))
        messages += [Digests(index, digest_of(index, evil)), data_of(index, 4, 100, [(0, block)])]
    host.deliver([each for message in messages for each in writer.write(message)], sender.address, True)
    world.run()
    assert host.outcome.dropped["bad-signature"] == 9 and host.outcome.dropped["bad-digest"] == 8
    assert host.disk.copies == [sender.source.content]  # and the sink refuses any block twice


def test_a_forged_annex_is_not_used():
    source = MemorySource(bytes(range(200)) * 10)
    source.annex = b"genuine"
    world, sender, host = signed(source)
    world.run(lambda: sender.machine)
    sender.machine._blocks.annex = b"forgery"  # as if someone else's had come first
    world.run()
    assert host.outcome.status == "corrupt" and not host.disk.blocks


def test_an_old_signed_transfer_cannot_be_served_again():
    """The attacker has the shared key and the recording, so it can renumber and reseal all of it."""
    world, sender, _ = signed()
    world.run()
    victim = world.add_receiver(key=KEY, trust=(TRUSTED_KEY,))
    recorded = [each for _, burst in sender.log for each in burst]
    world.run_for(0.1)
    victim.deliver(recorded[:1], sender.address, True)
    world.run_for(0.1)
    [reception] = victim.machine._receptions.values()
    [offer], _ = Reader(KEY).read(recorded[:1])
    writer = Writer(offer.transfer, header.SENDER, KEY, OTHER_KEY)
    writer.sequence = 1 + len(recorded)
    victim.deliver(
        [*writer.write(Roster(((reception.contact.party, 0),))), *recorded[1:]], sender.address, True
    )
    world.run_for(30)
    assert not victim.disk.blocks and not victim.seen(Started)


def test_a_welcome_that_was_held_back_is_void_once_a_later_transfer_has_begun():
    world, old, host = signed()
    held = []
    host.link.drop = lambda each: each[header.KIND] & ~header.SEALED == Kind.ROSTER and not held.append(each)
    world.run(lambda: held)
    old.crash()
    world.run_for(0.01)
    host.link.drop = None
    new = world.add_sender(CAPACITY, receivers=1, key=KEY, signing_key=SIGNING_KEY, **SMALL)
    world.run(lambda: host.disk.copies)
    host.deliver(held, old.address, True)
    world.run_for(1)
    assert new.summary.ok and len(host.seen(Started)) == 1
