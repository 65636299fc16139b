"""Streams in and out."""

import io
import os
import signal
import subprocess
from subprocess import PIPE

import pytest

from ncbroadcast.events import Received
from tests.programs.in_process import eventually, outcomes
from tests.support.processes import WAIT_LIMIT, holds_copy, random_file, until


@pytest.fixture
def pipe():
    ends = os.pipe()
    with open(ends[0], "rb", buffering=0) as reader, open(ends[1], "wb", buffering=0) as writer:
        yield reader, writer


def test_tar_to_tar(host, tmp_path, file):
    (tmp_path / "out").mkdir()
    receiver = host.receive("piped", "--out=-", "--once", "--erasure=0.2", json=False, stdout=PIPE)
    unpack = host.start("tar", "x", "-C", tmp_path / "out", stdin=receiver.process.stdout)
    pack = host.start("tar", "c", "-C", file.parent, file.name, stdout=PIPE)
    sender = host.send("--receivers=1", "--block-packets=32", "-", stdin=pack.process.stdout)
    assert [program.exit_status() for program in (sender, receiver, unpack)] == [0, 0, 0]
    assert holds_copy(tmp_path / "out", file)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, "interrupted"), (signal.SIGKILL, "timeout")])
def test_a_cut_stream_exits_1(host, number, status):
    receiver = host.receive("piped", "--out=-", *["--timeout=3"] * (status == "timeout"), json=False)
    sender = host.send("--receivers=1", "-", stdin=PIPE, bufsize=0)
    sender.process.stdin.write(b"the first part")
    until(lambda: receiver.output == b"the first part")  # without waiting for a block to fill
    sender.exit_status(after=number)
    assert receiver.exit_status() == 1
    assert f"({status})" in receiver.log.splitlines()[-1]


def test_a_reader_that_leaves_fails_the_transfer(host, file):
    receiver = host.receive("piped", "--out=-", json=False, stdout=PIPE)
    receiver.process.stdout.close()
    sender = host.send("--receivers=1", file)
    assert (sender.exit_status(), receiver.exit_status()) == (1, 1)
    assert sender.outcomes() == {"piped": "io-error"}


def test_a_slow_reader_holds_the_producer_back_in_bounded_memory(host):
    size = 300_000_000
    receiver = host.receive("piped", "--out=-", json=False, stdout=PIPE)
    producer = host.start("head", "-c", str(size), "/dev/zero", stdout=PIPE)
    sender = host.send("--receivers=1", "-", stdin=producer.process.stdout)
    sender.wait_for("progress", count=6)
    assert producer.process.poll() is None
    most = ["dd", "bs=1000000", "count=220", "iflag=fullblock", "of=/dev/null", "status=none"]
    subprocess.run(most, stdin=receiver.process.stdout, check=True, timeout=WAIT_LIMIT)
    assert sender.peak_memory() < 200e6 and receiver.peak_memory() < 200e6
    rest = host.start("wc", "-c", stdin=receiver.process.stdout)
    assert [program.exit_status() for program in (sender, receiver, rest)] == [0, 0, 0]
    assert int(rest.output) == size - 220_000_000


async def test_a_folder_does_not_fit_a_pipe(loopback, file):
    loopback.receive("piped", out=io.BytesIO())
    summary = await loopback.deliver(file.parent)
    assert outcomes(summary) == {"piped": "refused"}
    assert "tar" in summary.receivers[0].reason


async def test_a_slightly_late_joiner_gets_the_whole_stream(loopback, pipe):
    reader, writer = pipe
    early, late = io.BytesIO(), io.BytesIO()
    loopback.receive("early", out=early)
    sender = loopback.send(reader, receivers=1)
    writer.write(b"first, ")
    await eventually(early.getvalue)
    loopback.receive("late", out=late)
    await eventually(late.getvalue)
    writer.write(b"second")
    writer.close()
    assert (await sender.ended()).ok
    assert early.getvalue() == late.getvalue() == b"first, second"


async def test_a_joiner_is_refused_once_the_start_of_the_stream_has_gone(loopback, tmp_path, pipe):
    reader, writer = pipe
    early, start = io.BytesIO(), random_file(tmp_path / "start", 40_000).read_bytes()
    loopback.receive("early", out=early)
    sender = loopback.send(reader, receivers=1, packet_size=64, block_packets=2)  # a window of 23 kB
    writer.write(start)
    await eventually(lambda: early.getvalue() == start)
    received = await loopback.receive("late").wait_for(Received)
    writer.close()
    assert outcomes(await sender.ended()) == {"early": "verified", "late": "late"}
    assert received.status == "late"
