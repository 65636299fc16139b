"""The summary names what set the pace."""

import pytest

from ncbroadcast.protocol.machine import Job, Outbox
from tests.support.virtual import Link, World

SMALL_BLOCKS = {"block_packets": 32, "packet_size": 1312}


def main_bottleneck(world, sender):
    world.run()
    first, *_ = sender.summary.bottlenecks
    assert sender.summary.ok and first.share > 0.5, sender.summary.bottlenecks
    return first.cause, first.receiver


@pytest.mark.parametrize(
    ("link", "settings", "expected"),
    [
        ({}, {"mbit": 10}, ("network", "")),
        ({"loss": 0.2, "delay": 0.02}, {"mbit": 10}, ("network", "")),
        ({}, {"rate": 10e6}, ("rate", "")),
        ({}, {"rate": 10e6, "fixed_rate": True}, ("rate", "")),
        ({"mbit": 10}, {"mbit": 13}, ("receiver-link", "r2")),
        ({"mbit": 5}, {}, ("receiver-link", "r2")),
        ({"reads_per_second": 1000}, {}, ("receiver-cpu", "r2")),
    ],
    ids=str,
)
def test_links_and_limits(link, settings, expected):
    world = World()
    world.add_receivers(2)
    world.add_receiver(Link(**link))
    assert main_bottleneck(world, world.add_sender(4_000_000, receivers=3, **settings)) == expected


def test_a_slow_disk_at_one_receiver():
    world = World()
    world.add_receivers(3)[1].job_seconds = 0.05
    sender = world.add_sender(4_000_000, receivers=3, **SMALL_BLOCKS)
    assert main_bottleneck(world, sender) == ("receiver-disk", "r1")


@pytest.mark.parametrize("receivers", [1, 3])
def test_a_frozen_receiver(receivers):
    world = World()
    frozen, *_ = world.add_receivers(receivers)
    world.after(0.2, lambda: frozen.freeze(10))
    assert main_bottleneck(world, world.add_sender(4_000_000, receivers=receivers)) == (
        "receiver-silent",
        "r0",
    )


def test_a_slow_source():
    world = World()
    world.add_receivers(2)
    sender = world.add_sender(4_000_000, receivers=2, **SMALL_BLOCKS)
    sender.job_seconds = 0.05
    assert main_bottleneck(world, sender) == ("source", "")


@pytest.mark.parametrize(("side", "expected"), [(0, ("sender-cpu", "")), (1, ("receiver-cpu", "r0"))])
def test_jobs_that_are_slow_to_compute(monkeypatch, side, expected):
    world = World()
    hosts = world.add_sender(4_000_000, receivers=1, **SMALL_BLOCKS), world.add_receiver()
    hosts[side].job_seconds = 0.05
    slow = property(lambda outbox: outbox is getattr(hosts[side].machine, "outbox", None))
    monkeypatch.setattr(Outbox, "is_computing", slow)
    assert main_bottleneck(world, hosts[0]) == expected


def test_only_the_parallel_steps_of_a_job_count_as_computing():
    outbox, seen = Outbox(), []

    def note(*_):
        seen.append(outbox.is_computing)

    outbox.submit(Job(note, note, note, before=note, after=note))
    outbox.jobs.pop().run()()
    assert seen == [True, False, True, False]
