"""Nobody is left behind, and nobody holds up the rest."""

from functools import cache

import pytest

from ncbroadcast import limits
from ncbroadcast.events import Received, Started
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.datagrams import Reader
from ncbroadcast.wire.messages import Data
from tests.support.memory import MemorySource
from tests.support.virtual import PORT, Link, World

SIZE = 2_000_000
SMALL_BLOCKS = {"mbit": 2, "block_packets": 32}  # about ten seconds, in fifty blocks


def fleet(count=4, *, loss=0.1, size=SIZE, **settings):
    world = World()
    receivers = world.add_receivers(count, loss=loss)
    return world, world.add_sender(size, **{"receivers": count, **SMALL_BLOCKS, **settings}), receivers


def statuses(sender):
    return {peer.name: peer.status for peer in sender.summary.receivers}


def all_have(sender, receivers):
    return sender.summary.ok and all(host.disk.copies[-1:] == [sender.source.content] for host in receivers)


@cache
def undisturbed_seconds():
    world, _, _ = fleet()
    world.run()
    return world.now


@pytest.mark.parametrize(
    "hinder",
    [
        pytest.param(lambda world, host: world.at(2, lambda: host.freeze(60)), id="frozen"),
        pytest.param(lambda world, host: setattr(host.link, "loss", 0.9), id="loses 90%"),
        pytest.param(lambda world, host: setattr(host.link, "mbit", 0.2), id="slow link"),
        pytest.param(
            lambda world, host: world.at(2, lambda: setattr(host.link, "mbit", 0.2)), id="slowing link"
        ),
        pytest.param(lambda world, host: setattr(host, "job_seconds", 2), id="slow disk"),
    ],
)
def test_a_straggler_is_caught_up_without_delaying_the_others(hinder):
    world, sender, (straggler, *others) = fleet()
    hinder(world, straggler)
    world.run(lambda: all(host.disk.copies for host in others))
    straggler.link.loss = min(straggler.link.loss, 0.6)  # catching up at 90% takes long to simulate
    world.run()
    assert all_have(sender, [straggler, *others])
    assert max(host.finished_at for host in others) < 1.1 * undisturbed_seconds() < straggler.finished_at


def test_a_late_joiner_gets_everything_and_only_its_gap_is_sent_twice():
    world, sender, early = fleet()
    late = world.add_receiver(Link(loss=0.1), start=3)
    world.run()
    assert all_have(sender, [*early, late])
    assert max(host.finished_at for host in early) < 1.1 * undisturbed_seconds()
    assert world.now < undisturbed_seconds() + 4


def test_a_dead_receiver_is_given_up_and_named():
    world, sender, receivers = fleet(timeout=20)
    world.at(2, receivers[0].crash)
    world.run()
    assert not sender.summary.ok
    assert statuses(sender) == {"r0": "timeout", "r1": "verified", "r2": "verified", "r3": "verified"}
    assert 21 < world.now < 23


@pytest.mark.parametrize("trigger", ["wait", "enter"])
@pytest.mark.parametrize("tenth_comes", [True, False])
def test_nine_of_ten_can_start_and_the_tenth_may_still_join(trigger, tenth_comes):
    world, sender, _ = fleet(9, size=400_000, receivers=10, wait=5 if trigger == "wait" else None)
    if trigger == "enter":
        world.at(5, lambda: (sender.machine.request_start(), sender.wake()))
    if tenth_comes:
        world.add_receiver(start=6)
    world.run()
    assert [round(time) for time, event in sender.events if isinstance(event, Started)] == [5]
    assert sender.summary.ok == tenth_comes
    assert list(statuses(sender).values()) == ["verified"] * (9 + tenth_comes)


