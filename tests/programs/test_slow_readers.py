"""Output to a reader that is slow or has stopped, through descriptors that block and that do not."""

import fcntl
import json
import os
import pty
import signal
import sys
import termios
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

from ncbroadcast.cli import output
from ncbroadcast.cli.sender_display import SenderDisplay
from ncbroadcast.events import Notice, Progress
from tests.support.processes import NCB, holds_copy, until

PIPE_BYTES = 4096
MESSAGES = [f"{number}:" + "x" * 5000 for number in range(40)]
either_mode = pytest.mark.parametrize("blocking", [False, True], ids=["non-blocking", "blocking"])


@contextmanager
def small_pipe(*, blocking=False):
    ends = os.pipe()
    fcntl.fcntl(ends[1], fcntl.F_SETPIPE_SZ, PIPE_BYTES)
    os.set_blocking(ends[1], blocking)
    with open(ends[0], "rb", buffering=0) as reader, open(ends[1], "w") as writer:
        yield reader, writer


def read_all(reader):
    content = b""
    with suppress(OSError):  # a terminal ends with EIO
        while more := reader.read(PIPE_BYTES):
            content += more
    return content.decode()


def shown_to_a_late_reader(events, reader, writer, *, json):
    display = SenderDisplay(None, live=False, json=json, quiet=False, verbose=False)
    for event in events:
        display.show(event)
    with ThreadPoolExecutor() as pool, writer:
        reading = pool.submit(read_all, reader)
        display.close()
    return reading.result()


def test_lines_stay_whole_when_both_streams_share_a_full_pipe(monkeypatch):
    with small_pipe() as (reader, writer), monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", writer)
        patch.setattr(sys, "stderr", writer)
        text = shown_to_a_late_reader([Notice("test", each) for each in MESSAGES], reader, writer, json=True)
    lines = text.splitlines()
    assert [json.loads(line)["message"] for line in lines[::2]] == MESSAGES
    assert lines[1::2] == [f"Note: {each}" for each in MESSAGES]


def test_a_full_terminal_loses_no_message(monkeypatch):
    ends = pty.openpty()
    os.set_blocking(ends[1], False)
    with open(ends[0], "rb", buffering=0) as reader, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", os.fdopen(ends[1], "w"))
        text = shown_to_a_late_reader(
            [Notice("test", each) for each in MESSAGES], reader, sys.stderr, json=False
        )
    assert text.count("x") == 5000 * len(MESSAGES)


def test_a_reader_that_is_behind_misses_progress_and_nothing_else(monkeypatch):
    events = [*[Progress("t", 1, 2, 0, None, ())] * 5000, Notice("test", "the end")]
    with small_pipe() as (reader, writer), monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", writer)
        lines = shown_to_a_late_reader(events, reader, writer, json=True).splitlines()
    *progress, last = map(json.loads, lines)
    assert 0 < len(progress) < 5000 and last["message"] == "the end"


@either_mode
@pytest.mark.parametrize("signalled", [False, True])
def test_a_reader_that_has_stopped_is_waited_for_until_a_signal(host, tmp_path, file, blocking, signalled):
    with small_pipe(blocking=blocking) as (reader, writer):
        os.write(writer.fileno(), b"\n" * PIPE_BYTES)
        impatient = f"import {output.__name__} as o, ncb_recv.main as m; o._STALL_SECONDS = 0.01; m.main()"
        options = () if signalled else ("--once",)
        receiver = host.receive("out", *options, program=(sys.executable, "-c", impatient), stdout=writer)
        writer.close()
        assert host.send("--receivers=1", file).exit_status() == 0 and holds_copy(tmp_path / "out", file)
        if signalled:
            assert receiver.exit_status(after=signal.SIGTERM) == 0
        else:
            time.sleep(0.5)
            assert json.loads(read_all(reader).splitlines()[-1])["status"] == "verified"
            assert receiver.exit_status() == 0


def test_a_result_that_is_longer_than_the_pipe_comes_whole(host, tmp_path):
    (tmp_path / "sfm").write_text("1 " * 1000)
    with small_pipe() as (reader, writer):
        plan = host.start(*NCB, "plan", "--json", "--scheme=rlnc", tmp_path / "sfm", stdout=writer)
        writer.close()
        until(lambda: any(fcntl.ioctl(reader, termios.FIONREAD, bytes(4))) or plan.process.poll() is not None)
        assert json.loads(read_all(reader))["transmissions"] == 1000
    assert plan.exit_status() == 0
