"""One file, one tool, one private LAN of namespaces: the measurement behind the network benchmarks."""

import math
import os
import select
import shlex
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path

import psutil

from benchmarks.air import PRESETS, attach
from ncbroadcast.storage.holes import data_chunks
from tests.support.lan import Lan

PROGRAMS = {"ncb": "ncb-send", "udpcast": "udp-sender", "UFTP": "uftp", "NORM": "normCast"}
ZSTD_PIPE = "udpcast with zstd"  # as Clonezilla and FOG run it
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}

Meanwhile = Callable[[Lan], AbstractContextManager[object]]  # surrounds the transfer


@dataclass(frozen=True)
class Case:
    receivers: int
    loss: float
    mbit: float  # the sender's link; 0 for no limit
    megabytes: int
    feedback_loss: float = 0.0
    port_mbit: float = 0.0  # the switch port of the first receiver
    send_options: str = ""
    receive_options: str = ""
    timeout: float = 60.0
    make: Callable[[Path], object] | None = None  # writes the source, in place of random bytes
    age: Callable[[Path, Path, int], object] | None = None  # makes a receiver's old copy from the source
    mtu: int = 1500
    offload: bool = False
    programs: str = ""  # the folder of another release's programs, with its slash
    air: str = ""  # the name of a cell or a long path, in place of `mbit`
    gathers: bool = False  # whether ncb is not told how many receivers there are
    scratch: str = "/dev/shm"

    def __str__(self) -> str:
        link = f"{self.mbit:,g} Mbit/s" if self.mbit else self.air or "no limit"
        loss = f"{self.loss:.0%} loss" + (" both ways" if self.feedback_loss else "")
        return f"{self.receivers} receivers, {loss}, {link}, {self.megabytes} MB"


@dataclass(frozen=True)
class Result:
    """A run that did not give every receiver an exact copy took for ever."""

    seconds: float  # from the sender's start to its exit
    airtime: float  # Ethernet bytes sent for each byte of the file
    feedback: float  # the same, from all receivers
    sender_megabytes: float  # peak resident memory
    receiver_megabytes: float
    sender_cpu: float  # seconds in user mode
    receiver_cpu: float


def median(results: list[Result]) -> Result:
    return Result(
        *(statistics.median(getattr(each, field.name) for each in results) for field in fields(Result))
    )


def run(tool: str, case: Case, meanwhile: Meanwhile = nullcontext) -> Result:
    hosts, size = range(1, case.receivers + 1), case.megabytes * 10**6
    with (
        tempfile.TemporaryDirectory(dir=case.scratch) as scratch,
        Lan([case.loss] * case.receivers, case.mbit, case.feedback_loss, case.mtu, case.offload) as lan,
    ):
        file = Path(scratch, "file.bin")
        (case.make or partial(write_random, megabytes=case.megabytes))(file)
        if case.air:
            attach(lan, PRESETS[case.air])
        if case.port_mbit:
            lan.limit_port(1, case.port_mbit)
        for host in hosts:
            Path(scratch, str(host)).mkdir()
            if case.age:
                case.age(file, Path(scratch, str(host), file.name), host)
        Path("/proc/self/clear_refs").write_text("5")  # resets our peak memory, which a child would inherit
        receivers = []
        for host in hosts:
            command = _receive_command(tool, case, host, Path(scratch, str(host), file.name))
            receivers.append(lan.start(host, shlex.split(command), **_QUIET))
        await_idle(receivers)
        with meanwhile(lan):
            if case.scratch == Case.scratch:
                warm_memory(size * case.receivers)
            started = time.monotonic()
            sender = lan.start(0, shlex.split(_send_command(tool, case, file)), **_QUIET)
            succeeded, sender_megabytes, sender_cpu = _await_exit(sender, case.timeout)
            seconds = time.monotonic() - started
        _, receiver_megabytes, receiver_cpu = _await_exit(
            receivers[0], 3 if tool in ("ncb", ZSTD_PIPE) else 0.5
        )
        time.sleep(0.5)  # for the others
        copies = (Path(scratch, str(host), file.name) for host in hosts)
        whole = succeeded and all(copy.exists() and _is_same(file, copy) for copy in copies)
        airtime, feedback = lan.bytes_sent(0) / size, sum(map(lan.bytes_sent, hosts)) / size
        return Result(
            seconds if whole else math.inf,
            airtime,
            feedback,
            sender_megabytes,
            receiver_megabytes,
            sender_cpu,
            receiver_cpu,
        )