@pytest.mark.parametrize("victim", ["receiver", "sender"])
def test_a_restart_resumes_and_little_is_sent_twice(victim):
    world, sender, receivers = fleet(1, loss=0)
    host = sender if victim == "sender" else receivers[0]
    world.at(5, host.crash)
    world.at(7, host.start)
    world.run_for(8)
    world.run()
    assert all_have(sender, receivers)
    assert statuses(sender) == {"r0": "verified"}
    unheard = 2 * SMALL_BLOCKS["mbit"] * 1e6 / 8  # at most what the link carried while the victim was down
    assert sender.bytes_sent < 1.07 * SIZE + unheard


def test_a_source_that_changed_between_runs_is_noticed():
    world, sender, receivers = fleet(2)
    world.run_for(5)
    sender.source = MemorySource(b"!" + sender.source.content[1:], title=sender.source.title)
    sender.start()
    world.run()
    assert all_have(sender, receivers)


def test_sending_again_costs_under_two_percent():
    world, sender, receivers = fleet(loss=0.2, size=4_000_000, mbit=100, block_packets=1024)
    world.run()
    first = sender.bytes_sent
    sender.start()
    world.run()
    assert sender.summary.ok and all(len(host.disk.copies) == 2 for host in receivers)
    assert sender.bytes_sent - first < 0.02 * 4_000_000


def test_a_restarted_receiver_is_not_counted_twice():
    world, sender, (quick, stuck) = fleet(2, size=100_000, receivers=3, wait=1)
    world.at(1.1, lambda: stuck.freeze(10))
    world.at(5, quick.start)
    world.run()
    assert len(quick.disk.copies) == 1 and len(quick.notices("passed-over")) == 1
    assert not sender.summary.ok and statuses(sender) == {"r0": "verified", "r1": "verified"}


def test_a_link_that_drops_is_reported_once_each_way():
    world, sender, (host,) = fleet(1)
    world.at(2, lambda: setattr(host.link, "up", False))
    world.at(32, lambda: setattr(host.link, "up", True))
    world.run()
    assert all_have(sender, [host])
    for side in (sender, host):
        (down,), (up,) = side.notices("link-down"), side.notices("link-up")
        assert 2 < down < 12 and 32 < up < 34
    assert sender.bytes_sent < 1.5 * SIZE


def test_two_senders_do_not_mix():
    world, first, receivers = fleet(2, size=300_000)
    second = world.add_sender(300_000, receivers=2, **SMALL_BLOCKS)
    world.run()
    assert first.summary.ok and second.summary.ok
    assert all(
        sorted(host.disk.copies) == sorted([first.source.content, second.source.content])
        for host in receivers
    )


def test_transfers_past_the_limit_wait_their_turn():
    world = World()
    host = world.add_receiver()
    senders = [
        world.add_sender(100_000, receivers=1, **SMALL_BLOCKS) for _ in range(limits.MAX_TRANSFERS + 2)
    ]
    world.run()
    assert all(sender.summary.ok for sender in senders)
    running = most = 0
    for _, event in host.events:
        running += isinstance(event, Started) - isinstance(event, Received)
        most = max(most, running)
    assert most == limits.MAX_TRANSFERS


@pytest.mark.parametrize("present", [0, 2])
def test_a_waiting_sender_is_nearly_silent(present):
    world = World(keeps_log=True)
    world.add_receivers(present)
    sender = world.add_sender(1000, receivers=3)
    world.run_for(200)
    later = [datagram for time, datagrams in sender.log if time >= 4 for datagram in datagrams]
    assert 100 < len(later) <= 2 * 196 and max(map(len, later)) < 200
    assert len(sender.notices("waiting" if present else "nobody-joined")) == 1
    assert not sender.notices("link-down")


def test_a_short_timeout_is_not_met_by_loss_while_waiting():
    world = World()
    receivers = world.add_receivers(2, loss=0.2, feedback_loss=0.1)
    world.add_sender(1000, receivers=3, timeout=2)
    world.run_for(60)
    assert not any(host.seen(Received) for host in receivers)


