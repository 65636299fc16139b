"""1 GB to 2 receivers on a clean link with no limit, where the CPU sets the pace. Needs root and UFTP.

python -m benchmarks.speed [--runs 5] [--against FOLDER] [--write]
"""

import argparse
from dataclasses import replace

from benchmarks.contest import Case, median, run
from benchmarks.report import publish

CLEAN = Case(2, 0.0, 0, 1000)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--against", help="the folder of another release's programs; it is never written")
    parser.add_argument("--write", action="store_true", help="update the table in docs/")
    arguments = parser.parse_args()
    entrants = {
        "UFTP": ("UFTP", CLEAN),
        "ncb": ("ncb", CLEAN),
        "ncb, with UDP segmentation offload": ("ncb", replace(CLEAN, offload=True)),
        "ncb, with an MTU of 9,000": ("ncb", replace(CLEAN, mtu=9000)),
    }
    other = {"other": ("ncb", replace(CLEAN, programs=f"{arguments.against}/"))} if arguments.against else {}
    rounds = [[run(*each) for each in (entrants | other).values()] for _ in range(arguments.runs)]
    rows = [
        [
            name,
            *(
                f"{each:.2f}".replace("nan", "not measured")
                for each in (result.seconds, result.sender_cpu, result.receiver_cpu)
            ),
        ]
        for name, result in zip(
            entrants | other, (median(list(each)) for each in zip(*rounds, strict=True)), strict=True
        )
    ]
    header = ["Tool", "Seconds", "User CPU seconds, sender", "User CPU seconds, a receiver"]
    publish("speed", header, rows[: len(entrants)], write=arguments.write)
    print(*rows[len(entrants) :])


if __name__ == "__main__":
    main()
