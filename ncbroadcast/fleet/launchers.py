"""Starts `ncb-recv` on other hosts with the user's own ssh, or Slurm's srun, and hears how each fares."""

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


class Remote:
    """One host, and what it has said."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.logged_in = asyncio.Event()
        self.ended = asyncio.Event()
        self.status: int | None = None  # of `ncb-recv`
        self.hook_problem = ""
        self._last_words = ""

    @property
    def cause(self) -> str:
        """Of its ending."""
        if self.status == _NOT_FOUND:
            return "ncb-recv is not on its PATH: install ncbroadcast there, or give --remote"
        if "--pushed" in self._last_words and "no such option" in self._last_words.lower():
            return "its ncb-recv is too old for ncb push: upgrade ncbroadcast there"
        return self._last_words or "it ended without a word"

    def hear(self, line: str) -> None:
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
            self._last_words = line[:300]


class Launch(NamedTuple):
    """A local process, and the hosts that it reaches. If `labelled`, lines start with a task's number."""

    command: list[str]
    remotes: dict[str, Remote]
    labelled: bool = False

    async def run(self, orders: bytes, dismissed: asyncio.Event) -> None:
        """Until it ends or is dismissed. The receivers stop when their input closes, however we end."""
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
            self._tell_all(f"cannot run {self.command[0]}: {error.strerror}")
            self._end_all()
            return
        assert process.stdin and process.stdout
        process.stdin.write(orders)
        reading, waiting = (
            asyncio.create_task(self._read(process.stdout)),
            asyncio.create_task(dismissed.wait()),
        )
        try:
            await asyncio.wait([reading, waiting], return_when=asyncio.FIRST_COMPLETED)
        finally:
            process.stdin.close()
            await _stop(process, patient=any(each.logged_in.is_set() for each in self.remotes.values()))
            for task in (reading, waiting):
                task.cancel()
            self._end_all()

    async def _read(self, output: asyncio.StreamReader) -> None:
        tasks: dict[str, Remote] = {}
        while not all(each.ended.is_set() for each in self.remotes.values()) and not output.at_eof():
            with suppress(ValueError):  # a line that is too long
                line = (await output.readline()).decode(errors="replace").strip()
                if self.labelled and (match := re.fullmatch(r"(\d+): (.*)", line)):
                    if named := self.remotes.get(match[2].removeprefix("ncb-on ")[:-1]):
                        tasks[match[1]] = named
                    if match[1] in tasks:
                        tasks[match[1]].hear(match[2])
                else:
                    self._tell_all(line)

    def _tell_all(self, line: str) -> None:
        for remote in self.remotes.values():
            remote.hear(line)

    def _end_all(self) -> None:
        for remote in self.remotes.values():
            remote.ended.set()


def by_ssh(ssh: str, host: str, remote: Remote, program: str) -> Launch:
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
    return Launch([*words, *options, host, shlex.join(_receiver(program))], {remote.name: remote})


def by_srun(remotes: dict[str, Remote], program: str) -> Launch:
    """One step with a task on each node, beside whatever else the job is running."""
    if not shutil.which("srun"):
        raise UsageError("this is a Slurm job, but srun is not on the PATH: add it, or give --ssh ssh")
    shape = [f"--nodelist={','.join(remotes)}", f"--nodes={len(remotes)}", f"--ntasks={len(remotes)}"]
    options = [
        "--ntasks-per-node=1",
        "--overlap",
        "--label",
        "--input=all",
        "--kill-on-bad-exit=0",
        "--wait=0",
    ]
    return Launch(["srun", *shape, *options, "--mpi=none", *_receiver(program)], remotes, labelled=True)


def _receiver(program: str) -> list[str]:
    """The same words for any login shell. pipx installs in a folder that only interactive ones search."""
    start = (
        f"{shlex.quote(program)} --pushed"
        if program[:2] != "~/"
        else f"~/{shlex.quote(program[2:])} --pushed"
    )
    return [
        "sh",
        "-c",
        f'echo "ncb-on $SLURMD_NODENAME."; PATH=$PATH:~/.local/bin; {start} 2>&1; echo "ncb-off $?"',
    ]


async def _stop(process: asyncio.subprocess.Process, *, patient: bool) -> None:
    for number in [0] * patient + [signal.SIGTERM, signal.SIGKILL]:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, number)
            with suppress(TimeoutError):
                await asyncio.wait_for(process.wait(), _EXIT_SECONDS)