def test_a_full_disk_fails_one_receiver_with_the_reason_on_both_sides():
    world, sender, others = fleet(2, size=300_000, receivers=3)
    full = world.add_receiver(room=100_000)
    world.run()
    assert statuses(sender) == {"r0": "verified", "r1": "verified", "r2": "no-space"}
    assert {peer.reason for peer in sender.summary.receivers} == {"", full.outcome.reason}
    assert full.machine and not full.disk.copies and all(host.disk.copies for host in others)


def test_a_source_that_changes_fails_on_both_sides():
    world, sender, receivers = fleet(2, size=300_000)
    world.at(0.5, lambda: setattr(sender.source, "changed", True))
    world.run()
    world.run_for(1)
    assert set(statuses(sender).values()) == {host.outcome.status for host in receivers} == {"source-changed"}
    assert {host.outcome.reason for host in receivers} == {sender.summary.reason}
    assert not any(host.disk.copies for host in receivers)


def test_unicast_serves_a_receiver_that_multicast_does_not_reach():
    world, sender, others = fleet(1, size=300_000, receivers=3)
    address = sender.address[0], PORT
    cut_off = world.add_receiver(Link(loss=0.1, multicast=False), sender=address)
    reachable = world.add_receiver(Link(loss=0.1), sender=address)
    world.run()
    assert all_have(sender, [*others, cut_off, reachable])
    assert {peer.name for peer in sender.summary.receivers if peer.unicast} == {"r1"}


def test_a_unicast_receiver_restarted_at_the_same_address_rejoins_at_once():
    world = World()
    sender = world.add_sender(SIZE, receivers=1, **SMALL_BLOCKS)
    host = world.add_receiver(Link(multicast=False), sender=(sender.address[0], PORT))
    world.at(2, host.crash)
    world.at(2.01, lambda: setattr(host.link, "drop", lambda datagram: world.now < 2.05))  # its first answer
    world.at(2.01, host.start)
    world.run_for(3)
    assert len(host.seen(Started)) == 2


def test_unicast_takes_over_when_multicast_stops_arriving():
    world, sender, others = fleet(1, receivers=2)
    host = world.add_receiver(sender=(sender.address[0], PORT))
    world.at(2, lambda: setattr(host.link, "multicast", False))
    world.run()
    assert all_have(sender, [*others, host])


@pytest.mark.parametrize(
    ("link", "kind"),
    [(Link(up=False), "no-sender"), (Link(feedback_loss=1), "unheard"), (Link(mtu=1100), "no-data")],
)
def test_each_silence_is_explained_once_within_ten_seconds(link, kind):
    world = World()
    host = world.add_receiver(link)
    world.add_sender(SIZE, receivers=1, **SMALL_BLOCKS)
    world.run_for(30)
    (time,) = host.notices(kind)
    assert time < 10


def test_a_receiver_that_data_never_reaches_is_given_up_without_a_flood():
    world = World()
    host = world.add_receiver(Link(mtu=1100))
    sender = world.add_sender(SIZE, receivers=1, timeout=20)
    world.run()
    world.run_for(1)
    assert statuses(sender) == {"r0": "stalled"} and host.outcome.status == "stalled"
    assert sender.bytes_sent < SIZE


def test_a_stream_takes_joiners_only_while_it_holds_its_start():
    world = World()
    window = Layout(100, 4, 8, None).window
    source = MemorySource(world.random.randbytes(3 * window * 300), chunk=300)
    first = world.add_receiver()
    sender = world.add_sender(source, receivers=1, mbit=1, packet_size=100, block_packets=4)
    world.run(lambda: len(first.disk.blocks) > 2 * window)
    late = world.add_receiver()
    world.run()
    assert statuses(sender) == {"r0": "verified", "r1": "late"} and late.outcome.status == "late"


def test_a_receiver_gives_up_on_a_sender_that_vanishes():
    world = World()
    host = world.add_receiver(once=True)
    sender = world.add_sender(SIZE, receivers=1, timeout=15, **SMALL_BLOCKS)
    world.at(2, sender.crash)
    world.run(lambda: world.now > 1 and not host.machine)
    assert host.outcome.status == "timeout" and 16.5 < world.now < 18


