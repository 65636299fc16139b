"""Named receivers decide the outcome and the pace. Guests are served, as far as that is free."""

from functools import cache

import pytest

from ncbroadcast import __version__
from ncbroadcast.events import Notice
from ncbroadcast.protocol.sender.roster.expected import Expected
from ncbroadcast.wire import capabilities
from tests.support.memory import MemorySource
from tests.support.virtual import Link, World

SIZE = 6_000_000


def fleet(*links, names=("r0", "r1"), source=SIZE, **settings):
    world = World()
    hosts = [world.add_receiver(link) for link in links]
    settings = {"block_packets": 64, "mbit": 20, **settings}
    return world, world.add_sender(source, receivers=len(names), expect=names, **settings), hosts


def outcomes(sender):
    return {peer.name: (peer.status, peer.expected) for peer in sender.summary.receivers}


def test_a_guest_does_not_stand_in_for_one_that_is_absent():
    world, sender, _ = fleet(Link(), Link(), names=("R0", "pc9"), source=1000, wait=3)
    world.run()
    assert outcomes(sender) == {"r0": ("verified", True), "r1": ("verified", False), "pc9": ("absent", True)}
    assert (
        not sender.summary.ok and world.now > 3 and sender.summary.reason == "only 1 of 2 receivers verified"
    )
    assert [each.message for each in sender.seen(Notice)] == ["still waiting for pc9"]


def test_a_guest_that_keeps_up_is_served():
    world, sender, _ = fleet(*(Link(loss=0.1) for _ in range(3)))
    world.run()
    assert sender.summary.ok and outcomes(sender)["r2"] == ("verified", False)


@cache
def seconds_with_guest(trouble, chunk):
    """With no guest, if `trouble` is None."""
    source = MemorySource(World().random.randbytes(SIZE), chunk=chunk)
    world, sender, _ = fleet(Link(loss=0.05), Link(loss=0.05), source=source, block_packets=8, start=0.1)
    if trouble:
        link = Link(loss=0.45 * (trouble == "lossy"), mbit=12 if trouble == "slow link" else 1000)
        guest = world.add_receiver(
            link, start=2 * (trouble == "late"), max_size=1 if trouble == "refuses" else None
        )
        guest.disk.seconds["write"] = 0.1 * (trouble == "slow disk")
        world.at(1, guest.crash if trouble == "dies" else lambda: None)
    world.run()
    assert sender.summary.ok
    return world.now


@pytest.mark.parametrize("chunk", [None, SIZE], ids=["file", "stream"])
@pytest.mark.parametrize("trouble", ["lossy", "slow link", "slow disk", "dies", "late", "refuses"])
def test_a_guest_does_not_delay_the_end(trouble, chunk):
    assert seconds_with_guest(trouble, chunk) < 1.1 * seconds_with_guest(None, chunk) + 0.5


@pytest.mark.parametrize(
    ("names", "receivers", "absent"),
    [
        (["PC1", "pc2.lab.example."], ["pc1.lab.example", "PC2"], []),
        (["pc1.a", "pc1.b"], ["pc1"], ["pc1.b"]),
        (["pc1.a"], ["pc1.b", "pc10"], ["pc1.a"]),
        (["pc1", "pc1.a"], ["pc1"], []),
        (["10.0.0.7", "10.0.0.8"], ["10", "anything"], ["10.0.0.8"]),
    ],
)
def test_how_names_match(names, receivers, absent):
    expected = Expected(names)
    for name in receivers:
        expected.claim(name, "10.0.0.7")
    assert expected.absent == absent


@pytest.mark.parametrize("seconds", [0.1, 2])
def test_the_sender_hears_of_a_hook_that_failed(seconds):
    world = World()
    host = world.add_receiver(hooked=True, once=True)
    world.add_receiver().disk.seconds["commit"] = 3 * (seconds > 1)
    sender = world.add_sender(1000, receivers=2)
    world.run(lambda: host.disk.copies)
    world.run_for(seconds)
    host.machine.handle_hook(host.outcome.transfer, "it failed", world.now)
    host.wake()
    world.run()
    assert sender.summary.ok and {peer.name: peer.reason for peer in sender.summary.receivers} == {
        "r0": "it failed",
        "r1": "",
    }


FIRST_RELEASE = {"capabilities": capabilities.NONE, "version": ""}
SOURCES = {"zeros": bytes(SIZE), "text": b"all work and no play\n" * (SIZE // 21)}


@pytest.mark.parametrize("late", [0, 0.02], ids=["together", "the required one late"])
@pytest.mark.parametrize("content", SOURCES)
def test_a_guest_of_the_first_release_costs_no_savings(content, late):
    def wire_bytes(*, with_guest):
        world = World()
        for start in (0, late):
            world.add_receiver(start=start).disk.seconds["commit"] = 2
        if with_guest:
            world.add_receiver(**FIRST_RELEASE)
        source = MemorySource(SOURCES[content])
        sender = world.add_sender(source, receivers=2, expect=("r0", "r1"), wait=0.01, block_packets=64)
        world.run()
        assert sender.summary.ok and bool(sender.notices("old-receiver")) == with_guest
        return sender.summary.wire_bytes

    assert wire_bytes(with_guest=True) < wire_bytes(with_guest=False) + SIZE / 100


def test_such_a_guest_still_gets_what_goes_uncompressed_anyway():
    world, sender, _ = fleet(Link(loss=0.1), Link(loss=0.1))
    world.add_receiver(Link(loss=0.1), start=0.05, **FIRST_RELEASE)
    world.run()
    assert outcomes(sender)["r2"] == ("verified", False)


def test_a_required_receiver_of_the_first_release_is_served_and_its_cost_explained():
    world, sender, _ = fleet(Link(), source=MemorySource(SOURCES["text"]))
    world.add_receiver(**FIRST_RELEASE)
    world.run()
    assert sender.summary.ok and sender.summary.wire_bytes > SIZE
    [notice] = [each for each in sender.seen(Notice) if each.kind == "old-receiver"]
    assert "r1" in notice.message and "upgrade" in notice.message
    assert {peer.name: peer.version for peer in sender.summary.receivers} == {
        "r0": __version__,
        "r1": "0.1.0",
    }