def warm_memory(size: int) -> None:
    """A virtual machine gives free pages back to its host, and whoever next writes to them would pay."""
    with tempfile.TemporaryFile(dir=Case.scratch) as file:
        os.posix_fallocate(file.fileno(), 0, min(size + (1 << 28), psutil.virtual_memory().available // 2))


def write_random(file: Path, megabytes: int) -> None:
    with file.open("wb") as output:
        for _ in range(megabytes):
            output.write(os.urandom(10**6))


def _is_same(first: Path, second: Path) -> bool:
    """Without reading what is a hole in both."""
    if first.is_dir():
        return subprocess.run(["diff", "-rq", first, second]).returncode == 0
    size = first.stat().st_size
    with first.open("rb") as one, second.open("rb") as other:
        return size == second.stat().st_size and all(
            os.pread(b.fileno(), len(chunk), offset) == chunk
            for a, b in ((one, other), (other, one))
            for offset, chunk in data_chunks(a.fileno(), 0, size)
        )


def await_idle(processes: list[subprocess.Popen[bytes]]) -> None:
    """Until the receivers have started up, however many there are."""
    watched, used = [psutil.Process(process.pid) for process in processes], -1.0
    for _ in range(300):
        time.sleep(0.5)
        before, used = used, sum(sum(process.cpu_times()[:2]) for process in watched)
        if used - before < 0.05:
            return


def _await_exit(process: subprocess.Popen[bytes], timeout: float) -> tuple[bool, float, float]:
    """Whether it succeeded in time, its peak memory, and its time in user mode."""
    with open(os.pidfd_open(process.pid)) as exited:
        if not select.select([exited], [], [], timeout)[0]:
            return False, math.nan, math.nan
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return process.returncode == 0, usage.ru_maxrss * 1024 / 1e6, usage.ru_utime


def _send_command(tool: str, case: Case, file: Path) -> str:
    """The peers get the best settings found, and are told the link's rate; NORM is told the loss too."""
    if tool == ZSTD_PIPE:
        return _send_command("udpcast", case, file) + " --pipe 'zstd -3 -c'"
    mbit = PRESETS[case.air].multicast_mbit if case.air else case.mbit
    count = "" if case.gathers else f"--receivers {case.receivers}"
    payload_mbit, hosts = 0.95 * mbit, range(1, case.receivers + 1)
    return {
        "ncb": f"{case.programs}ncb-send {file} {count} {case.send_options}",
        "TCP": f"socat -b 1048576 -u OPEN:{file} TCP:{Lan.address(1)}:9000",
        "udpcast": f"udp-sender --file {file} --interface eth0 --nokbd --no-progress --full-duplex "
        f"--rexmit-hello-interval 50 --min-receivers {case.receivers} "
        + (f"--max-bitrate {mbit * 1000:.0f}k" if mbit else ""),
        "UFTP": f"uftp -I eth0 -R {int(payload_mbit * 1000) or -1} -b 1420 -B 4194304 -r 0.02:0.01:1 -s 50 "
        f"-H {','.join(f'0x{host:08x}' for host in hosts)} {file}",
        "NORM": f"normCast id 1 send {file} addr 239.77.0.1/6003 interface eth0 "
        f"rate {int(payload_mbit * 1e6) or 10**10} segment 1420 "
        f"block 32 parity {16 if case.loss > 0.1 else 6} "
        f"auto {math.ceil(32 * case.loss)} ack {','.join(str(host + 1) for host in hosts)}",
    }[tool]


def _receive_command(tool: str, case: Case, host: int, copy: Path) -> str:
    if tool == ZSTD_PIPE:
        return _receive_command("udpcast", case, host, copy) + " --pipe 'zstd -dc'"
    return {
        "ncb": f"{case.programs}ncb-recv --out {copy.parent} --once {case.receive_options}",
        "TCP": f"socat -b 1048576 -u TCP-LISTEN:9000 CREATE:{copy}",
        "udpcast": f"udp-receiver --file {copy} --interface eth0 --nokbd --no-progress --nosync",
        "UFTP": f"uftpd -d -I eth0 -B 4194304 -U 0x{host:08x} -D {copy.parent}",
        "NORM": f"normCast id {host + 1} recv {copy.parent} addr 239.77.0.1/6003 interface eth0",
    }[tool]
