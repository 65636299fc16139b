"""Races ncb against udpcast, UFTP and NORM, where they are on PATH. Needs root.

python -m benchmarks.race [--wireless] [--cases A,C] [--runs 3] [--write]
"""

import argparse
import math
import shutil
import sys

from benchmarks.air import PRESETS
from benchmarks.contest import PROGRAMS, Case, Result, median, run
from benchmarks.report import DOCS, publish

CASES = {
    "A": Case(8, 0.2, 100, 32, timeout=20),
    "B": Case(32, 0.2, 20, 16, timeout=40),
    "C": Case(2, 0.05, 1000, 256, timeout=20),
    "D": Case(2, 0.0, 0, 256, timeout=20),
    "E": Case(8, 0.2, 100, 32, feedback_loss=0.2, timeout=20),
}
WIRELESS = {
    "beacon": Case(4, 0.1, 0, 36, air="beacon"),
    "sleepy": Case(4, 0.1, 0, 18, air="sleepy"),
    "jitter": Case(4, 0.1, 0, 36, air="jitter"),
    "wan": Case(4, 0.01, 0, 75, air="wan"),
    "satellite": Case(4, 0.02, 0, 36, air="satellite"),
    "basic-rate": Case(3, 0.1, 0, 18, air="basic-rate"),
}
COLOURS = {"ncb": "#0072B2", "udpcast": "#E69F00", "UFTP": "#009E73", "NORM": "#CC79A7"}

Results = dict[str, dict[str, Result]]


def measure(case: Case, tools: list[str], runs: int) -> dict[str, Result]:
    """The tools take turns, so that a busy spell on the host is not one tool's alone."""
    results: dict[str, list[Result]] = {tool: [] for tool in tools}
    for _ in range(runs):
        for tool, so_far in results.items():
            if not so_far or any(each.seconds < math.inf for each in so_far):  # one that timed out stays out
                so_far.append(run(tool, case))
                print(case, tool, so_far[-1], file=sys.stderr)
    return {tool: median(each) for tool, each in results.items()}


def floor(case: Case) -> float:
    """The seconds that multicasting the file's bytes alone would take, at that rate and loss."""
    mbit = PRESETS[case.air].multicast_mbit if case.air else case.mbit
    return 8 * case.megabytes / mbit / (1 - case.loss) * 1514 / 1472 if mbit else math.nan


def tabulate(table: str, cases: dict[str, Case], results: Results, tools: list[str], *, write: bool) -> None:
    def row(name: str, first: str, style: str, measure_name: str) -> list[str]:
        finished = (each if each.seconds < math.inf else None for each in results[name].values())
        return [
            first,
            *(style.format(getattr(each, measure_name)) if each else "did not finish" for each in finished),
        ]

    times = [
        [
            *row(name, f"{name}: {cases[name]}".replace(f", {name},", ","), "{:.2f}", "seconds"),
            f"{floor(cases[name]):.2f}".replace("nan", "none"),
        ]
        for name in results
    ]
    publish(f"{table}-time", ["Seconds", *tools, "Floor"], times, write=write)
    publish(
        f"{table}-airtime",
        ["Airtime", *tools],
        [row(name, name, "{:.3f}", "airtime") for name in results],
        write=write,
    )


def plot(results: Results, tools: list[str]) -> None:
    import matplotlib.pyplot as pyplot

    figure, panels = pyplot.subplots(1, 2, figsize=(9, 4.2), sharey=True, layout="constrained")
    height = 0.8 / len(tools)
    measures = [
        ("seconds", "Seconds", "{:.1f}"),
        ("airtime", "Bytes sent for each byte of the file", "{:.2f}"),
    ]
    for axes, (measure_name, title, style) in zip(panels, measures, strict=True):
        for place, tool in enumerate(tools):
            done = [by_tool[tool].seconds < math.inf for by_tool in results.values()]
            values = [
                getattr(by_tool[tool], measure_name) if ok else 0
                for by_tool, ok in zip(results.values(), done, strict=True)
            ]
            rows = [row - 0.4 + (place + 0.5) * height for row in range(len(results))]
            bars = axes.barh(rows, values, height, color=COLOURS[tool], label=tool)
            axes.bar_label(
                bars,
                [style.format(value) if value else "did not finish" for value in values],
                padding=2,
                fontsize=8,
            )
        axes.set_xlabel(title)
        axes.margins(x=0.12)
        axes.spines[["top", "right"]].set_visible(False)
    labels = [f"{name}: " + "{}, {}\n{}, {}".format(*str(CASES[name]).split(", ")) for name in results]
    panels[0].set_yticks(range(len(results)), labels, fontsize=8)
    panels[0].invert_yaxis()
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(tools), frameon=False
    )
    figure.savefig(DOCS / "images" / "race.png", dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--wireless", action="store_true", help="on cells and long paths, not a LAN")
    parser.add_argument("--cases", help="default: all")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--write", action="store_true", help="update the table and plot in docs/")
    arguments = parser.parse_args()
    tools = [tool for tool, program in PROGRAMS.items() if shutil.which(program)]
    cases = WIRELESS if arguments.wireless else CASES
    if arguments.wireless and "udpcast" in tools:
        tools.remove("udpcast")  # it is made for wired LANs
    names = arguments.cases.split(",") if arguments.cases else list(cases)
    results = {name: measure(cases[name], tools, arguments.runs) for name in names}
    tabulate("wireless" if arguments.wireless else "race", cases, results, tools, write=arguments.write)
    if arguments.write and not arguments.wireless:
        plot(results, tools)


if __name__ == "__main__":
    main()
