"""`ncb sim`: measures a scheme in the paper's slotted model, or draws the paper's figures."""

import json
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ncbroadcast.cli.options import option
from ncbroadcast.cli.scheme_options import GOption, MergeOption, PartitionOption, SchemeOption, StrategyOption
from ncbroadcast.cli.text import parse_share
from ncbroadcast.coding import Coding
from ncbroadcast.coding.schemes import SCHEMES
from ncbroadcast.errors import UsageError

if TYPE_CHECKING:
    from ncbroadcast.sim import Result, Setting

RECEIVERS = "5,10,20"
PACKETS = 20
ERASURE = "0.2"
TRIALS = 1000

_ROW = "{:>9}  {:>17}  {:>15}  {:>15}"


def sim(
    packets: Annotated[int, option("--packets", "K", "Packets in a block.")] = PACKETS,
    receivers: Annotated[
        str | None,
        option(
            "--receivers",
            "N,...",
            "Numbers of receivers to try.",
            show_default=f"{RECEIVERS}, or one for each erasure rate",
        ),
    ] = None,
    erasure: Annotated[
        str,
        option(
            "--erasure", "P,...", "Share of packets lost. Several rates are dealt to the receivers in turn."
        ),
    ] = ERASURE,
    burst: Annotated[
        float | None, option("--burst", "LENGTH", "Lose packets in runs of this mean length.")
    ] = None,
    lossless_repair: Annotated[bool, option("--lossless-repair", None, "Lose no coded packets.")] = False,
    trials: Annotated[
        int | None,
        option("--trials", "N", "Blocks for each result.", show_default=f"{TRIALS}; fewer for figures"),
    ] = None,
    seed: Annotated[int, option("--seed", "N", "Chooses the erasures.")] = 0,
    figures: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Draw the paper's experiments here, with their data as CSV."),
    ] = None,
    as_json: Annotated[bool, option("--json", None, "Write one JSON object a line.")] = False,
    scheme: SchemeOption = "auto",
    g: GOption = None,
    partition: PartitionOption = None,
    strategy: StrategyOption = None,
    merge: MergeOption = None,
) -> None:
    """Simulate schemes, and measure their transmissions (U) and delay (D).

    To compare several on the same losses, list them: --scheme idnc,rlnc
    """
    from ncbroadcast.sim import Setting, compare

    codings = _codings(scheme, g, partition, strategy, merge)
    if figures is not None:
        schemes = [(each.scheme, each.partition or "smart", each.merge is not False) for each in codings]
        chosen = (schemes, packets, receivers or RECEIVERS, erasure, burst, lossless_repair)
        if chosen != ([("auto", "smart", True)], PACKETS, RECEIVERS, ERASURE, None, False):
            raise UsageError("--figures uses the paper's settings: give it only --trials and --seed")
        _draw_figures(figures, trials, seed, as_json)
        return

    if re.fullmatch(r"\s*0,\d*[1-9]\d*\s*%?", erasure):
        raise UsageError(f"--erasure {erasure} has a decimal comma: write {erasure.replace(',', '.')}")
    rates = [parse_share("--erasure", part) for part in erasure.split(",")]
    if receivers is None:
        receivers = RECEIVERS if len(rates) == 1 else str(len(rates))
    settings = [
        Setting(
            receivers=count,
            packets=packets,
            erasure=rates,
            burst=burst,
            lossless_repair=lossless_repair,
            trials=TRIALS if trials is None else trials,
            seed=seed,
        )
        for count in _counts(receivers)
    ]
    for coding in codings:
        coding.plan(packets)  # refuses a block that is too large, before anything is printed

    labels = [f"{coding.scheme:9}" for coding in codings] if len(codings) > 1 else [""]
    if not as_json:
        print(_heading(codings, settings[0]))
    for setting in settings:
        with _progress(f"{setting.receivers} receivers", setting.trials) as advance:
            results = compare(codings, setting, advance)
        for coding, label, result in zip(codings, labels, results, strict=True):
            print(
                _json_line(coding, setting, result) if as_json else label + _table_row(setting, result),
                flush=True,
            )


def _codings(
    schemes: str, g: str | None, partition: str | None, strategy: str | None, merge: bool | None
) -> list[Coding]:
    """In a list, -g is for those that have a use for it."""
    names = [Coding(name).scheme for name in schemes.split(",")]
    sized = [name for name in names if SCHEMES[name].takes_g] or names
    return [Coding(name, g if name in sized else None, partition, strategy, merge) for name in names]


def _counts(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise UsageError(f"cannot read --receivers {text!r}: write it as in {RECEIVERS}") from None


def _heading(codings: list[Coding], setting: "Setting") -> str:
    losses = ", ".join(f"{rate * 100:g}%" for rate in setting.rates)
    bursts = f" in bursts of {setting.burst:g}" if setting.burst else ""
    repair = "lossless" if setting.lossless_repair else "lossy"
    return (
        f"Scheme:  {'; '.join(map(str, codings))}\n"
        f"Blocks:  {setting.trials:,} of {setting.packets} packets, seed {setting.seed}\n"
        f"Erasure: {losses}{bursts}, {repair} repair\n"
        "Figures are means, with 95% intervals.\n\n" + "Scheme   " * (len(codings) > 1)
    ) + _ROW.format("Receivers", "Transmissions (U)", "Delay (D)", "Rounds")


def _table_row(setting: "Setting", result: "Result") -> str:
    return _ROW.format(setting.receivers, *map(str, (result.transmissions, result.delay, result.rounds)))


def _json_line(coding: Coding, setting: "Setting", result: "Result") -> str:
    line: dict[str, object] = {"event": "result", **asdict(coding), **asdict(setting)}
    del line["work_limit"], line["packet_size"]  # no option sets them
    for name, estimate in vars(result).items():
        line |= {name: estimate.mean, f"{name}_ci95": estimate.margin}
    return json.dumps(line)


def _draw_figures(folder: Path, trials: int | None, seed: int, as_json: bool) -> None:
    from ncbroadcast.sim import experiments

    trials = experiments.TRIALS if trials is None else trials
    work = experiments.workload(trials, seed)
    try:
        from ncbroadcast.sim import figures
    except ImportError as error:
        raise UsageError("--figures needs matplotlib: pip install 'ncbroadcast[figures]'") from error

    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):  # say so now, not after minutes of work
            raise UsageError(f"cannot write figures to {folder}: the folder is read-only")
        with _progress("Experiments", trials * len(work)) as advance:
            results = experiments.run(work, advance)
        files = figures.save(results, trials, folder)
    except OSError as error:
        reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise UsageError(f"cannot write figures to {folder}: {reason}") from error
    for path in files:
        print(json.dumps({"event": "file", "path": str(path)}) if as_json else path)


@contextmanager
def _progress(label: str, total: int) -> Iterator[Callable[[], None] | None]:
    """On a terminal, shows a bar and gives the call that advances it."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task(label, total=total)
        yield lambda: progress.advance(task)
