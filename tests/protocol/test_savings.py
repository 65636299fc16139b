"""Only what is needed is sent. Airtime is on the virtual clock, so it is the same on any machine."""

import itertools
import random

import pytest

from ncbroadcast.ranges import Ranges
from ncbroadcast.wire import capabilities
from tests.support.memory import MemorySource
from tests.support.virtual import Link, World

SIZE = 3_000_000
NEW = random.Random(0).randbytes(SIZE)
TEXT = b" ".join(b"%d" % (number % 977 * 31) for number in range(500_000))


def send(content, olds, *, loss=0.05, source=None, **settings):
    world = World()
    hosts = world.add_receivers(len(olds), loss=loss)
    for host, old in zip(hosts, olds, strict=True):
        host.disk.old = old
    sender = world.add_sender(
        source or MemorySource(content), receivers=len(olds), **{"block_packets": 128} | settings
    )
    return world, sender, hosts


def airtime(world, sender, hosts):
    world.run(seconds=60)
    assert sender.summary.ok and all(host.disk.copies == [sender.source.content] for host in hosts)
    return sender.bytes_sent / len(sender.source.content)


def damaged(seed, share=0.02):
    chance, copy = random.Random(seed), bytearray(NEW)
    for page in chance.sample(range(SIZE // 4096), int(SIZE // 4096 * share)):
        copy[page * 4096 : (page + 1) * 4096] = chance.randbytes(4096)
    return bytes(copy)


OTHER = random.Random(1).randbytes(SIZE)
EDITS = {
    "appended": NEW[:-4],
    "cut": NEW + b"more",
    "inserted": NEW[1001:],
    "removed": OTHER[:1001] + NEW,
    "shifted at one size": NEW[77:] + OTHER[:77],
    "halves swapped": NEW[SIZE // 2 :] + NEW[: SIZE // 2],
    "pieces reversed": b"".join(NEW[at : at + 300_000] for at in reversed(range(0, SIZE, 300_000))),
    "many small insertions": b"".join(NEW[at : at + 299_990] for at in range(0, SIZE, 300_000)),
    "large parts removed": OTHER[:900_000]
    + NEW[:1_500_000]
    + OTHER[900_000:]
    + NEW[1_500_000:]
    + OTHER[:500_000],
}


@pytest.mark.parametrize("old", EDITS.values(), ids=EDITS)
def test_an_update_costs_what_changed(old):
    assert airtime(*send(NEW, [old, old])) < 0.04


def test_different_damage_costs_the_worst_and_not_the_union():
    olds = [damaged(seed) for seed in range(12)]
    world, sender, hosts = send(NEW, olds, loss=0, block_packets=1024)
    for number, host in enumerate(hosts):
        host.disk.seconds["basis_files"] = 0.03 * number
    assert airtime(world, sender, hosts) < 0.07
    assert sender.summary.saved["reused"] > 0.95 * SIZE


def test_a_slow_search_holds_up_the_others_only_for_a_moment():
    world, sender, hosts = send(NEW, [damaged(1), damaged(2)])
    hosts[1].disk.seconds["basis_files"] = 2
    airtime(world, sender, hosts)
    assert hosts[0].finished_at < 3


def test_an_unrelated_old_copy_costs_little():
    assert airtime(*send(NEW, [OTHER], loss=0)) < 1.02 * airtime(*send(NEW, [b""], loss=0))


def test_one_with_nothing_beside_one_with_an_old_copy_costs_one_pass():
    assert airtime(*send(NEW, [damaged(1), b""], loss=0)) < 1.1


def test_a_block_goes_packed_when_that_is_cheaper_than_its_patch():
    old = bytearray(TEXT)
    old[::4000] = b"!" * len(old[::4000])
    assert airtime(*send(TEXT, [bytes(old)])) < 0.06


def test_a_false_match_costs_only_its_block(monkeypatch):
    monkeypatch.setattr(
        "ncbroadcast.wire.block.sketch.hash_packets", lambda data, size: [0] * (len(data) // size)
    )
    assert airtime(*send(NEW, [NEW[:9] + b"!" + NEW[10:]])) < 0.1


@pytest.mark.parametrize("chunk", [None, 100_000], ids=["file", "stream"])
@pytest.mark.parametrize(("compress", "low", "high"), [(True, 0, 0.1), (False, 1, 1.2)])
def test_compression(chunk, compress, low, high):
    source = MemorySource(TEXT, chunk=chunk)
    assert low < airtime(*send(TEXT, [b"", b""], source=source, compress=compress)) < high


@pytest.mark.parametrize(("mbit", "packs"), [(20, True), (2000, False)])
def test_compression_steps_aside_when_the_link_is_quicker(mbit, packs):
    content = bytes(byte & 15 for byte in NEW) * 4
    source = MemorySource(content)
    ticks = itertools.count(step=0.01)  # so it packs 17 MB a second

    def cpu_clock():
        source.spent += 0.005
        return next(ticks)

    world, sender, hosts = send(content, [b""], source=source, loss=0, mbit=mbit, cpu_clock=cpu_clock)
    assert (airtime(world, sender, hosts) < 0.7) == packs


@pytest.mark.parametrize("pipe", [False, True], ids=["folder", "pipe"])
def test_zeros_are_listed_and_holes_are_not_read(pipe):
    source = MemorySource(NEW[:1000] + bytes(20 * SIZE) + NEW[:1000] + bytes(SIZE))
    source.holes, read, offsets = Ranges([(1000, 20 * SIZE)]), source.read, []
    source.read = lambda offset, buffer: (offsets.append(offset), read(offset, buffer))[1]
    world, sender, hosts = send(None, [b"", b""], loss=0.3, source=source)
    hosts[0].disk.pipe = pipe
    assert airtime(world, sender, hosts) < 0.001
    assert not any(200_000 < offset < 19 * SIZE for offset in offsets)
    assert sender.summary.saved["zeros"] > 20 * SIZE


@pytest.mark.parametrize("start", [0, 0.3], ids=["from the start", "late"])
def test_the_first_release_gets_plain_blocks(start):
    content = TEXT[:600_000] + bytes(600_000) + NEW[:600_000]
    world, sender, hosts = send(content, [content[5:]], mbit=2 if start else 100)
    hosts[0].disk.seconds["commit"] = 1
    hosts.append(world.add_receiver(Link(loss=0.05), start=start, capabilities=capabilities.NONE))
    assert 1 < airtime(world, sender, hosts) < 1.3