def test_replaying_a_whole_sealed_transfer_changes_nothing():
    key, world = bytes(32), World(keeps_log=True)
    world.add_receiver(key=key)
    sender = world.add_sender(100_000, receivers=1, key=key)
    world.run()
    victim = world.add_receiver(key=key, once=True)
    for time, datagrams in sender.log:
        world.after(1 + time, lambda batch=datagrams: victim.deliver(batch, sender.address, True))
    world.run_for(30)
    assert victim.bytes_sent and not victim.seen(Started) and not victim.disk.blocks
    fresh = world.add_sender(1000, receivers=2, key=key)
    world.run()
    assert victim.disk.copies == [fresh.source.content]


def test_answers_to_hellos_are_nobody_elses_loss():
    world = World()
    host = world.add_receiver()
    sender = world.add_sender(30_000, receivers=1, mbit=0.1, block_packets=4)
    for _ in range(8):  # they never get to join, so they keep asking
        link = Link(multicast=False, drop=lambda datagram: True)
        world.add_receiver(link, sender=(sender.address[0], PORT))
    world.run()
    assert sender.summary.receivers[0].loss == 0 and host.outcome.loss < 0.02


def test_a_unicast_receiver_misses_nothing_that_the_group_is_told():
    world = World()
    sender = world.add_sender(100_000, receivers=1, mbit=1, block_packets=4)
    host = world.add_receiver(Link(multicast=False), sender=(sender.address[0], PORT))
    for number in range(5):
        world.add_receiver(start=0.1 + 0.1 * number)
    world.run()
    assert host.outcome.loss == 0


def test_a_block_that_reads_differently_the_second_time_fails_the_transfer():
    world, sender, _ = fleet(1, loss=0, size=600_000)
    late = world.add_receiver(start=1)
    world.at(1, lambda: setattr(sender.source, "content", b"!!" + sender.source.content[2:]))
    world.run()
    world.run_for(1)
    assert late.outcome.status == "source-changed" and not late.disk.copies


def test_no_more_than_a_window_of_blocks_is_in_flight():
    world = World(keeps_log=True)
    world.add_receiver(Link(delay=0.2))
    sender = world.add_sender(64 * 1000, receivers=1, packet_size=100, block_packets=1)
    world.run()
    packets = [(time, Reader(None).read(burst)[0][0].message) for time, burst in sender.log]
    content = [(time, each.block) for time, each in packets if isinstance(each, Data) and each.block]
    first_round_trip = {block for time, block in content if time < content[0][0] + 0.4}
    assert len(first_round_trip) == Layout(100, 1, 8, 0).window


@pytest.mark.parametrize("changed", [False, True])
def test_a_source_in_doubt_is_read_again_and_its_bytes_decide(changed):
    world, sender, _ = fleet(1, size=300_000)
    sender.source.touched = True
    world.at(0.5, lambda: changed and setattr(sender.source, "content", b"!!" + sender.source.content[2:]))
    world.run()
    assert statuses(sender) == {"r0": "source-changed" if changed else "verified"}


@pytest.mark.parametrize("fault", ["a full disk", "a read error"])
def test_what_was_stored_outlives_a_failure_that_can_be_cured(fault):
    world, sender, (host,) = fleet(1, loss=0, size=6_000_000, mbit=100)
    host.disk.room, sender.source.unreadable_from = (5e6, None) if fault == "a full disk" else (None, 5e6)
    world.run()
    first, host.disk.room, sender.source.unreadable_from = sender.bytes_sent, None, None
    assert not sender.summary.ok
    held = len(host.disk.blocks) * 32 * 1312
    sender.start()
    world.run()
    assert sender.summary.ok and sender.bytes_sent - first < 1.1 * (6e6 - held) < 5e6
