"""--trace, through the programs and the API."""

import asyncio
import json
import os
import sys

import pytest

import ncbroadcast
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Notice
from tests.programs.in_process import UNHURRIED, as_options
from tests.support.processes import NCB, WAIT_LIMIT


def decisions(path):
    return [json.loads(line, parse_constant=pytest.fail) for line in path.read_text().splitlines()]


@pytest.mark.parametrize(("option", "reason"), [("rate", "grow"), ("fixed_rate", "fixed")])
def test_a_transfer(host, file, tmp_path, option, reason):
    host.receive("r", "--once")
    sender = host.send(file, "--receivers=1", *as_options({option: 4_000_000, "trace": tmp_path / "trace"}))
    assert sender.exit_status() == 0
    lines = decisions(tmp_path / "trace")
    assert reason in {line["reason"] for line in lines}
    assert max(line["rate"] for line in lines) == 4e6
    times = [line["time"] for line in lines]
    assert times == sorted(times) and 0 < times[0] < WAIT_LIMIT
    assert {"path", "throughput", "queue", "min_rtt", "loss", "copies"} <= lines[0].keys()


async def test_a_live_stream(channel, tmp_path):
    async def messages():
        for _ in range(100 * int(WAIT_LIMIT)):
            if (tmp_path / "trace").stat().st_size:
                return
            yield bytes(1000)
            await asyncio.sleep(0.01)

    async def watch():
        async for _ in ncbroadcast.receive_live(once=True, **channel):
            pass

    sending = ncbroadcast.send_live(messages(), receivers=1, trace=tmp_path / "trace", **channel)
    await asyncio.wait_for(asyncio.gather(sending, watch()), WAIT_LIMIT)
    first = decisions(tmp_path / "trace")[0]
    assert (first["phase"], first["ceiling"]) == ("uncapped", None) and first["rate"] > 0


@pytest.mark.parametrize("name", ["source/data.bin", "link", "missing/trace", "source"])
async def test_only_a_new_file_will_do(channel, file, tmp_path, name):
    (tmp_path / "link").symlink_to(file)
    before, events = file.read_bytes(), []
    with pytest.raises(UsageError, match="--trace"):
        await ncbroadcast.send(file, trace=tmp_path / name, wait=1, on_event=events.append, **channel)
    assert file.read_bytes() == before and not events


def test_push_refuses_before_it_logs_in(host, file, channel):
    options = as_options({"interface": channel["interface"], "trace": file, "ssh": "false"})
    push = host.start(*NCB, "push", *options, file, "localhost:in")
    assert push.exit_status() == 2 and "name a new file" in push.log


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
async def test_a_full_disk_is_reported_once_and_spoils_nothing(loopback, file):
    loopback.receive("out")
    sender = loopback.send(file, receivers=1, trace="/dev/full", **UNHURRIED)
    assert (await sender.ended()).ok
    [notice] = sender.events(Notice, kind="trace-failed")
    assert "No space left" in notice.message


async def test_a_pipe_can_take_it(loopback, file):
    reader, writer = os.pipe()
    with open(reader) as lines:
        with open(writer):
            loopback.receive("out", once=True)
            await loopback.send(file, receivers=1, rate=4_000_000, trace=f"/dev/fd/{writer}").task
        assert {json.loads(line)["path"] for line in lines} == {"out"}


async def test_a_run_that_decided_nothing_leaves_no_file_in_the_way(channel, file, tmp_path):
    await ncbroadcast.send(file, trace=tmp_path / "trace", wait=0, **channel)
    assert not (tmp_path / "trace").exists()
