"""Starts `ncb-recv` on other hosts with the user's own ssh, or Slurm's srun, and follows its output."""

import asyncio
import json
import os
import re
import shlex
import shutil
import signal
from contextlib import suppress
from typing import NamedTuple

from ncbroadcast.errors import UsageError
from ncbroadcast.platform.processes import end_with_parent

_NOT_FOUND = 127
_EXIT_SECONDS = 3.0  # after its input has closed, and again after SIGTERM
_LONGEST_LINE = 1 << 20


class RemoteHost:
    """The state of one host's login and receiver, as the lines of its output tell it."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.logged_in = asyncio.Event()
        self.ended = asyncio.Event()
        self.status: int | None = None  # of `ncb-recv`
        self.hook_problem = ""
        self._last_line = ""

    @property
    def exit_reason(self) -> str:
        """Why this host's receiver exited."""
        if self.status == _NOT_FOUND:
            return "ncb-recv is not on its PATH: install ncbroadcast there, or give --remote"
        if "--pushed" in self._last_line and "no such option" in self._last_line.lower():
            return "its ncb-recv is too old for ncb push: upgrade ncbroadcast there"
        return self._last_line or "it ended without a word"

    def handle_line(self, line: str) -> None:
        if line.startswith("{"):
            with suppress(ValueError, KeyError):
                if (event := json.loads(line))["kind"] == "on-complete":
                    self.hook_problem = self.hook_problem or str(event["message"])
        elif line.startswith("ncb-on "):
            self.logged_in.set()
        elif match := re.fullmatch(r"ncb-off (\d+)", line):
            self.status = int(match[1])
            self.ended.set()
        elif line and not self.ended.is_set():
            self._last_line = line[:300]


class Launcher(NamedTuple):
    """An ssh or srun command, and the hosts that it reaches. If `labelled`, lines start with a task ID."""

    command: list[str]
    remotes: dict[str, RemoteHost]
    labelled: bool = False

    async def run(self, orders: bytes, dismissed: asyncio.Event) -> None:
        """Runs it until it exits or `dismissed` is set. Receivers stop when their input closes."""
        try:
            process = await asyncio.create_subprocess_exec(
                *self.command,
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.STDOUT,
                limit=_LONGEST_LINE,
                start_new_session=True,  # so that Ctrl-C is ours to pass on, and nothing prompts
                preexec_fn=end_with_parent(),  # a login that hangs would not notice its input closing
            )
        except OSError as error:
            self._broadcast_line(f"cannot run {self.command[0]}: {error.strerror}")
            self._end_all()
            return
        assert process.stdin and process.stdout
        process.stdin.write(orders)
        reading = asyncio.create_task(self._read(process.stdout))
        waiting = asyncio.create_task(dismissed.wait())
        try:
            await asyncio.wait([reading, waiting], return_when=asyncio.FIRST_COMPLETED)
        finally:
            process.stdin.close()
            await _stop(process, patient=any(each.logged_in.is_set() for each in self.remotes.values()))
            for task in (reading, waiting):
                task.cancel()
            self._end_all()

    async def _read(self, output: asyncio.StreamReader) -> None:
        tasks: dict[str, RemoteHost] = {}
        while not all(each.ended.is_set() for each in self.remotes.values()) and not output.at_eof():
            with suppress(ValueError):  # a line that is too long
                line = (await output.readline()).decode(errors="replace").strip()
                if self.labelled and (match := re.fullmatch(r"(\d+): (.*)", line)):
                    if named := self.remotes.get(match[2].removeprefix("ncb-on ")[:-1]):
                        tasks[match[1]] = named
                    if match[1] in tasks:
                        tasks[match[1]].handle_line(match[2])
                else:
                    self._broadcast_line(line)

    def _broadcast_line(self, line: str) -> None:
        for remote in self.remotes.values():
            remote.handle_line(line)

    def _end_all(self) -> None:
        for remote in self.remotes.values():
            remote.ended.set()


def by_ssh(ssh: str, host: str, remote: RemoteHost, program: str) -> Launcher:
    """Any other command than `ssh` is given only the host and the remote command, as rsync would give it."""
    try:
        words = shlex.split(ssh)
    except ValueError:
        words = []
    if not (words and shutil.which(words[0])):
        raise UsageError(
            f"--ssh '{ssh}' does not start with a program: install OpenSSH's client, or name one"
        )
    options = ["-T", "-o", "BatchMode=yes", "--"] if os.path.basename(words[0]) == "ssh" else []
    return Launcher([*words, *options, host, shlex.join(_remote_command(program))], {remote.name: remote})


def by_srun(remotes: dict[str, RemoteHost], program: str) -> Launcher:
    """One step with a task on each node, beside whatever else the job is running."""
    if not shutil.which("srun"):
        raise UsageError("this is a Slurm job, but srun is not on the PATH: add it, or give --ssh ssh")
    shape = [f"--nodelist={','.join(remotes)}", f"--nodes={len(remotes)}", f"--ntasks={len(remotes)}"]
    options = ["--ntasks-per-node=1", "--overlap", "--label", "--input=all"]
    keep_going = ["--kill-on-bad-exit=0", "--wait=0"]  # one node's exit must not end the others
    command = ["srun", *shape, *options, *keep_going, "--mpi=none", *_remote_command(program)]
    return Launcher(command, remotes, labelled=True)


def _remote_command(program: str) -> list[str]:
    """Through `sh`, whatever the login shell. pipx installs in ~/.local/bin, which the PATH may lack."""
    path = f"~/{shlex.quote(program[2:])}" if program.startswith("~/") else shlex.quote(program)
    start = f"PATH=$PATH:~/.local/bin; {path} --pushed 2>&1"
    return ["sh", "-c", f'echo "ncb-on $SLURMD_NODENAME."; {start}; echo "ncb-off $?"']


async def _stop(process: asyncio.subprocess.Process, *, patient: bool) -> None:
    """If `patient`, it first gets time to exit by itself: signal 0 does nothing."""
    signals = [signal.SIGTERM, signal.SIGKILL]
    for number in [0, *signals] if patient else signals:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, number)
            with suppress(TimeoutError):
                await asyncio.wait_for(process.wait(), _EXIT_SECONDS)
