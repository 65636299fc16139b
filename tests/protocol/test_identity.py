"""A machine counts once, however it restarts. Its clones count too, however alike they are."""

import pytest

from ncbroadcast.events import Received
from tests.support.virtual import World

SLOW = {"mbit": 2, "block_packets": 32}
SIZE = 1_000_000  # about four seconds


def become(host, *, card, place, seen_as):
    """All have one name and one folder, as clones do."""
    address_digests = tuple(mark and mark.encode().ljust(8) for mark in (card, place))
    host.settings = host.settings._replace(name="pc", identity=b"the same", address_digests=address_digests)
    host.address = seen_as, host.address[1] + 1 + host.world.receivers.index(host)


FIRST = {"card": "a", "place": "1", "seen_as": "10.9.0.1"}
RESTARTS = {
    "as it was": FIRST,
    "with a new address": {"card": "a", "place": "2", "seen_as": "10.9.0.2"},
    "with a new address, behind a NAT": {"card": "a", "place": "2", "seen_as": "10.9.0.1"},
    "as a container with a new card": {"card": "b", "place": "1", "seen_as": "10.9.0.1"},
}
CLONES = {
    "on the LAN": {"card": "b", "place": "2", "seen_as": "10.9.0.2"},
    "behind one NAT": {"card": "b", "place": "2", "seen_as": "10.9.0.1"},
    "each behind its own NAT": {"card": "a", "place": "1", "seen_as": "10.9.0.2"},
}


def statuses(sender):
    return sorted(peer.status for peer in sender.summary.receivers)


@pytest.mark.parametrize("pipe", [False, True])
@pytest.mark.parametrize("how", RESTARTS)
def test_a_restart_leaves_no_ghost(how, pipe):
    world = World()
    host, sender = world.add_receiver(pipe=pipe), world.add_sender(SIZE, receivers=1, **SLOW)
    become(host, **FIRST)
    world.at(2, lambda: (become(host, **RESTARTS[how]), host.start()))
    world.run(seconds=10)
    assert sender.summary.ok and statuses(sender) == ["verified"]


def after_the_first_has_verified(second):
    world = World()
    first, slow, later = world.add_receiver(), world.add_receiver(), world.add_receiver(start=7)
    become(first, **FIRST)
    become(later, **second)
    slow.disk.seconds["commit"] = 10
    sender = world.add_sender(SIZE, receivers=3, wait=1, **SLOW)
    world.run()
    return sender.summary.ok, len(later.seen(Received))


@pytest.mark.parametrize("how", RESTARTS)
def test_one_that_has_verified_does_not_count_again(how):
    assert after_the_first_has_verified(RESTARTS[how]) == (False, 0)


@pytest.mark.parametrize("where", CLONES)
def test_its_clone_does(where):
    assert after_the_first_has_verified(CLONES[where]) == (True, 1)


@pytest.mark.parametrize("where", CLONES)
def test_a_clone_does_not_hide_the_death_of_another(where):
    world = World()
    first, second = world.add_receiver(), world.add_receiver(start=3)
    become(first, **FIRST)
    become(second, **CLONES[where])
    sender = world.add_sender(SIZE, timeout=10, **SLOW)
    world.at(2, first.crash)
    world.run()
    assert statuses(sender) == ["timeout", "verified"]


@pytest.mark.parametrize(
    "alike", [FIRST, FIRST | {"card": None, "place": None}], ids=["now", "first release"]
)
def test_clones_that_differ_in_nothing_are_told_apart_by_being_alive_at_once(alike):
    world = World()
    hosts = [world.add_receiver(start=start) for start in (0, 0, 0, 2)]
    for host in hosts:
        become(host, **alike)
    sender = world.add_sender(SIZE, receivers=3, **SLOW)
    world.run(seconds=12)
    assert statuses(sender) == ["verified"] * 4 and all(host.disk.copies for host in hosts)
    assert len({peer.name for peer in sender.summary.receivers}) == 4


def test_a_late_report_from_before_a_restart_revives_no_ghost():
    world = World()
    host, sender = world.add_receiver(), world.add_sender(SIZE, receivers=1, **SLOW)
    withheld = []
    host.link.drop_feedback = lambda datagram: 1.8 < world.now < 2 and not withheld.append(datagram)
    world.at(2, host.start)
    world.at(3, lambda: sender.deliver(withheld, host.address, True))
    world.run(seconds=10)
    assert withheld and statuses(sender) == ["verified"]


@pytest.mark.parametrize("upgraded", [True, False], ids=["upgraded", "downgraded"])
def test_a_receiver_that_changes_release_midway_is_the_same_one(upgraded):
    first_release = FIRST | {"card": None, "place": None}
    before, after = (first_release, FIRST) if upgraded else (FIRST, first_release)
    world = World()
    host, sender = world.add_receiver(), world.add_sender(SIZE, receivers=1, **SLOW)
    become(host, **before)
    world.at(2, lambda: (become(host, **after), host.start()))
    world.run(seconds=10)
    assert sender.summary.ok and [peer.name for peer in sender.summary.receivers] == ["pc"]
