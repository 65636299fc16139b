"""The rate finds the link. Time is virtual, so these figures are the same on any machine."""

from statistics import median

import pytest

from ncbroadcast.wire.block import blocks
from tests.protocol.paths import RandomPath, measure
from tests.support.medium import Medium
from tests.support.memory import MemorySource
from tests.support.virtual import Link, World

SIZE = 10_000_000


def run(mbit, *, size=SIZE, rate=None, change=None, **link):
    """The time and the airtime of a transfer over a link of `mbit`."""
    world = World()
    receivers = world.add_receivers(2, **link)
    sender = world.add_sender(size, receivers=2, mbit=mbit, rate=rate)
    if change:
        world.at(1, lambda: [setattr(host.link, *change) for host in receivers])
    world.run()
    assert sender.summary.ok
    return world.now, sender.bytes_sent / size


@pytest.mark.parametrize(
    ("mbit", "link"), [(2, {}), (20, {}), (20, {"burst": 8}), (20, {"feedback_loss": 0.2})]
)
def test_random_loss_does_not_slow_it(mbit, link):
    size = max(mbit * 500_000, 3_000_000)  # on the slowest link, finding the rate takes seconds
    seconds, airtime = run(mbit, size=size, loss=0.2, **link)
    assert airtime < 1.5
    assert seconds < 1.15 * 8 * size * airtime / (mbit * 1e6)


def test_loss_that_sets_in_later_does_not_slow_it_for_long():
    seconds, airtime = run(20, change=("loss", 0.3))
    assert seconds < 1.1 * 8 * SIZE * airtime / 20e6


@pytest.mark.parametrize("queue_bytes", [32_000, 60_000, 1_000_000])
def test_it_backs_off_for_a_bottleneck_that_it_cannot_feel(queue_bytes):
    world = World()
    world.add_receivers(2, mbit=20, queue_bytes=queue_bytes)
    sender = world.add_sender(SIZE, receivers=2, mbit=1000)
    world.run()
    assert 8 * SIZE / world.now > 0.78 * 20e6
    assert sender.bytes_sent < 1.2 * SIZE


def test_a_switch_that_cannot_hold_a_whole_burst_is_sent_finer_ones():
    world = World()
    world.medium = Medium(250, queue_bytes=30_000)
    world.add_receiver(Link(delay=0.001))
    sender = world.add_sender(3 * SIZE, receivers=1, mbit=1000)
    world.run()
    assert 8 * 3 * SIZE / world.now > 0.7 * 250e6 and sender.bytes_sent < 1.3 * 3 * SIZE


def test_it_follows_a_bottleneck_that_narrows():
    world = World()
    receivers = world.add_receivers(2, mbit=50)
    sender = world.add_sender(SIZE, receivers=2, mbit=1000)
    world.at(1, lambda: [setattr(host.link, "mbit", 5) for host in receivers])
    world.run()
    assert sender.summary.ok
    assert sender.bytes_sent < 1.35 * SIZE  # the link is cut to a tenth, and the news takes a moment


def test_a_route_that_becomes_longer_is_not_taken_for_a_queue():
    world = World()
    world.medium = Medium(3)
    host = world.add_receiver()
    sender = world.add_sender(6_000_000, receivers=1, mbit=1000)
    world.at(3, lambda: setattr(host.link, "delay", 0.08))
    world.run()
    assert sender.summary.ok and world.now < 1.25 * 8 * sender.bytes_sent / 3e6


def test_a_slow_path_that_loses_most_packets_is_still_used():
    world = World()
    world.medium = Medium(2)
    world.add_receiver(Link(loss=0.8, delay=0.01))
    sender = world.add_sender(700_000, receivers=1, mbit=1000)
    world.run()
    assert sender.summary.ok and world.now < 1.6 * 8 * sender.bytes_sent / 2e6


def test_a_cap_is_kept_and_used():
    seconds, airtime = run(1000, size=3_000_000, rate=8e6, loss=0.1)
    assert 0.9 * 8e6 < 8 * 3_000_000 * airtime / seconds <= 1.01 * 8e6


def test_a_long_round_trip_costs_little():
    near, _ = run(3.6, loss=0.2)
    far, _ = run(3.6, loss=0.2, delay=0.025)
    assert near > 28 and far < 1.15 * near


def test_it_backs_off_when_a_socket_overflows():
    _, airtime = run(1000, size=3_000_000, reads_per_second=1500)
    assert airtime < 1.4


def test_overflow_is_told_apart_from_random_loss():
    """The receiver counts its overflows, so they need not be inferred from the loss."""
    world = World()
    world.add_receiver(Link(reads_per_second=1000, loss=0.2))
    sender = world.add_sender(4_000_000, receivers=1)
    world.run()
    assert sender.summary.ok and world.now < 4.6


