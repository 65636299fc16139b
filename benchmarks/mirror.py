"""Many small files: CPU time beside rsync's, and the sender's memory. Needs root and rsync.

python -m benchmarks.mirror [--files 50000] [--counts 100000 1000000] [--runs 3] [--write]
"""

import argparse
import os
import random
import resource
import select
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.contest import await_idle
from benchmarks.report import publish
from tests.support.lan import Lan

FILES_PER_FOLDER = 100
LARGEST_FILE = 4000
TIMEOUT_SECONDS = 1800
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


class Work(NamedTuple):
    name: str
    first: bool  # whether the receiver starts with nothing
    send_options: tuple[str, ...]
    rsync_options: str


WORK = [
    Work("First send", True, (), "-a"),
    Work("Unchanged", False, (), "-ac"),
    Work("Unchanged, with `--quick`", False, ("--quick",), "-a"),
]


class Cost(NamedTuple):
    cpu: float  # seconds in user and kernel mode, of both sides
    seconds: float  # from the sender's start to its exit
    sender_megabytes: float


def make_tree(tree: Path, entries: int) -> None:
    """Of so many entries, folders included."""
    rng = random.Random(0)
    folder = tree
    tree.mkdir()
    for number in range(entries - 1):
        if number % (FILES_PER_FOLDER + 1) == 0:
            folder = tree / f"package-{number}"
            folder.mkdir()
        else:
            (folder / f"module-{number}.py").write_bytes(rng.randbytes(rng.randint(1, LARGEST_FILE)))


def run_ncb(lan: Lan, tree: Path, out: Path, options: tuple[str, ...]) -> Cost:
    Path("/proc/self/clear_refs").write_text("5")  # resets our peak memory, which a child would inherit
    receiver = lan.start(1, ["ncb-recv", "--once", "--out", str(out)], **_QUIET)
    await_idle([receiver])
    started = time.monotonic()
    sending = usage_of(lan.start(0, ["ncb-send", "--receivers", "1", *options, str(tree)], **_QUIET))
    seconds = time.monotonic() - started
    return Cost(cpu_of(sending) + cpu_of(usage_of(receiver)), seconds, sending.ru_maxrss * 1024 / 1e6)


def run_rsync(tree: Path, out: Path, options: str) -> float:
    """The CPU time of its three processes."""
    return cpu_of(usage_of(subprocess.Popen(["rsync", options, tree, out])))


def usage_of(process: subprocess.Popen[bytes]) -> resource.struct_rusage:
    with open(os.pidfd_open(process.pid)) as exited:
        if not select.select([exited], [], [], TIMEOUT_SECONDS)[0]:
            process.kill()
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{process.args!r} ended with status {process.returncode}")
    return usage


def cpu_of(usage: resource.struct_rusage) -> float:
    return usage.ru_utime + usage.ru_stime


def compare(lan: Lan, scratch: Path, files: int, runs: int) -> Iterator[list[str]]:
    tree, ours, theirs = scratch / "tree", scratch / "ours", scratch / "theirs"
    make_tree(tree, files)
    for work in WORK:
        rounds = []
        for _ in range(runs):
            for out in (ours, theirs) if work.first else ():
                shutil.rmtree(out, ignore_errors=True)
                out.mkdir()
            cost = run_ncb(lan, tree, ours, work.send_options)
            rounds.append((cost.cpu, run_rsync(tree, theirs, work.rsync_options)))
        subprocess.run(["diff", "-rq", ours, theirs], check=True)
        ncb, rsync = map(statistics.median, zip(*rounds, strict=True))
        name = f"{work.name}, against `rsync {work.rsync_options}`"
        yield [name, f"{ncb:.2f}", f"{rsync:.2f}", f"{ncb / rsync:.1f}"]


def scale(lan: Lan, scratch: Path, files: int) -> list[str]:
    make_tree(scratch / "tree", files)
    (scratch / "out").mkdir()
    cost = run_ncb(lan, scratch / "tree", scratch / "out", ())
    return [f"{files:,}", f"{cost.seconds:.1f}", f"{cost.sender_megabytes:.0f} MB"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--files", type=int, default=50_000, help="in the comparison with rsync")
    parser.add_argument("--counts", type=int, nargs="*", default=[100_000, 1_000_000], help="for memory")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--scratch", default="/dev/shm", help="a million files need 10 GB there")
    parser.add_argument("--write", action="store_true", help="update the tables in docs/")
    arguments = parser.parse_args()
    with Lan([0.0], offload=True) as lan:
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
            rows = list(compare(lan, Path(scratch), arguments.files, arguments.runs))
        header = [f"CPU seconds for {arguments.files:,} files", "ncb", "rsync", "Ratio"]
        publish("mirror-cpu", header, rows, write=arguments.write)
        rows = []
        for count in arguments.counts:
            with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
                rows.append(scale(lan, Path(scratch), count))
        if rows:
            publish("mirror-scale", ["Files", "Seconds", "Sender's peak memory"], rows, write=arguments.write)


if __name__ == "__main__":
    main()
