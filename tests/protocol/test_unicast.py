"""Unicast takes over where it is much faster, and costs next to nothing where it is not."""

import pytest

from ncbroadcast.protocol.sender.route_probe import Stage
from ncbroadcast.wire import capabilities, header
from ncbroadcast.wire.bodies import Kind
from tests.support.medium import Medium
from tests.support.virtual import Link, World

SIZE = 6_000_000
RADIO = {"loss": 0.1, "retries": True}


def cell(receivers, multicast=3, unicast=60, size=SIZE):
    world = World(keeps_log=True)
    world.medium = Medium(multicast, unicast)
    hosts = world.add_receivers(receivers, **RADIO)
    return world, world.add_sender(size, receivers=receivers, mbit=1000), hosts


def probes(sender):
    offers = (each for _, batch in sender.log for each in batch if each[header.KIND] == Kind.OFFER)
    return sum(len(each) > 1000 for each in offers)


def test_it_switches_where_multicast_has_the_basic_rate():
    world, sender, _ = cell(3)
    world.run()
    assert sender.summary.ok and all(peer.unicast for peer in sender.summary.receivers)
    fastest_multicast = 8 * SIZE * 1.06 / 3e6 / (1 - RADIO["loss"])
    assert len(sender.notices("unicast")) == 1 and world.now < 0.35 * fastest_multicast


@pytest.mark.parametrize(("receivers", "unicast"), [(1, 6), (3, 6), (3, 18)])
def test_it_stays_where_the_copies_would_take_as_long(receivers, unicast):
    world, sender, _ = cell(receivers, 6, unicast)
    world.run()
    assert probes(sender) and not sender.notices("unicast")
    assert world.now < 1.25 * 8 * SIZE / 0.9 / 6e6


def test_a_wired_lan_is_not_probed():
    world = World(keeps_log=True)
    world.add_receivers(4, mbit=100)
    sender = world.add_sender(70_000_000, receivers=4, mbit=1000)
    world.run_for(1)
    assert sender.bytes_sent > 8e6 and not probes(sender)


def test_it_goes_back_when_unicast_slows():
    world, sender, _ = cell(3)
    world.run(lambda: sender.notices("unicast"))
    world.medium.unicast_mbit = 3
    world.run()
    assert sender.summary.ok and sender.notices("multicast") and world.now < 1.5 * 8 * SIZE / 3e6


@pytest.mark.parametrize(
    "able", [capabilities.NONE, capabilities.ALL], ids=["of the first release", "of this one"]
)
def test_a_late_joiner_is_served(able):
    world, sender, _ = cell(2)
    world.run(lambda: sender.notices("unicast"))
    late = world.add_receiver(Link(**RADIO), capabilities=able)
    world.run()
    assert late.disk.copies == [sender.source.content]
    assert bool(sender.notices("multicast")) == (not able)


def test_an_address_that_returns_no_cookie_gets_no_data():
    world, sender, (host,) = cell(1, size=3_000_000)
    unasked, deliver = [], host.deliver
    host.deliver = lambda batch, source, multicast: (
        deliver(batch, source, True) if multicast else unasked.extend(batch)
    )
    world.run()
    assert sender.summary.ok and 0 < sum(map(len, unasked)) < 1500


@pytest.mark.parametrize("receivers", [1, 3])
def test_a_slow_spell_on_a_wire_is_not_blamed_on_multicast(receivers):
    """A busy host, a TCP flow or a token bucket lets a train through faster, whichever way it is sent."""
    world, sender, _ = cell(receivers, unicast=None)
    world.run(lambda: sender.machine and sender.machine._route_probe.stage is Stage.DRAINING)
    world.medium.mbit = 100
    world.run()
    assert sender.summary.ok and probes(sender) and not sender.notices("unicast")


def test_it_does_not_probe_where_the_copies_would_pass_the_cap():
    world = World(keeps_log=True)
    world.medium = Medium(3, 60)
    world.add_receivers(3, **RADIO)
    sender = world.add_sender(3_000_000, receivers=3, mbit=1000, rate=6e6)
    world.run()
    assert sender.summary.ok and not probes(sender)
