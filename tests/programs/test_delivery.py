"""Every way of coding, and every awkward size, arrives intact through real sockets."""

import pytest

from ncbroadcast.coding import Coding
from ncbroadcast.coding.schemes import SCHEMES
from ncbroadcast.events import Listening, Received
from ncbroadcast.wire.block.blocks import TRAILER_BYTES
from tests.programs.in_process import outcomes
from tests.support.processes import holds_copy, random_file

CODINGS = [
    *(Coding(scheme) for scheme in SCHEMES),
    *(
        Coding("subgen", 3, partition, strategy, merge)
        for partition in ("smart", "direct")
        for strategy, merge in (("semi-online", True), ("semi-online", False), ("sequential", None))
    ),
    Coding("idnc", strategy="sequential"),
    Coding("classic", 4, strategy="sequential"),
    Coding("subgen", "U"),
    Coding("subgen", "2,1,U"),
]
LOSSES = {
    "erasure": {"erasure": 0.2},
    "feedback-erasure": {"erasure": 0.2, "feedback_erasure": 0.2},
    "bursts": {"erasure": 0.2, "burst": 8, "feedback_erasure": 0.2},
}
NAMES = ["a", "b", "c"]
PACKET, BLOCK = 256, 256 * 8


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("coding", CODINGS, ids=str)
async def test_every_coding_repairs_every_kind_of_loss(loopback, tmp_path, coding, losses):
    file = random_file(tmp_path / "data.bin", 50_000)
    for seed, name in enumerate(NAMES):
        loopback.receive(name, seed=seed, **LOSSES[losses])
    summary = await loopback.deliver(file, len(NAMES), coding=coding, packet_size=256, block_packets=64)
    assert outcomes(summary) == dict.fromkeys(NAMES, "verified")
    assert summary.coded_packets > 0
    assert all(holds_copy(tmp_path / name, file) for name in NAMES)


async def test_coding_needs_fewer_repairs_than_retransmission(loopback, tmp_path):
    for seed in range(8):
        loopback.receive(f"r{seed}", erasure=0.2, seed=seed)
    cost = {}
    for scheme in ("auto", "uncoded"):
        file = random_file(tmp_path / scheme, 256 * 2000)
        summary = await loopback.deliver(file, 8, coding=Coding(scheme), packet_size=256)
        assert summary.ok
        cost[scheme] = 1 + summary.coded_packets / summary.systematic_packets
    assert 1.2 < cost["auto"] < 0.7 * cost["uncoded"]


@pytest.mark.parametrize("edge", [1, PACKET - TRAILER_BYTES, PACKET, BLOCK - TRAILER_BYTES, BLOCK])
@pytest.mark.parametrize("streamed", [False, True], ids=["file", "stream"])
async def test_sizes_around_an_edge(loopback, tmp_path, edge, streamed):
    loopback.receive("out", erasure=0.2, feedback_erasure=0.2, seed=edge)
    for size in (edge - 1, edge, edge + 1):
        file = random_file(tmp_path / f"{size}.bin", size)
        with file.open("rb") as stream:
            geometry = {"packet_size": PACKET, "block_packets": BLOCK // PACKET}
            summary = await loopback.deliver(stream if streamed else file, stream_name=file.name, **geometry)
        assert (summary.ok, summary.bytes) == (True, size)
        assert holds_copy(tmp_path / "out", file)


async def test_sizes_around_a_default_block(loopback, tmp_path):
    loopback.receive("out", erasure=0.1, seed=1)
    probe = await loopback.deliver(random_file(tmp_path / "probe", 1_000_000))
    packet = 16 * round(probe.bytes / probe.systematic_packets / 16)
    packets = []
    for size in (1024 * packet - TRAILER_BYTES + step for step in (-1, 0, 1)):
        file = random_file(tmp_path / f"{size}.bin", size)
        packets.append((await loopback.deliver(file)).systematic_packets)
        assert holds_copy(tmp_path / "out", file)
    assert packets == [1 + 1024, 1 + 1024, 1 + 1024 + 1]  # the first carries the file's name


async def test_without_a_number_the_sender_starts_with_those_present(loopback, file):
    for name in NAMES:
        await loopback.receive(name).wait_for(Listening)
    summary = await loopback.send(file).ended()
    assert summary.ok
    assert outcomes(summary) == dict.fromkeys(NAMES, "verified")


async def test_two_senders_at_once_do_not_mix(loopback, tmp_path):
    receivers = [loopback.receive(name, erasure=0.1) for name in NAMES]
    files = [random_file(tmp_path / name, 200_000) for name in ("one", "two")]
    senders = [loopback.send(file, receivers=3, rate=2e6, block_packets=16) for file in files]
    for sender in senders:
        assert (await sender.ended()).ok
    for name, receiver in zip(NAMES, receivers, strict=True):
        await receiver.wait_for(Received, count=2)
        order = [event.event for event in receiver.seen if event.event in ("started", "received")]
        assert order == ["started", "started", "received", "received"]
        assert all(holds_copy(tmp_path / name, file) for file in files)


async def test_receivers_of_one_name_are_told_apart(loopback, tmp_path, file):
    for folder in ("one", "two"):
        loopback.receive("twin", out=tmp_path / folder)
    assert outcomes(await loopback.deliver(file, 2)) == {"twin": "verified", "twin#2": "verified"}
