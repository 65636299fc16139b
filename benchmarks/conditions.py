"""ncb alone, under harder conditions than the race. Needs root and iperf3.

python -m benchmarks.conditions [NAME...] [--runs 3] [--write]
"""

import argparse
import json
import math
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from benchmarks.contest import Case, Meanwhile, Result, median, run
from benchmarks.race import CASES
from benchmarks.report import publish
from ncbroadcast.keys.shared import create_key_file
from tests.support.lan import Lan

PORT_MBIT = 50
BOTTLENECK = Case(1, 0.0, 0, 32, port_mbit=PORT_MBIT)
TCP_SECONDS = 6

Rows = Iterator[list[str]]


def completed(case: Case, meanwhile: Meanwhile = nullcontext) -> Result:
    result = run("ncb", case, meanwhile)
    if result.seconds == math.inf:
        raise SystemExit(f"ncb did not deliver: {case}")
    return result


def typical(runs: int, *cases: Case) -> list[Result]:
    """Medians. The cases take turns, so that they can be compared."""
    rounds = [[completed(case) for case in cases] for _ in range(runs)]
    return [median(list(results)) for results in zip(*rounds, strict=True)]


def brief(result: Result) -> str:
    return f"{result.seconds:.2f} s, airtime {result.airtime:.3f}"


def bottleneck(runs: int) -> Rows:
    (result,) = typical(runs, BOTTLENECK)
    goodput = 8 * BOTTLENECK.megabytes / result.seconds / PORT_MBIT
    yield [
        f"A receiver behind a {PORT_MBIT} Mbit/s switch port",
        f"goodput {goodput:.0%} of the port, airtime {result.airtime:.3f}",
    ]


def tcp(runs: int) -> Rows:
    for algorithm, first, head_start in (("cubic", "TCP", 2), ("cubic", "ncb", -2), ("bbr", "ncb", -2)):
        shares = [tcp_share(algorithm, head_start) for _ in range(runs)]
        yield [
            f"A TCP flow ({algorithm}) through that port, {first} first",
            f"TCP keeps {statistics.median(shares):.0%} of the port",
        ]


def tcp_share(algorithm: str, head_start: int) -> float:
    rates: list[float] = []

    @contextmanager
    def flow(lan: Lan) -> Iterator[None]:
        lan.start(1, ["iperf3", "--server", "--one-off"], stdout=subprocess.DEVNULL)
        time.sleep(0.3)
        client = f"iperf3 --client {lan.address(1)} --json --congestion {algorithm}"
        client += f" --time {TCP_SECONDS} --omit {max(0, head_start) + 1}"
        process = lan.start(
            0, ["sh", "-c", f"sleep {max(0, -head_start)}; exec {client}"], stdout=subprocess.PIPE
        )
        time.sleep(max(0, head_start))
        yield
        rates.append(json.loads(process.communicate(timeout=30)[0])["end"]["sum_received"]["bits_per_second"])

    # Large enough to outlast the flow, even if it had the port to itself.
    completed(replace(BOTTLENECK, megabytes=(TCP_SECONDS + 3) * PORT_MBIT // 8), flow)
    return rates[0] / 1e6 / PORT_MBIT


def buffers(runs: int) -> Rows:
    (result,) = typical(runs, replace(CASES["A"], receive_options="--receive-buffer 208KiB"))
    yield ["Case A with receive buffers capped at 208 KiB, as stock Linux does", brief(result)]


def bursts(runs: int) -> Rows:
    (result,) = typical(runs, replace(CASES["A"], loss=0.0, receive_options="--erasure 0.2 --burst 8"))
    yield ["Case A with the loss in bursts of mean length 8", brief(result)]


def gathering(runs: int) -> Rows:
    counted, gathered = typical(runs, CASES["A"], replace(CASES["A"], gathers=True))
    change = f"{gathered.seconds / counted.seconds - 1:+.1%} on {counted.seconds:.2f} s"
    yield ["Case A without `--receivers`", f"{brief(gathered)}: {change}"]


def sealing(runs: int) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        create_key_file(key := Path(folder, "key"))
        keyed = replace(CASES["C"], send_options=f"--key-file {key}", receive_options=f"--key-file {key}")
        plain, sealed = typical(runs, CASES["C"], keyed)
    yield [
        "Case C with `--key-file`",
        f"{brief(sealed)}: {sealed.seconds / plain.seconds - 1:+.1%} on {plain.seconds:.2f} s",
    ]


def memory(runs: int) -> Rows:
    for megabytes in (200, 2000):
        (result,) = typical(1, replace(CASES["C"], megabytes=megabytes, timeout=300))
        peaks = f"sender {result.sender_megabytes:.0f} MB, receiver {result.receiver_megabytes:.0f} MB"
        yield [f"Case C with {megabytes:,} MB (one run)", f"{result.seconds:.1f} s; peak memory: {peaks}"]


def crowd(runs: int) -> Rows:
    (result,) = typical(1, Case(100, 0.05, 20, 8, timeout=300))
    yield [
        "100 receiver processes, 5% loss, 20 Mbit/s, 8 MB (one run)",
        f"{brief(result)}, feedback {result.feedback:.1%}",
    ]


CONDITIONS: dict[str, Callable[[int], Rows]] = {
    each.__name__: each for each in (bottleneck, tcp, buffers, bursts, gathering, sealing, memory, crowd)
}


def report(table: str, conditions: dict[str, Callable[[int], Rows]], description: str) -> None:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"default: {' '.join(conditions)}")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--write", action="store_true", help="update the table in docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(conditions):
        parser.error(f"{unknown.pop()} is not one of {', '.join(conditions)}")
    rows = [row for name in arguments.names or conditions for row in conditions[name](arguments.runs)]
    publish(table, ["Condition", "Result"], rows, write=arguments.write)


if __name__ == "__main__":
    report("conditions", CONDITIONS, __doc__)
