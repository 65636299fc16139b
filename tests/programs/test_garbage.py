"""A transfer survives a flood of bad datagrams at both of its sides."""

import asyncio
import random
from subprocess import PIPE

import psutil
import pytest

from ncbroadcast.events import Listening, Notice
from tests.programs.in_process import eventually

DATAGRAMS, ROUNDS = 100_000, 100
CHUNK_BYTES = 10_000


def garbage(selector, genuine):
    """A random, truncated or mutated datagram."""
    datagram, manner = bytearray(selector.choice(genuine)), selector.randrange(3)
    if manner == 0:
        return datagram[: selector.choice((0, 4, 18))] + selector.randbytes(selector.randrange(1400))
    if manner == 1:
        return datagram[: selector.randrange(len(datagram))]
    datagram[selector.randrange(len(datagram))] ^= selector.randrange(1, 256)
    return datagram


def own_address(program):
    sockets = psutil.Process(program.process.pid).net_connections("udp4")
    return next(tuple(each.laddr) for each in sockets if each.laddr.ip == "127.0.0.1")


@pytest.mark.parametrize("sealed", [False, True], ids=["plain", "sealed"])
async def test_a_flood_costs_neither_the_copy_nor_memory_nor_the_log(
    host, eavesdropper, tmp_path, key, sealed
):
    options = ["--key-file", key] * sealed
    selector = random.Random(1)
    chunks = [selector.randbytes(CHUNK_BYTES) for _ in range(ROUNDS + 1)]
    receiver = host.receive("out", "--once", *options)
    # A stream, so that the transfer lasts exactly as long as the flood.
    sender = host.send("--receivers=1", *options, "-", stdin=PIPE, bufsize=0)
    with sender.process.stdin as stream:
        stream.write(chunks[0])
        await eventually(lambda: any(progress["bytes"] for progress in sender.events("progress")))
        eavesdropper.stop_recording()
        before = [program.peak_memory() for program in (sender, receiver)]
        targets = [own_address(sender)] * 2 + [own_address(receiver), eavesdropper.group]
        for chunk in chunks[1:]:
            stream.write(chunk)
            for index in range(DATAGRAMS // ROUNDS):
                eavesdropper.mouth.sendto(garbage(selector, eavesdropper.recorded), targets[index % 4])
            await asyncio.sleep(0.01)
        after = [program.peak_memory() for program in (sender, receiver)]

    assert (sender.exit_status(), receiver.exit_status()) == (0, 0)
    assert (tmp_path / "out" / "stdin").read_bytes() == b"".join(chunks)
    assert all(now - then < 20e6 for now, then in zip(after, before, strict=True))
    for program in (sender, receiver):
        assert sum(program.events()[-1]["dropped"].values()) > 1000
        assert len(program.events("notice")) < 10
        assert program.log.count("\n") < 30


async def test_an_unknown_protocol_version_is_named(loopback, eavesdropper):
    receiver = loopback.receive("out")
    await receiver.wait_for(Listening)
    eavesdropper.mouth.sendto(b"NC\x09" + bytes(40), eavesdropper.group)
    assert "version 9" in (await receiver.wait_for(Notice, kind="version")).message
