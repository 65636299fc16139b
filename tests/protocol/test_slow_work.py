"""Slow disks hold up nobody else. Slow work is waited for, and work that never ends is not."""

import math

import pytest

from ncbroadcast.events import Received, Started
from ncbroadcast.wire import header
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.bodies import Kind
from tests.support.memory import MemorySource
from tests.support.virtual import Link, World

TINY = {"packet_size": 100, "block_packets": 2}
CAPACITY, WINDOW = Layout(100, 2, 8, 0).capacity, Layout(100, 2, 8, 0).window
COARSE_TICK = 0.1  # so that a wait of minutes is quick to simulate


def fleet(count, blocks=5, **settings):
    world = World()
    receivers = world.add_receivers(count)
    return world, world.add_sender(blocks * CAPACITY, receivers=count, **TINY, **settings), receivers


def test_a_late_joiner_that_fills_up_before_it_has_the_manifest_still_gets_it():
    world, sender, _ = fleet(1, 4 * WINDOW, mbit=1)
    late = world.add_receiver(start=0.2)
    late.link.drop_feedback = lambda datagram: datagram[header.KIND] == Kind.REPORT and world.now < 1.9
    world.run(seconds=10)
    assert sender.summary.ok and late.disk.copies == [sender.source.content]


def test_blocks_that_wait_for_the_manifest_are_no_backlog():
    world, sender, (host,) = fleet(1, 4 * WINDOW, mbit=1)
    first_block = slice(header.SIZE, header.SIZE + 4)
    late = world.add_receiver(Link(drop=lambda datagram: datagram[first_block] == bytes(4)), start=0.1)
    world.run(lambda: host.disk.copies)
    backlogs = {member.name: member.report.backlog for member in sender.machine._members.live}
    assert backlogs[late.settings.name] == 0


@pytest.mark.parametrize(("count", "slow"), [(2, 1), (3, 1), (4, 2)])
def test_slow_disks_do_not_hold_the_others(count, slow):
    world, sender, receivers = fleet(count, 4 * WINDOW, mbit=10)
    for host in receivers[:slow]:
        host.disk.seconds["write"] = 0.02
    world.run()
    assert sender.summary.ok
    assert max(host.finished_at for host in receivers[slow:]) < 1 < world.now < 1.1 * 4 * WINDOW * 0.02


def test_disks_that_are_all_slow_set_the_pace_and_nothing_is_sent_twice():
    world, sender, receivers = fleet(3, 4 * WINDOW, mbit=10)
    for number, host in enumerate(receivers):
        host.disk.seconds["write"] = 0.005 + number * 0.0001
    world.run()
    assert sender.summary.ok and sender.summary.coded_packets == 0


def test_a_long_last_look_at_the_source_is_waited_for():
    world, sender, _ = fleet(2)
    world.tick = COARSE_TICK
    sender.source.seconds["find_doubtful"] = 300
    world.run()
    assert sender.summary.ok and world.now > 300


def test_a_long_sync_is_waited_for():
    world, sender, (host, _) = fleet(2)
    world.tick = COARSE_TICK
    host.disk.seconds["commit"] = 300
    world.run()
    assert sender.summary.ok and world.now > 300


def test_a_transfer_does_not_queue_behind_the_sync_of_another():
    world, first, (host,) = fleet(1)
    host.disk.seconds["commit"] = 300
    world.run_for(1)
    host.disk.seconds.clear()
    second = world.add_sender(1000, receivers=1)
    world.run(lambda: host.seen(Received), seconds=1)
    world.run()
    assert first.summary.ok and second.summary.ok


@pytest.mark.parametrize(
    ("call", "limit", "words"), [("write", 60, "stored nothing"), ("commit", 600, "not finished a sync")]
)
def test_a_dead_disk_is_given_up_on_both_sides(call, limit, words):
    world, sender, (dead, _) = fleet(2, timeout=10)
    world.tick = COARSE_TICK
    dead.disk.seconds[call] = math.inf
    world.run(seconds=limit + 5)
    assert world.now > limit
    world.run_for(1)
    assert {peer.name: peer.status for peer in sender.summary.receivers} == {
        "r0": "stalled",
        "r1": "verified",
    }
    assert words in "".join(peer.reason for peer in sender.summary.receivers)
    assert dead.outcome.status == "stalled"


