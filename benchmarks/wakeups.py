"""What a slow transfer or stream costs: wake-ups, system calls and CPU. Needs root and strace.

python -m benchmarks.wakeups [--against FOLDER] [--write]
"""

import argparse
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.contest import write_random
from benchmarks.report import publish
from tests.support.lan import Lan

SETTLE, SECONDS, LOSS, DATAGRAM_BYTES = 2.5, 3.0, 0.01, 1316
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
_FEED = """
import socket, sys, time
out, interval, start = socket.socket(type=socket.SOCK_DGRAM), float(sys.argv[1]), time.monotonic()
for number in range(int(15 / interval)):
    time.sleep(max(0, start + number * interval - time.monotonic()))
    out.sendto(bytes(int(sys.argv[2])), ("127.0.0.1", 5000))
"""


def scheduled(pid: int) -> tuple[float, int]:
    """The seconds that a process's threads have run, and how often they have gone to sleep."""
    seconds = sleeps = 0
    for thread in Path(f"/proc/{pid}/task").iterdir():
        seconds += int((thread / "schedstat").read_text().split()[0]) / 1e9
        sleeps += int((thread / "status").read_text().partition("\nvoluntary_ctxt_switches:")[2].split()[0])
    return seconds, sleeps


def system_calls(pid: int) -> float:
    """In a second. Tracing slows a process, which then batches more, so this errs low."""
    command = ["strace", "-qfc", "-U", "calls", "-p", str(pid)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as tracer:
        time.sleep(1)
        tracer.send_signal(signal.SIGINT)
        return float(tracer.communicate(timeout=10)[1].splitlines()[-1].split()[0])


def measure(programs: str, mbit: float, *, live: bool) -> list[str]:
    with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch, Lan([LOSS], 0 if live else mbit) as lan:
        write_random(file := Path(scratch, "file"), 0 if live else round(2 * mbit))
        out = "udp://127.0.0.1:5500" if live else Path(scratch, "out")
        receiver = lan.start(1, [f"{programs}ncb-recv", f"--out={out}"], **_QUIET)
        sender = lan.start(
            0, [f"{programs}ncb-send", "udp://127.0.0.1:5000" if live else str(file)], **_QUIET
        )
        if live:
            lan.start(
                0, [sys.executable, "-c", _FEED, str(8e-6 * DATAGRAM_BYTES / mbit), str(DATAGRAM_BYTES)]
            )
        time.sleep(SETTLE)
        before = [scheduled(each.pid) for each in (sender, receiver)]
        time.sleep(SECONDS)
        after = [scheduled(each.pid) for each in (sender, receiver)]
        calls = [system_calls(each.pid) for each in (sender, receiver)]
    return [
        f"{(new[1] - old[1]) / SECONDS:,.0f}; {count:,.0f}; {(new[0] - old[0]) / SECONDS:.1%}"
        for old, new, count in zip(before, after, calls, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--against", help="the folder of another release's programs; it is never written")
    parser.add_argument("--write", action="store_true", help="update the table in docs/")
    arguments, rows = parser.parse_args(), []
    for live in False, True:
        for mbit in 5, 20:
            name = f"{'A live stream' if live else 'A file'} at {mbit} Mbit/s"
            rows.append([name, *measure("", mbit, live=live)])
            if arguments.against:
                print(
                    name,
                    "by the other release:",
                    *measure(f"{arguments.against}/", mbit, live=live),
                    sep=" | ",
                )
    header = ["Each second: wake-ups; system calls; share of a core", "Sender", "Receiver"]
    publish("wakeups", header, rows, write=arguments.write)


if __name__ == "__main__":
    main()
