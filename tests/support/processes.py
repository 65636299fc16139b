"""Runs `ncb-send` and `ncb-recv` as real processes, and waits on what they say."""

import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

WAIT_LIMIT = 60  # seconds: far more than anything takes, even on a loaded machine

SEND = (sys.executable, "-m", "ncb_send")
RECV = (sys.executable, "-m", "ncb_recv")
NCB = (sys.executable, "-c", "from ncbroadcast.cli.launch import ncb; ncb()")

_spawn_here = partial(subprocess.Popen, start_new_session=True)


def until(condition, describe=lambda: "the condition never held"):
    """The condition's first true value."""
    deadline = time.monotonic() + WAIT_LIMIT
    while not (value := condition()):
        assert time.monotonic() < deadline, describe()
        time.sleep(0.02)
    return value


def private_channel():
    """A group and a free port on loopback, as keywords. Ephemeral ports lie above, so none can take it."""
    chooser = random.SystemRandom()
    for port in chooser.sample(range(10_000, 30_000), 100):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            group = f"239.255.{chooser.randrange(1, 255)}.{chooser.randrange(1, 255)}"
            return {"interface": "127.0.0.1", "group": group, "port": port}
    raise AssertionError("no UDP port is free")


def random_file(path: Path, size: int) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(os.urandom(size))
    return path


def holds_copy(folder: Path, file: Path) -> bool:
    copy = folder / file.name
    return copy.is_file() and copy.read_bytes() == file.read_bytes()


class Program:
    """A process whose output goes to files, so that it never waits for the test to read."""

    def __init__(self, spawn: Callable[..., subprocess.Popen], command, stem: Path, **popen):
        self._stdout, self._stderr = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._stdout.open("wb") as stdout, self._stderr.open("wb") as stderr:
            streams = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr}
            self.process = spawn(list(map(os.fspath, command)), **streams | popen)

    @property
    def output(self) -> bytes:
        return self._stdout.read_bytes()

    @property
    def log(self) -> str:
        return self._stderr.read_text(encoding="utf-8")

    def events(self, event=None, /, **fields) -> list[dict]:
        """The JSON events so far, or those of a name that have some fields."""
        wanted = fields | ({"event": event} if event else {})
        found = map(json.loads, self.output.split(b"\n")[:-1])
        return [each for each in found if wanted.items() <= each.items()]

    def wait_for(self, event, /, count=1, **fields) -> dict:
        return self._wait(lambda: self.events(event, **fields)[count - 1 :])[0]

    def wait_for_data(self, more_than=0) -> None:
        self._wait(lambda: any(progress["bytes"] > more_than for progress in self.events("progress")))

    def wait_for_log(self, text: str) -> None:
        self._wait(lambda: text in self.log)

    def exit_status(self, after: signal.Signals | None = None) -> int:
        if after:
            self.process.send_signal(after)
        until(lambda: self.process.poll() is not None, lambda: f"it is still running:\n{self.log}")
        assert "Traceback" not in self.log, self.log
        return self.process.returncode

    def outcomes(self) -> dict[str, str]:
        """Each receiver's status in a sender's summary."""
        return {peer["name"]: peer["status"] for peer in self.wait_for("summary")["receivers"]}

    def peak_memory(self) -> int:
        """Bytes."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])

    def _wait(self, condition):
        def checked():
            exited, value = self.process.poll() is not None, condition()
            assert value or not exited, f"it exited with {self.process.returncode}:\n{self.log}"
            return value

        return until(checked, lambda: f"it never said so:\n{self.log}")


class Host:
    """Starts programs in one place, each with the options `pinned`, and kills what is left of them."""

    def __init__(self, folder: Path, pinned=(), spawn=_spawn_here):
        self.folder, self.pinned = folder, tuple(pinned)
        self._spawn = spawn
        self._programs: list[Program] = []
        self._logs = folder / f"logs-{id(self)}"
        self._logs.mkdir()

    def start(self, *command, **popen) -> Program:
        program = Program(self._spawn, command, self._logs / str(len(self._programs)), **popen)
        self._programs.append(program)
        return program

    def send(self, *arguments, json=True, program=SEND, **popen) -> Program:
        return self.start(*program, *self.pinned, *["--json"] * json, *arguments, **popen)

    def receive(self, name, *arguments, json=True, program=RECV, **popen) -> Program:
        """A receiver that writes in the folder of its name."""
        named = "--name", name, "--out", self.folder / name
        return self.start(*program, *self.pinned, *named, *["--json"] * json, *arguments, **popen)

    def close(self) -> None:
        for program in self._programs:
            if program.process.poll() is None:
                os.killpg(program.process.pid, signal.SIGKILL)
            with program.process:  # which reaps it, and closes its pipes
                print(f"$ {' '.join(program.process.args)}\n{program.log}")  # shown if the test failed