def test_a_sync_that_never_ends_is_given_up_with_no_sender_to_say_so():
    world, sender, (host,) = fleet(1)
    host.disk.seconds["commit"] = math.inf
    world.at(1, sender.crash)
    world.run(lambda: host.seen(Received), seconds=610)
    assert host.outcome.status == "stalled" and world.now > 600


@pytest.mark.parametrize("call", ["read", "find_doubtful"])
def test_a_source_that_never_answers_fails_the_transfer(call):
    world, sender, (host,) = fleet(1)
    world.tick = COARSE_TICK
    sender.source.seconds[call] = math.inf
    world.run(seconds=610)
    world.run_for(1)
    assert "the source has not answered" in sender.summary.reason and host.outcome.status == "io-error"


def test_a_stream_may_pause_for_as_long_as_it_likes():
    world = World()
    world.tick = COARSE_TICK
    world.add_receiver()
    sender = world.add_sender(MemorySource(bytes(100), chunk=100), receivers=1)
    sender.pause_jobs(700)
    world.run(seconds=800)
    assert sender.summary.ok


@pytest.mark.parametrize("fate", ["verified", "no-space", "crash"])
def test_receivers_in_a_loop_cannot_keep_the_sender_going(fate):
    world = World()
    sender = world.add_sender(40 * CAPACITY, receivers=3, mbit=0.2, timeout=5, **TINY)
    room = 20 * CAPACITY if fate == "no-space" else None
    hosts = [world.add_receiver(once=True, pipe=True, room=room) for _ in range(3)]

    def keep_running():
        for host in hosts:
            if not host.machine or (fate == "crash" and world.random.random() < 0.02):
                host.start()
        world.after(0.01, keep_running)

    for number, host in enumerate(hosts):
        host.disk.seconds["write"] = (0.01 + 0.007 * number) * (100 if fate == "crash" else 1)
    world.at(0.3, keep_running)
    world.run(seconds=60)
    assert len(sender.summary.receivers) == 3 and sender.summary.ok == (fate == "verified")
    if fate == "verified":
        assert [len(host.seen(Started)) for host in hosts] == [1, 1, 1]
        assert all(host.machine for host in hosts if host.notices("passed-over")), (
            "it awaits the next transfer"
        )


def test_a_receiver_that_restarts_often_and_gets_further_each_time_is_served_to_the_end():
    world, sender, (host,) = fleet(1, 150, mbit=1)
    host.disk.seconds["write"] = 0.1
    for number in range(1, 13):
        world.at(1.1 * number, host.start)
    world.run()
    assert sender.summary.ok and len(host.seen(Started)) > 9


def test_a_slow_disk_that_keeps_working_is_not_stalled():
    world, sender, (host,) = fleet(1, timeout=10)
    host.disk.seconds["write"] = 25
    world.run()
    assert sender.summary.ok


def test_a_receiver_that_restarts_for_ever_and_gets_no_further_is_turned_away():
    world, sender, (host,) = fleet(1, timeout=5)
    host.disk.seconds["commit"] = 2
    for number in range(1, 60):
        world.at(number, host.start)
    world.run(seconds=20)
    assert not sender.summary.ok and host.notices("passed-over")


def test_a_receiver_that_stops_answering_holds_up_no_round():
    world, _, (silent, other) = fleet(2, 300, mbit=1)
    other.link.loss = 0.2
    world.at(0.1, silent.crash)
    world.run(lambda: other.disk.copies, seconds=3)


@pytest.mark.parametrize("wait", ["for the start", "for a stream's producer", "for its turn"])
def test_a_receiver_that_is_kept_waiting_is_not_stalled(wait):
    world = World()
    hosts = world.add_receivers(3)
    source = MemorySource(bytes(400_000 if "turn" in wait else 1000), chunk=100 if "stream" in wait else None)
    sender = world.add_sender(source, receivers=3 + ("start" in wait), timeout=4, mbit=1, **TINY)
    if "start" in wait:
        world.add_receiver(start=5)
    elif "stream" in wait:
        world.at(0.1, lambda: sender.pause_jobs(5))
    else:
        hosts[0].link.loss = 0.7
    world.run()
    assert sender.summary.ok
