"""Sources that fail, are empty, lose something on the way, or are touched while they are sent."""

import io
import os
import signal

import psutil
import pytest

from ncbroadcast.events import Notice, Peer
from tests.programs.in_process import UNHURRIED, outcomes
from tests.support.processes import holds_copy, random_file, until


def test_a_commands_output_arrives(host, file):
    receiver = host.receive("r", "--once")
    sender = host.send("--receivers=1", "--stream-name", file.name, "--from-command", f"cat {file} | cat")
    assert (sender.exit_status(), receiver.exit_status()) == (0, 0) and holds_copy(host.folder / "r", file)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("cat /no/such/file | gzip", "exited with status 1"),
        ("head -c 3000000 /dev/urandom; kill -KILL $$", "was killed"),
        ("echo some; exec >&-; sleep 0.5; exit 7", "exited with status 7"),
        ("no-such-program", "exited with status 127"),
    ],
)
def test_a_command_that_fails_fails_every_receiver_and_replaces_nothing(host, command, cause):
    good = random_file(host.folder / "folder" / "stdin", 100)
    before = good.read_bytes()
    receivers = host.receive("folder", "--once", "--overwrite"), host.receive("pipe", "--out=-", json=False)
    sender = host.send("--receivers=2", "--from-command", command)
    assert [each.exit_status() for each in (sender, *receivers)] == [1, 1, 1]
    assert all(cause in each.log for each in (sender, *receivers))
    assert good.read_bytes() == before and os.listdir(good.parent) == ["stdin"]


def test_a_command_does_not_outlive_its_sender(host):
    host.receive("r")
    sender = host.send("--receivers=1", "--from-command", "trap '' TERM; sleep 100 | sleep 100")
    own = psutil.Process(sender.process.pid)
    family = until(lambda: len(found := own.children(recursive=True)) == 3 and found)
    assert sender.exit_status(after=signal.SIGTERM) == 130

    def is_gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    until(lambda: all(map(is_gone, family)))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "nothing to send"),
        (["--from-command=ls", "."], "drop the paths"),
        (["--from-command", " "], "needs a shell command"),
        (["--from-command=ls", "--follow-links"], "is for files and folders, not a stream"),
    ],
)
def test_wrong_calls(host, arguments, words):
    sender = host.send(*arguments)
    assert sender.exit_status() == 2 and words in sender.log


async def test_an_empty_stream_is_pointed_out_on_both_sides(loopback):
    receiver, sender = loopback.receive("r", once=True), loopback.send(io.BytesIO(), receivers=1)
    assert (await sender.ended()).ok and (await receiver.ended()).ok
    assert sender.events(Notice, kind="empty") and receiver.events(Notice, kind="empty")


async def test_links_out_of_the_tree_are_announced_first_or_followed(loopback, file, tmp_path):
    (tmp_path / "snapshot").mkdir()
    (tmp_path / "snapshot" / file.name).symlink_to(file)
    loopback.receive("r", overwrite=True)
    sender = loopback.send(tmp_path / "snapshot", receivers=1)
    await sender.ended()
    assert sender.seen.index(sender.events(Notice, kind="outside-links")[0]) < sender.seen.index(
        sender.events(Peer)[0]
    )
    assert (await loopback.deliver(tmp_path / "snapshot", follow_links=True)).ok
    copy = tmp_path / "r" / "snapshot"
    assert holds_copy(copy, file) and not (copy / file.name).is_symlink()


async def test_a_source_whose_metadata_keeps_changing_is_still_sent(loopback, file, tmp_path):
    def on_event(event):
        os.utime(file)

    loopback.receive("r")
    summary = await loopback.send(file, receivers=1, on_event=on_event, **UNHURRIED).task
    assert summary.ok and holds_copy(tmp_path / "r", file)


async def test_receivers_that_are_alike_on_one_host_count_apart_and_restart_as_themselves(loopback, file):
    copies = [io.BytesIO() for _ in range(3)]
    first, _ = (loopback.receive("pc", out=copy) for copy in copies[:2])
    sender = loopback.send(file, receivers=2, **UNHURRIED)
    await first.wait_for_data()
    first.stop.set()
    await first.ended()
    loopback.receive("pc", out=copies[2])
    assert list(outcomes(await sender.ended()).values()) == ["verified"] * 2
    assert copies[1].getvalue() == copies[2].getvalue() == file.read_bytes()


async def test_each_entry_left_out_is_named_at_the_receiver(loopback, tmp_path):
    for name in "abc":
        random_file(tmp_path / "tree" / name, 10)
    for name in "ab":
        random_file(tmp_path / "r" / "tree" / name, 5)
    receiver = loopback.receive("r", once=True)
    assert "also left out: tree/b" in (await loopback.deliver(tmp_path / "tree")).receivers[0].reason
    await receiver.ended()
    assert len(receiver.events(Notice, kind="left-out")) == 2
    assert holds_copy(tmp_path / "r" / "tree", tmp_path / "tree" / "c")
