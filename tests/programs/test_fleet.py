"""Receivers and senders that come late, die, or start again."""

import asyncio
import os
import signal
import subprocess
import threading

from ncbroadcast.events import Notice, Peer, Received, Started
from ncbroadcast.storage.sink.folder import FolderSink
from tests.programs.in_process import SMALL_BLOCKS, UNHURRIED, as_options, outcomes
from tests.support.processes import WAIT_LIMIT, holds_copy, random_file

# The `file` fixture takes over three seconds, so a kill after a quarter of it has two to spare.
STEADY = {**SMALL_BLOCKS, "rate": 1_000_000}
QUARTER = 100_000


def share_sent(summary):
    """Of the file's packets, which hold about 1,400 bytes each."""
    return (summary.systematic_packets + summary.coded_packets) / (summary.bytes / 1400)


async def test_a_late_joiner_gets_everything(loopback, tmp_path, file):
    loopback.receive("early", erasure=0.1)
    sender = loopback.send(file, **UNHURRIED)
    await sender.wait_for_data()
    loopback.receive("late", erasure=0.1)
    assert outcomes(await sender.ended()) == {"early": "verified", "late": "verified"}
    assert holds_copy(tmp_path / "late", file)


async def test_wait_serves_those_present_and_the_last_may_still_join(loopback, file):
    loopback.receive("early")
    sender = loopback.send(file, receivers=2, wait=2, **UNHURRIED)
    await sender.wait_for_data()
    loopback.receive("late")
    assert (await sender.ended()).ok


async def test_too_few_receivers_is_a_failure(loopback, tmp_path, file):
    loopback.receive("only")
    start = asyncio.Event()
    sender = loopback.send(file, receivers=2, start=start)
    await sender.wait_for(Peer, status="joined")
    await asyncio.sleep(1.2)  # longer than a sender with no number waits
    assert not sender.events(Started)
    start.set()
    summary = await sender.ended()
    assert (summary.ok, summary.reason) == (False, "only 1 of 2 receivers verified")
    assert holds_copy(tmp_path / "only", file)


def test_waiting_for_nobody_exits_1(host, file):
    sender = host.send("--wait=0", file)
    assert sender.exit_status() == 1
    assert "nobody joined within 0.5 s" in sender.log


def test_a_dead_receiver_is_named_and_the_other_finishes(host, tmp_path, file):
    host.receive("alive")
    doomed = host.receive("doomed")
    doomed.wait_for("listening")
    sender = host.send("--receivers=2", "--timeout=4", "-", stdin=subprocess.PIPE)
    sender.wait_for("started")
    doomed.exit_status(after=signal.SIGKILL)
    with sender.process.stdin as stream:
        stream.write(file.read_bytes())
    assert sender.exit_status() == 1
    assert sender.outcomes() == {"alive": "verified", "doomed": "timeout"}
    assert "no copy at doomed (timeout)" in sender.log.splitlines()[-1]
    assert (tmp_path / "alive" / "stdin").read_bytes() == file.read_bytes()


async def test_a_frozen_receiver_holds_nobody_up_and_is_caught_up(loopback, host, tmp_path, file):
    frozen, healthy = host.receive("frozen"), loopback.receive("healthy")
    sender = loopback.send(file, receivers=2, **UNHURRIED)
    await sender.wait_for(Started)
    frozen.process.send_signal(signal.SIGSTOP)
    assert (await healthy.wait_for(Received)).ok
    frozen.process.send_signal(signal.SIGCONT)
    assert (await sender.ended()).ok
    assert holds_copy(tmp_path / "frozen", file)


async def test_a_killed_receiver_resumes(loopback, host, tmp_path, file):
    first = host.receive("out")
    sender = loopback.send(file, receivers=1, **STEADY)
    await sender.wait_for_data(more_than=QUARTER)
    first.exit_status(after=signal.SIGKILL)
    sender.stop.set()
    await sender.ended()
    assert not (tmp_path / "out" / file.name).exists()

    loopback.receive("out")
    summary = await loopback.deliver(file, **SMALL_BLOCKS)
    assert holds_copy(tmp_path / "out", file)
    assert share_sent(summary) < 0.8
    assert os.listdir(tmp_path / "out") == [file.name]


async def test_a_killed_receiver_takes_its_own_place_in_the_same_transfer(loopback, host, tmp_path, file):
    first = host.receive("out")
    sender = loopback.send(file, receivers=1, **STEADY)
    await sender.wait_for_data(more_than=QUARTER)
    first.exit_status(after=signal.SIGKILL)
    loopback.receive("out")
    summary = await sender.ended()
    assert (summary.ok, outcomes(summary)) == (True, {"out": "verified"})
    assert holds_copy(tmp_path / "out", file)
    assert share_sent(summary) < 1.25


async def kill_a_sender_part_way(host, receiver, file):
    sender = host.send("--receivers=1", *as_options(STEADY), file)
    await receiver.wait_for_data(more_than=QUARTER)
    sender.exit_status(after=signal.SIGKILL)


async def test_a_killed_sender_resumes(loopback, host, tmp_path, file):
    receiver = loopback.receive("out", once=True)
    await kill_a_sender_part_way(host, receiver, file)
    summary = await loopback.deliver(file, **SMALL_BLOCKS)
    assert summary.ok and (await receiver.ended()).ok
    assert receiver.events(Notice, kind="restarted")
    assert holds_copy(tmp_path / "out", file)
    assert share_sent(summary) < 0.8


async def test_a_source_that_changed_while_the_sender_was_dead_is_noticed(loopback, host, tmp_path, file):
    await kill_a_sender_part_way(host, loopback.receive("out"), file)
    before = file.stat()
    random_file(file, before.st_size)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (await loopback.deliver(file, **SMALL_BLOCKS)).ok
    assert holds_copy(tmp_path / "out", file)


async def test_a_receiver_that_leaves_before_the_start_is_not_counted(loopback, file):
    leaver = loopback.receive("leaver")
    sender = loopback.send(file, receivers=2)
    await sender.wait_for(Peer, status="joined")
    leaver.stop.set()
    await sender.wait_for(Peer, status="interrupted")
    for name in ("a", "b"):
        loopback.receive(name)
    summary = await sender.ended()
    assert (summary.ok, outcomes(summary)) == (True, {"a": "verified", "b": "verified"})


async def test_a_transfer_does_not_wait_for_the_sync_of_another(loopback, file, tmp_path, monkeypatch):
    commit, entered, released = FolderSink.commit, threading.Event(), threading.Event()

    def slow_the_first_time(sink):
        if not entered.is_set():
            entered.set()
            released.wait(WAIT_LIMIT)
        return commit(sink)

    monkeypatch.setattr(FolderSink, "commit", slow_the_first_time)
    loopback.receive("r")
    first = asyncio.create_task(loopback.deliver(file))
    await asyncio.to_thread(entered.wait, WAIT_LIMIT)
    second = await loopback.deliver(random_file(tmp_path / "other", 1000))
    assert second.ok and not first.done()
    released.set()
    assert (await first).ok
