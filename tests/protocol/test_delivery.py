"""Every receiver gets the bytes, at close to the least cost."""

import random

import pytest

from ncbroadcast import limits
from ncbroadcast.coding import Coding, Decoder
from ncbroadcast.events import Progress, Started
from ncbroadcast.sim import run_block
from ncbroadcast.wire import header
from ncbroadcast.wire.bodies import Kind
from ncbroadcast.wire.datagrams import Reader, overhead
from ncbroadcast.wire.messages import Data
from tests.protocol.soak import CODINGS
from tests.support.memory import MemorySource
from tests.support.virtual import Link, World
from tests.wire.support import packets_of


def delivered(sender, receivers):
    return sender.summary.ok and all(host.disk.copies == [sender.source.content] for host in receivers)


@pytest.mark.parametrize("coding", CODINGS, ids=str)
def test_every_scheme_recovers_from_loss_repeats_reordering_and_corruption(coding):
    world = World()
    receivers = world.add_receivers(4, loss=0.2, feedback_loss=0.2, repeat=0.1, reorder=0.1, corrupt=0.05)
    sender = world.add_sender(20_000, receivers=4, scheme=coding, packet_size=100, block_packets=40)
    world.run()
    assert delivered(sender, receivers)
    assert all(host.outcome.dropped["repeated"] and host.outcome.dropped["corrupt"] for host in receivers)


def test_coding_comes_close_to_the_floor_where_retransmission_does_not():
    cost = {}
    for scheme in (None, Coding("uncoded")):
        world = World()
        receivers = world.add_receivers(8, loss=0.2)
        sender = world.add_sender(600_000, receivers=8, scheme=scheme, packet_size=200)
        world.run()
        assert delivered(sender, receivers)
        summary = sender.summary
        cost[scheme] = 1 + summary.coded_packets / summary.systematic_packets
        assert summary.fewest_packets / summary.systematic_packets == pytest.approx(1.26, abs=0.02)
    assert cost[None] < 1.31 < 2.1 < cost[Coding("uncoded")]


def test_nothing_is_repaired_without_loss():
    world = World()
    receivers = world.add_receivers(3)
    sender = world.add_sender(3_000_000, receivers=3)
    world.run()
    assert delivered(sender, receivers)
    assert sender.summary.coded_packets == 0
    assert sender.bytes_sent < 1.06 * 3_000_000


def test_the_largest_blocks_and_their_reports_fit_a_datagram():
    world = World()
    receivers = world.add_receivers(2, loss=0.3, mtu=1280)
    sender = world.add_sender(1_000_000, receivers=2, packet_size=64, block_packets=limits.MAX_BLOCK_PACKETS)
    world.run()
    assert delivered(sender, receivers)
    assert not sender.summary.dropped


@pytest.mark.parametrize("count", [4, 40])
def test_short_headers_hold_however_many_receivers_come(count):
    world = World()
    longest = 100 + overhead(512, 21, sealed=False)
    receivers = [world.add_receiver(Link(loss=0.01), largest_datagram=longest) for _ in range(count)]
    sender = world.add_sender(100_000, receivers=count, packet_size=100, block_packets=512, set_bytes=21)
    world.keeps_log = True
    world.run()
    assert delivered(sender, receivers)
    data = [each for _, burst in sender.log for each in burst if each[header.KIND] <= Kind.MIX]
    assert max(map(len, data)) <= longest < 100 + overhead(512, sealed=False)
    assert any(each[header.KIND] == Kind.XOR for each in data) or count > 10


def test_a_crowd_that_finishes_does_not_swamp_a_busy_sender():
    world = World()
    receivers = world.add_receivers(30)
    sender = world.add_sender(1000, receivers=30)
    world.run(lambda: any(host.disk.copies for host in receivers))
    sender.freeze(0.3)
    before = sum(host.bytes_sent for host in receivers)
    world.run()
    assert delivered(sender, receivers)
    assert sum(host.bytes_sent for host in receivers) - before < 30 * 15 * 120  # 15 reports each


def test_a_crowd_is_served_with_little_feedback():
    world = World()
    receivers = world.add_receivers(60, loss=0.05)
    sender = world.add_sender(1_300_000, receivers=60)
    world.run()
    assert delivered(sender, receivers)
    assert sum(host.bytes_sent for host in receivers) < 0.1 * sender.bytes_sent


