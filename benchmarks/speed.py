"""Transfers whose pace the CPU sets, beside an earlier release, TCP and UFTP. Needs root, socat and UFTP.

python -m benchmarks.speed [--runs 5] [--against FOLDER] [--write]
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.contest import Case, median, run
from benchmarks.race import CASES
from benchmarks.report import publish
from ncbroadcast.keys.shared import create_key_file

ONE_TO_ONE = Case(1, 0.0, 0, 1000, offload=True)
SIXTEEN = Case(16, 0.01, 200, 128)


def entrants(key: Path, against: str | None) -> dict[str, tuple[str, Case]]:
    keyed = f"--key-file {key}"
    cases = {
        "1 GB, one to one": ONE_TO_ONE,
        "The same, with `--key-file`": replace(ONE_TO_ONE, send_options=keyed, receive_options=keyed),
        "128 MB to 16 receivers, 1% loss, 200 Mbit/s": SIXTEEN,
        "Case A": CASES["A"],
        "Case B": CASES["B"],
    }
    found = {"1 GB by TCP (socat)": ("TCP", ONE_TO_ONE), "1 GB by UFTP": ("UFTP", ONE_TO_ONE)}
    for name, case in cases.items():
        found[name] = "ncb", case
        if against:
            found[f"{name}, by version 0.2.0"] = "ncb", replace(case, programs=f"{against}/")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--against", help="the folder of version 0.2.0's programs")
    parser.add_argument("--write", action="store_true", help="update the table in docs/")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        create_key_file(key := Path(folder, "key"))
        named = entrants(key, arguments.against)
        rounds = [[run(*each) for each in named.values()] for _ in range(arguments.runs)]
    rows = []
    for name, results in zip(named, zip(*rounds, strict=True), strict=True):
        each = median(list(results))
        cpu = f"{each.sender_cpu:.2f} + {each.receiver_cpu:.2f}"
        memory = f"{each.sender_megabytes:.0f}, {each.receiver_megabytes:.0f}"
        figures = f"{each.seconds:.2f}", cpu, f"{each.airtime:.3f}", memory
        rows.append([name, *(figure.replace("nan", "?") for figure in figures)])
    header = ["Work", "Seconds", "User CPU seconds: sender + a receiver", "Airtime", "Peak MB of each"]
    publish("speed", header, rows, write=arguments.write)


if __name__ == "__main__":
    main()