def test_it_finds_a_policer_that_has_no_queue():
    seconds, airtime = run(1000, policer_mbit=10)
    assert airtime < 1.2 and seconds < 1.2 * 8 * SIZE / 10e6


def test_a_fixed_rate_is_kept_whatever_is_lost():
    world = World()
    world.add_receivers(2, policer_mbit=6)
    sender = world.add_sender(2_000_000, receivers=2, mbit=1000, rate=8e6, fixed_rate=True)
    world.run()
    assert sender.summary.ok and 0.95 * 8e6 < 8 * sender.bytes_sent / world.now <= 1.01 * 8e6


def test_digests_keep_to_the_cap():
    world = World()
    (host,) = world.add_receivers(1)
    tiny = {"receivers": 1, "packet_size": 100, "block_packets": 2}
    first = world.add_sender(300_000, **tiny)
    world.run()
    again, began = world.add_sender(first.source, rate=64e3, **tiny), world.now
    world.run()
    assert len(host.disk.copies) == 2 and again.bytes_sent > 58_000
    assert 8 * again.bytes_sent / (world.now - began) < 1.03 * 64e3


def test_loss_that_it_causes_is_not_called_the_networks():
    world = World()
    world.add_receivers(2, policer_mbit=2)
    sender = world.add_sender(1_500_000, receivers=2, mbit=1000)
    world.run()
    summary = sender.summary
    assert summary.coded_packets > 0.05 * summary.systematic_packets
    assert summary.fewest_packets < summary.systematic_packets + summary.coded_packets / 2


def test_one_of_two_on_a_slow_port_does_not_hold_the_other():
    world = World()
    fast, slow = world.add_receiver(), world.add_receiver(Link(mbit=5))
    sender = world.add_sender(SIZE, receivers=2)
    world.run()
    assert sender.summary.ok and fast.finished_at < 2 and slow.finished_at < 1.3 * 8 * SIZE / 5e6


def test_beacons_are_not_taken_for_a_queue():
    world = World()
    world.medium = Medium(12, beacon=0.1)
    world.add_receivers(2, loss=0.1)
    sender = world.add_sender(SIZE, receivers=2, mbit=1000)
    world.run()
    assert world.now < 1.25 * 8 * sender.bytes_sent / 12e6 and sender.bytes_sent < 1.25 * SIZE


def test_random_paths():
    """The slow ones among the benchmark's first, since they are quick to simulate."""
    seeds = [seed for seed in range(80) if RandomPath.draw(seed).mbit < 4][:24]
    speeds, airtimes = zip(*map(measure, seeds), strict=True)
    assert len(seeds) == 24 and median(speeds) > 0.9 and min(speeds) > 0.65
    assert median(airtimes) < 1.06 and max(airtimes) < 1.35


def test_a_stream_that_has_waited_for_a_receiver_goes_on_at_full_speed():
    world = World()
    receivers = world.add_receivers(2, loss=0.2)
    source = MemorySource(world.random.randbytes(2_000_000), chunk=2_000_000)
    sender = world.add_sender(source, receivers=2, mbit=10, packet_size=1000, block_packets=2)
    world.at(0.5, lambda: setattr(receivers[0].link, "up", False))
    world.run_for(12)
    assert sender.machine._transmitter.rate_control.rate > 10e6 / 8 / 4
    receivers[0].link.up = True
    world.run(seconds=10)
    assert sender.summary.ok


@pytest.mark.parametrize("seed", [89, 269, 335])
def test_bursts_of_loss_and_a_halved_capacity_leave_a_slow_path_well_used(seed):
    assert measure(seed).speed > 0.75


def test_a_long_lossy_path_does_not_wait_for_one_poll_at_a_time(monkeypatch):
    """The window is small here, so each round trip that a block waits leaves the link idle."""
    monkeypatch.setattr(blocks, "_WINDOW_BLOCKS", 32)
    world = World()
    world.add_receivers(2, loss=0.2, delay=0.25)
    sender = world.add_sender(2_500_000, receivers=2, mbit=10, block_packets=16)
    world.run()
    assert sender.summary.ok and world.now < 11


@pytest.mark.parametrize(("queue_bytes", "reason"), [(1_000_000, "queue"), (3_000, "ceiling")])
def test_the_trace_says_what_holds_the_rate(queue_bytes, reason):
    world, lines = World(), []
    world.add_receivers(2, mbit=10, queue_bytes=queue_bytes)
    world.add_sender(5_000_000, receivers=2, mbit=1000, trace=lambda now, fields: lines.append(fields))
    world.run()
    rates = [line["rate"] for line in lines if line["reason"] == reason]
    assert len(rates) > len(lines) / 3 and median(rates) == pytest.approx(10e6, rel=0.2)