def test_a_stream_is_read_no_faster_than_its_slowest_reader():
    world = World(keeps_progress=True)
    content = random.Random(0).randbytes(100_000)
    fast, slow = (world.add_receiver(Link(loss=0.1), pipe=True, once=True) for _ in range(2))
    slow.job_seconds = 0.01
    sender = world.add_sender(MemorySource(content, chunk=150), receivers=2, packet_size=100, block_packets=2)
    world.run(lambda: len(fast.disk.blocks) == 400)
    assert len(slow.disk.blocks) >= 400 - 256
    world.run()
    assert delivered(sender, [fast, slow])
    assert sender.seen(Progress)[-1].size is None


@pytest.mark.parametrize("coding", CODINGS, ids=str)
def test_the_wire_sends_what_the_simulator_does_for_the_same_erasures(coding):
    compared = 0
    for seed in range(6):
        chance = random.Random(seed).random
        heard = [[chance() > 0.2 for _ in range(500)] for _ in range(6)]
        simulated = run_block(coding, 20, 6, lambda receiver, slot, heard=heard: heard[receiver][slot], 100)
        sent, dependent = coded_packets_on_the_wire(coding, heard)
        if not dependent:
            assert sent == simulated.transmissions, f"seed {seed}"
            compared += 1
    assert compared >= 4


def coded_packets_on_the_wire(coding, heard):
    """How many, and whether chance made any of them useless to a receiver that lacked a member."""
    world, dependent = World(), []

    def erasures(pattern):
        slots, decoder = iter(pattern), Decoder(20, 100)

        def drop(datagram):
            ((_, _, _, message, *_),), _ = Reader(None).read([datagram])
            if not (isinstance(message, Data) and message.block == 1):
                return False
            if not next(slots):
                return True
            (part,), wants = packets_of(message), decoder.wants
            decoder.add_sources(*part) if len(part) == 2 else decoder.add_mix(*part)
            if len(part) == 3 and part[0] & wants and decoder.wants == wants:
                dependent.append(part)
            return False

        return drop

    receivers = [world.add_receiver(Link(drop=erasures(pattern))) for pattern in heard]
    sender = world.add_sender(20 * 100 - 36, receivers=6, scheme=coding, packet_size=100, block_packets=20)
    world.run()
    assert delivered(sender, receivers)
    return sender.summary.coded_packets, bool(dependent)


def test_a_stream_repairs_even_a_receiver_that_loses_far_more_than_the_rest():
    world = World()
    receivers = [world.add_receiver(Link(loss=loss)) for loss in (0, 0, 0.7)]
    source = MemorySource(world.random.randbytes(60_000), chunk=1000)
    sender = world.add_sender(source, receivers=3, packet_size=100, block_packets=20, mbit=1)
    world.keeps_progress = True
    world.run()
    assert delivered(sender, receivers)
    assert "lagging" not in {peer.status for each in sender.seen(Progress) for peer in each.receivers}


def test_hedging_saves_rounds_at_the_end():
    def seconds(proactive_repair):
        total = 0
        for seed in range(3):
            world = World(seed)
            world.add_receivers(4, loss=0.2, delay=0.1)
            sender = world.add_sender(300_000, receivers=4, packet_size=100, mbit=10)
            sender.settings = sender.settings._replace(proactive_repair=proactive_repair)
            world.run()
            total += world.now
        return total

    assert seconds(True) < 0.9 * seconds(False)


def test_a_block_that_its_only_receiver_missed_whole_is_sent_uncoded_again():
    world = World(keeps_log=True)
    world.add_receiver()
    sender = world.add_sender(200_000, receivers=1, mbit=1, packet_size=100, scheme=Coding("rlnc"))
    world.add_receiver(start=1.5)
    world.run()
    kinds = [each[header.KIND] for _, burst in sender.log for each in burst]
    assert sender.summary.coded_packets > 1000 and kinds.count(Kind.MIX) < sender.summary.coded_packets - 1000


@pytest.mark.parametrize("chunk", [None, 1000], ids=["file", "stream"])
def test_with_no_count_it_starts_at_once_and_serves_all_who_join_within_a_second(chunk):
    world = World()
    first, second = world.add_receiver(), world.add_receiver(start=0.8)
    source = MemorySource(world.random.randbytes(60_000), chunk=chunk)
    sender = world.add_sender(source, packet_size=100, block_packets=2)
    world.run()
    assert delivered(sender, [first, second])
    assert next(time for time, event in sender.events if isinstance(event, Started)) < 0.1
