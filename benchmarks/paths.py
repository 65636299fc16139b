"""The rate controller on seeded random paths, on the virtual clock.

python -m benchmarks.paths [--paths 500] [--first 0] [--write]
"""

import argparse
from multiprocessing import Pool
from statistics import median, quantiles

from benchmarks.report import publish
from tests.protocol.paths import RandomPath, Result, measure

LEAST_SPEED, MOST_AIRTIME = 0.65, 1.15


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--paths", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--write", action="store_true", help="update the table in docs/")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.paths)
    with Pool() as pool:
        results = []
        for seed, (speed, airtime) in zip(seeds, pool.imap(measure, seeds), strict=True):
            results.append(Result(speed, airtime))
            missed = speed < LEAST_SPEED or airtime > MOST_AIRTIME
            print(f"seed {seed}: speed {speed:.2f}, airtime {airtime:.2f}", *[RandomPath.draw(seed)] * missed)
    speeds, extras = [each.speed for each in results], [each.airtime - 1 for each in results]
    slow, wasteful = (
        sum(each < LEAST_SPEED for each in speeds),
        sum(each > MOST_AIRTIME - 1 for each in extras),
    )
    rows = [
        [
            "Speed, as a share of what the path allows",
            *(f"{each:.1%}" for each in (median(speeds), quantiles(speeds, n=20)[0], min(speeds))),
            f"{slow} under {LEAST_SPEED:.0%}",
        ],
        [
            "Airtime beyond what is needed",
            *(f"{each:.1%}" for each in (median(extras), quantiles(extras, n=20)[-1], max(extras))),
            f"{wasteful} over {MOST_AIRTIME - 1:.0%}",
        ],
    ]
    header = [f"Over {len(results)} paths", "Median", "95% do better than", "Worst", "Paths"]
    publish("paths", header, rows, write=arguments.write)


if __name__ == "__main__":
    main()
