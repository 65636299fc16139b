"""Live streams on a LAN of namespaces: what is missed, how late the rest is, and the airtime. Needs root.

python -m benchmarks.live [--runs 3] [--write]
"""

import argparse
import json
import shlex
import shutil
import socket
import statistics
import struct
import subprocess
import sys
import time
from contextlib import suppress
from typing import NamedTuple

from benchmarks.air import PRESETS, attach
from benchmarks.contest import await_idle
from benchmarks.report import publish
from tests.support.lan import Lan

SIZE, STAMP = 1316, struct.Struct("!qd")  # the warm-up's numbers are negative
INPUT, OUTPUT = 5000, 5500
WARM_UP, SECONDS, TAIL, GRACE = 2.0, 10.0, 1.0, 0.02
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
SELF = [sys.executable, "-m", "benchmarks.live"]


class Stream(NamedTuple):
    receivers: int
    mbit: float = 5
    latency: float = 0.1
    air: str = ""
    feedback_loss: float = 0.0

    def __str__(self) -> str:
        path = f", {2 * PRESETS[self.air].delay_ms:g} ms round trip" if self.air else ""
        feedback = f", {self.feedback_loss:.0%} of feedback lost" if self.feedback_loss else ""
        budget = f"{1000 * self.latency:g} ms budget"
        return f"{self.receivers} receivers, {self.mbit:g} Mbit/s, {budget}{path}{feedback}"


STREAMS = Stream(8), Stream(32), Stream(2, mbit=50), Stream(8, latency=0.3, air="wan", feedback_loss=0.1)


def commands(tool: str, stream: Stream) -> list[str]:
    """For each host. NORM has the best code that was found for 5 Mbit/s and 100 ms."""
    hosts = range(1, stream.receivers + 1)
    if tool == "ncb":
        sender = f"ncb-send udp://127.0.0.1:{INPUT} --latency {stream.latency}"
        return [sender, *(f"ncb-recv --name r{host} --out udp://127.0.0.1:{OUTPUT}" for host in hosts)]
    group = "addr 239.77.0.1/6003 interface eth0"
    sender = f"normStreamer id 1 send {group} listen 239.77.0.2/{INPUT} linterface eth0 insockbuffer 4000000"
    sender += f" rate 100000000 segment {SIZE + 2} block 16 parity 16 flush passive"
    return [sender, *(f"normStreamer id {host + 1} recv {group} relay 127.0.0.1/{OUTPUT}" for host in hosts)]


def sleep_until(moment: float) -> None:
    time.sleep(max(0.0, moment - time.monotonic()))


def source(zero: float, interval: float) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        for number in range(-round(WARM_UP / interval), round((SECONDS + TAIL) / interval)):
            sleep_until(zero + number * interval)
            sock.sendto(STAMP.pack(number, time.monotonic()).ljust(SIZE, b"\xa5"), ("127.0.0.1", INPUT))


def sink() -> None:
    """Prints the number and the delay of each datagram, once the stream has stopped."""
    arrivals = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock, suppress(TimeoutError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        sock.bind(("127.0.0.1", OUTPUT))
        sock.settimeout(60)
        for _ in range(1_000_000):
            number, sent = STAMP.unpack_from(sock.recv(2 * SIZE))
            arrivals.append((number, time.monotonic() - sent))
            sock.settimeout(3)
    json.dump(arrivals, sys.stdout)


def run(tool: str, stream: Stream) -> tuple[float, float, float]:
    """The airtime, the share that the worst receiver missed or got late, and the median delay."""
    interval, hosts = SIZE * 8e-6 / stream.mbit, range(1, stream.receivers + 1)
    count = round(SECONDS / interval)
    with Lan([0.2] * stream.receivers, uplink_loss=stream.feedback_loss) as lan:
        if stream.air:
            attach(lan, PRESETS[stream.air])
        sinks = [lan.start(host, [*SELF, "sink"], stdout=subprocess.PIPE) for host in hosts]
        tools = [
            lan.start(host, shlex.split(each), **QUIET) for host, each in enumerate(commands(tool, stream))
        ]
        await_idle(sinks)
        time.sleep(3 + 0.1 * len(tools))
        zero = time.monotonic() + WARM_UP + 1
        lan.start(0, [*SELF, "source", str(zero), str(interval)])
        sleep_until(zero)
        before = lan.bytes_sent(0)
        sleep_until(zero + SECONDS)
        airtime = (lan.bytes_sent(0) - before) / (count * SIZE)
        logs = [json.loads(each.communicate(timeout=90)[0]) for each in sinks]
    delays = [{number: delay for number, delay in log if 0 <= number < count} for log in logs]
    in_time = min(sum(delay <= stream.latency + GRACE for delay in each.values()) for each in delays)
    return (
        airtime,
        1 - in_time / count,
        statistics.median([d for each in delays for d in each.values()] or [0]),
    )


def main() -> None:
    if sys.argv[1:2] == ["source"]:
        return source(*map(float, sys.argv[2:]))
    if sys.argv[1:2] == ["sink"]:
        return sink()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--write", action="store_true")
    arguments, rows = parser.parse_args(), []
    for stream in STREAMS:
        for tool in ["ncb"] + ["NORM"] * bool(shutil.which("normStreamer") and stream[1:] == Stream(0)[1:]):
            results = [run(tool, stream) for _ in range(arguments.runs)]
            airtime, missed, delay = map(statistics.median, zip(*results, strict=True))
            rows.append([str(stream), tool, f"{airtime:.3f}", f"{missed:.2%}", f"{1000 * delay:.0f} ms"])
    return publish(
        "live", ["Stream", "Tool", "Airtime", "Missed", "Median delay"], rows, write=arguments.write
    )


if __name__ == "__main__":
    main()
