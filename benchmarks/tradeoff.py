"""The paper's trade of airtime against decoding delay, on real sockets and in the simulator. Needs root.

python -m benchmarks.tradeoff [--write]

Each block is a burst of 20 datagrams, sent at a fixed rate so that a packet's time is the paper's slot.
"""

import argparse
import csv
import json
import socket
import subprocess
import sys
import time

from benchmarks.contest import await_idle
from benchmarks.report import DOCS, publish
from ncbroadcast.coding import Coding
from ncbroadcast.sim import Setting, simulate
from tests.support.lan import Lan

RECEIVERS, PACKETS, LOSS, BLOCKS = 16, 20, 0.2, 100
SIZE, WIRE_SIZE = 1316, 1316 + 78
SLOT, BLOCK_SLOTS = 0.008, 50  # seconds for a packet; and slots from one burst to the next
SCHEMES = [Coding("idnc"), *(Coding("subgen", g) for g in (2, 3, 4, 6)), Coding("rlnc"), Coding("hlnc")]


def source() -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        for _ in range(BLOCKS):
            for _ in range(PACKETS):
                sock.sendto(bytes(SIZE), ("127.0.0.1", 5000))
            time.sleep(SLOT * BLOCK_SLOTS)


def measure(coding: Coding) -> tuple[float, float]:
    """Packets sent for each source packet, and the mean coded slot in which a lost one is decoded."""
    options = [
        "--scheme",
        coding.scheme,
        *(["-g", str(coding.g)] if coding.g else []),
        "--latency=3s",
        "--json",
    ]
    options += [f"--block-packets={PACKETS}", f"--fixed-rate={8 * WIRE_SIZE / SLOT:.0f}"]
    with Lan([LOSS] * RECEIVERS) as lan:
        lan.on_switch("nft", "add chain bridge lan in { type filter hook prerouting priority 0; }")
        lan.on_switch("nft", f'add rule bridge lan in iifname "p0" meta length > {SIZE} counter')
        command = ["ncb-recv", "--quiet", "--unordered", "--out=udp://127.0.0.1:5500"]
        await_idle([lan.start(host, command) for host in range(1, RECEIVERS + 1)])
        sender = lan.start(
            0, ["ncb-send", "--quiet", "udp://127.0.0.1:5000", *options], stdout=subprocess.PIPE
        )
        time.sleep(2)
        lan.start(0, [sys.executable, "-m", "benchmarks.tradeoff", "source"])
        for line in sender.stdout or ():
            stats = json.loads(line)
            if stats.get("seconds", 0) > 4 + BLOCKS * BLOCK_SLOTS * SLOT:
                break
        [(packets, _)] = lan.counted()
    assert stats["datagrams"] == BLOCKS * PACKETS and len(stats["receivers"]) == RECEIVERS, stats
    # The first packet of a burst leaves at once, so the last uncoded one leaves 19 slots later.
    return packets / stats["datagrams"], stats["repair_delay"] / SLOT - (PACKETS - 1)


def predict(coding: Coding) -> tuple[float, float]:
    result = simulate(coding, Setting(receivers=RECEIVERS, packets=PACKETS, erasure=LOSS, packet_size=SIZE))
    return 1 + result.transmissions.mean / PACKETS, result.delay.mean


def draw(rows: list[tuple[str, float, float, float, float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, airtime, delay, simulated_airtime, simulated_delay in rows:
        [line] = axes.plot([simulated_airtime, airtime], [simulated_delay, delay], linewidth=0.8)
        axes.plot(airtime, delay, "o", color=line.get_color(), label=name)
        axes.plot(simulated_airtime, simulated_delay, "o", color=line.get_color(), markerfacecolor="white")
    axes.set(xlabel="Packets sent for each source packet", ylabel="Mean decoding delay, in slots")
    axes.set_title("Filled: real sockets. Hollow: the simulator.", fontsize="medium")
    axes.legend(fontsize="small")
    figure.savefig(DOCS / "figures" / "6-live.png", dpi=130)


def main() -> None:
    if sys.argv[1:] == ["source"]:
        return source()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write = parser.parse_args().write
    rows = [(str(coding), *measure(coding), *predict(coding)) for coding in SCHEMES]
    header = ["Scheme", "Airtime", "Delay", "Airtime, simulated", "Delay, simulated"]
    cells = [[name, f"{a:.3f}", f"{b:.2f}", f"{c:.3f}", f"{d:.2f}"] for name, a, b, c, d in rows]
    if write:
        draw(rows)
        with (DOCS / "figures" / "6-live.csv").open("w") as file:
            csv.writer(file, lineterminator="\n").writerows([header, *cells])
    return publish("tradeoff", header, cells, write=write, page_name="coding.md")


if __name__ == "__main__":
    main()
