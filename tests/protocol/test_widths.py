"""Receivers that cannot take the sender's packets get the same blocks in smaller ones."""

import pytest

from ncbroadcast.coding import Coding
from ncbroadcast.wire import capabilities
from tests.support.memory import MemorySource
from tests.support.virtual import Link, World

JUMBO = {"packet_size": 8896, "block_packets": 16}
SIZE = 1_500_000


def narrow(world, mtu, **settings):
    return world.add_receiver(Link(mtu=mtu, loss=0.1), largest_datagram=mtu - 48, **settings)


@pytest.mark.parametrize("mtu", [1280, 1400, 1500])
@pytest.mark.parametrize("key", [None, bytes(32)], ids=["plain", "sealed"])
def test_all_are_served_at_once_in_what_they_have_in_common(mtu, key):
    world = World()
    hosts = world.add_receiver(key=key), narrow(world, mtu, key=key)
    sender = world.add_sender(SIZE, receivers=2, key=key, **JUMBO)
    world.run()
    assert all(host.disk.copies == [sender.source.content] for host in hosts)
    assert sender.bytes_sent < 1.35 * SIZE


def test_a_late_joiner_gets_a_pass_of_its_own_and_slows_nobody():
    world = World()
    early, late = world.add_receiver(), narrow(world, 1500, start=0.5)
    sender = world.add_sender(SIZE, receivers=1, mbit=10, **JUMBO)
    world.run()
    assert sender.summary.ok and late.disk.copies == [sender.source.content]
    assert early.finished_at < 1.25 * 8 * SIZE / 10e6


@pytest.mark.parametrize("chunk", [None, 50_000], ids=["file", "stream"])
def test_the_first_release_beside_a_narrow_receiver(chunk):
    world = World()
    hosts = world.add_receiver(capabilities=capabilities.NONE), narrow(world, 1500)
    sender = world.add_sender(MemorySource(world.random.randbytes(SIZE), chunk=chunk), receivers=2, **JUMBO)
    world.run()
    assert all(host.disk.copies == [sender.source.content] for host in hosts)


@pytest.mark.parametrize("mtu", [1280, 1500])
def test_a_switch_that_drops_large_packets_is_found_out(mtu):
    world = World()
    hosts = world.add_receiver(), world.add_receiver(Link(mtu=mtu))
    sender = world.add_sender(SIZE, receivers=2, **JUMBO)
    world.run(seconds=20)
    assert all(host.disk.copies == [sender.source.content] for host in hosts)


def test_a_scheme_for_short_blocks_still_serves_a_narrow_receiver():
    world = World()
    host = narrow(world, 1500)
    sender = world.add_sender(SIZE, receivers=1, scheme=Coding("hlnc"), packet_size=8896, block_packets=128)
    world.run()
    assert host.disk.copies == [sender.source.content]
