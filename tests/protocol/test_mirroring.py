"""Dry runs, quick transfers, lists of changes, and a source that changes while others wait for it."""

import random

import pytest

from ncbroadcast import limits
from ncbroadcast.events import Received
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire import capabilities, header
from ncbroadcast.wire.bodies import Kind
from ncbroadcast.wire.capabilities import Capability
from tests.support.memory import DRY_RUN, MemorySource
from tests.support.virtual import Link, World

SIZE = 2_000_000
CONTENT = random.Random(0).randbytes(SIZE)
SECOND_RELEASE = {"capabilities": capabilities.ALL & ~Capability.MIRRORING, "version": "0.2.0"}


def send(world, source=None, **settings):
    settings = {"block_packets": 32, "receivers": len(world.receivers), **settings}
    sender = world.add_sender(source or MemorySource(CONTENT), **settings)
    world.run(lambda: sender.machine)
    return sender, sender.machine


def statuses(sender):
    return [peer.status for peer in sorted(sender.summary.receivers, key=lambda peer: peer.name)]


def edit(source):
    source.content, source.touched = b"!!" + source.content[2:], True


@pytest.mark.parametrize("one_is_up_to_date", [False, True])
def test_an_edit_during_an_update_fails_those_that_are_not_done(one_is_up_to_date):
    world = World()
    behind = world.add_receiver()
    behind.disk.old = CONTENT[: SIZE // 4] + bytes(SIZE - SIZE // 4)
    if one_is_up_to_date:
        world.add_receiver().disk.old = CONTENT
    sender, _ = send(world, mbit=2)
    world.at(4, lambda: edit(sender.source))
    world.run()
    assert statuses(sender) == ["source-changed", "verified"][: len(world.receivers)]
    assert not behind.disk.copies
    if one_is_up_to_date:  # The source is being vouched for, so the edit is seen at once.
        assert world.now < 5


def test_checking_a_slow_source_takes_a_small_share_of_the_time():
    def seconds(check):
        world = World()
        world.add_receiver()
        world.add_receiver().disk.old = CONTENT
        sender, _ = send(world, mbit=1)
        sender.source.seconds["find_doubtful"] = check
        world.run()
        assert sender.summary.ok
        return world.now

    assert seconds(check=1.0) < 1.2 * seconds(check=0.0)


def test_a_hole_that_is_filled_meanwhile_is_noticed():
    world = World()
    world.add_receiver()
    source = MemorySource(bytes(SIZE // 2) + CONTENT)
    source.holes = Ranges([(0, SIZE // 2)])
    sender, _ = send(world, source, mbit=10)
    world.at(0.5, lambda: edit(source))
    world.run()
    assert statuses(sender) == ["source-changed"]


def trusting(world, trusted, **settings):
    host = world.add_receiver(Link(loss=0.2, feedback_loss=0.2), **settings)
    host.disk.old, host.disk.trusted = CONTENT[:trusted], Ranges([(0, trusted)])
    return host


@pytest.mark.parametrize("trusted", [SIZE, SIZE // 2, 0])
def test_what_every_receiver_trusts_is_never_read(trusted):
    world = World()
    hosts = trusting(world, SIZE), trusting(world, trusted)
    sender, _ = send(world, quick=True)
    world.run(seconds=5)
    assert sender.summary.ok and sender.summary.quick
    assert [host.disk.copies for host in hosts] == [[CONTENT]] * 2
    shared_block = 100_000 if 0 < trusted < SIZE else 0
    assert sender.source.bytes_read <= 2 * (SIZE - trusted + shared_block)


@pytest.mark.parametrize("other", [SECOND_RELEASE, {"pipe": True}], ids=["older", "pipe"])
def test_one_that_cannot_skip_still_gets_the_fingerprint(other):
    world = World()
    hosts = trusting(world, SIZE), trusting(world, SIZE, **other)
    sender, _ = send(world, quick=True)
    world.run(seconds=5)
    assert sender.summary.ok and [host.disk.copies for host in hosts] == [[CONTENT]] * 2


def test_one_that_skips_everything_still_waits_for_the_source_to_be_checked():
    world = World()
    host = trusting(world, SIZE)
    sender, _ = send(world, quick=True)
    sender.source.changed, sender.source.seconds["find_doubtful"] = True, 1.0
    world.run()
    assert statuses(sender) == ["source-changed"] and not host.disk.copies


def test_with_no_fingerprint_no_block_is_stored_without_the_senders_digest():
    world = World()
    host = trusting(world, SIZE // 2)
    host.link.drop = lambda datagram: datagram[header.KIND] == Kind.DIGESTS and world.now < 3
    sender, _ = send(world, quick=True)
    world.run_for(2.5)
    assert not host.disk.blocks
    world.run(seconds=5)
    assert sender.summary.ok


def test_a_dry_run_verifies_nobody_and_does_not_use_up_once():
    world = World()
    host = world.add_receiver(once=True, hooked=True, wait=20)
    sender, _ = send(world, MemorySource(CONTENT, manifest=DRY_RUN), dry_run=True)
    world.run()
    assert sender.summary.ok and sender.summary.dry_run and statuses(sender) == ["planned"]
    assert not host.outcome.ok and not host.disk.copies
    world.run_for(15)
    assert host.machine
    world.run(lambda: not host.machine, seconds=10)
    assert host.notices("gave-up") and len(host.seen(Received)) == 1


def test_an_older_receiver_fails_with_the_option_that_it_lacks():
    world = World()
    world.add_receiver()
    old = world.add_receiver(**SECOND_RELEASE)
    sender, _ = send(world, mirror_option="--delete")
    world.run()
    assert statuses(sender) == ["verified", "refused"] and not old.disk.blocks
    assert any("0.2.0, cannot do --delete" in peer.reason for peer in sender.summary.receivers)


def with_lists(*lists, **link):
    world = World()
    for changes in lists:
        world.add_receiver(Link(**link), once=True).disk.changes = changes
    return world, *send(world, MemorySource(b"file"))


@pytest.mark.parametrize("size", [1, 400, 401, 1024, 1025, 300_000])
def test_lists_are_folded_and_each_is_fetched_once(size):
    first, second = CONTENT[:size], CONTENT[1 : size + 1]
    world, sender, machine = with_lists(first, second, b"", *[first] * 7, loss=0.2, feedback_loss=0.2)
    world.run(seconds=10)
    groups = {changes: sorted(names) for names, changes in machine.change_lists()}
    assert sender.summary.ok and groups == {first: ["r0", *(f"r{n}" for n in range(3, 10))], second: ["r1"]}
    assert sum(host.bytes_sent for host in world.receivers) < 2 * 1.6 * size + 200_000


@pytest.mark.parametrize("holders", [1, 2])
def test_a_list_comes_from_another_holder_or_is_given_up(holders):
    world, sender, machine = with_lists(*[CONTENT] * holders, delay=0.01)
    world.run(lambda: any(host.bytes_sent > 100_000 for host in world.receivers))
    max(world.receivers, key=lambda each: each.bytes_sent).crash()
    world.run(seconds=20)
    assert sender.summary.ok
    assert [changes for _, changes in machine.change_lists()] == [CONTENT if holders == 2 else None]


def test_lists_past_the_limit_are_not_fetched(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CHANGE_LIST_BYTES", 15_000)
    world, sender, machine = with_lists(CONTENT[:10_000], CONTENT[1:10_001])
    world.run(seconds=1)
    assert sender.summary.ok and [changes is None for _, changes in machine.change_lists()].count(True) == 1
