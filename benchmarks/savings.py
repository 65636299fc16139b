"""Images, sparse files and updates: what is sent, and how long it takes. Needs root, e2fsprogs and zstd.

python -m benchmarks.savings [NAME...] [--runs 3] [--write]
"""

import os
import random
import shutil
import subprocess
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.conditions import Rows, completed, report, typical
from benchmarks.contest import ZSTD_PIPE, Case, median, run, write_random
from benchmarks.race import CASES

IMAGE_FILES = "/usr/lib/python3.11", "/usr/include"
UPDATE = Case(2, 0.01, 0, 60, receive_options="--overwrite")


def make_image(file: Path) -> None:
    for folder in IMAGE_FILES:
        shutil.copytree(folder, file.with_name("files") / Path(folder).name, symlinks=True)
    subprocess.run(
        ["mkfs.ext4", "-q", "-d", file.with_name("files"), file, "512M"], check=True, capture_output=True
    )
    shutil.rmtree(file.with_name("files"))
    file.write_bytes(file.read_bytes())  # as dd leaves it: with no holes


def image(runs: int) -> Rows:
    case = Case(2, 0.01, 200, 537, make=make_image)
    rounds = [[run(tool, case) for tool in ("ncb", ZSTD_PIPE)] for _ in range(runs)]
    ours, theirs = (median(list(results)) for results in zip(*rounds, strict=True))
    yield [
        "A 512 MiB ext4 image of real files; 2 receivers, 1% loss, 200 Mbit/s",
        f"{ours.seconds:.2f} s and {ours.airtime * 537:.1f} MB; "
        f"{ZSTD_PIPE} takes {theirs.seconds:.2f} s and {theirs.airtime * 537:.1f} MB",
    ]


def make_sparse(file: Path) -> None:
    with file.open("wb") as output:
        for part in range(200):
            output.seek(part * 500_000_000)
            output.write(os.urandom(10**6))
        output.truncate(100 * 10**9)


def sparse(runs: int) -> Rows:
    dense = Case(2, 0.01, 400, 200)
    alone, spread = typical(runs, dense, replace(dense, make=make_sparse))
    yield [
        "200 MB scattered in a sparse file of 100 GB; 400 Mbit/s",
        f"{spread.seconds:.2f} s; the data alone takes {alone.seconds:.2f} s",
    ]


def damage(file: Path, copy: Path, host: int) -> None:
    pages = shutil.copyfile(file, copy).stat().st_size // 4096
    with copy.open("r+b") as output:
        for page in random.Random(host).sample(range(pages), pages // 50):
            os.pwrite(output.fileno(), os.urandom(4096), 4096 * page)


def diverged(runs: int) -> Rows:
    (result,) = typical(runs, replace(UPDATE, receivers=8, mbit=400, megabytes=100, age=damage))
    yield [
        "8 copies of 100 MB, each with another 2% of its pages damaged",
        f"{result.airtime:.1%} of it is sent",
    ]


def make_tree(tree: Path) -> None:
    (tree / "lib").mkdir(parents=True)
    write_random(tree / "big", 40)
    for number in range(2000):
        (tree / "lib" / f"{number:04}").write_bytes(os.urandom(10_000))


def cut(pattern: str, step: int, kept: slice, tree: Path, copy: Path, host: int) -> None:
    for file in sorted(shutil.copytree(tree, copy).glob(pattern))[::step]:
        file.write_bytes(file.read_bytes()[kept])


def move(old: str, new: str, tree: Path, copy: Path, host: int) -> None:
    shutil.copytree(tree, copy)
    (copy / new).rename(copy / old)


def swap_halves(tree: Path, copy: Path, host: int) -> None:
    file = shutil.copytree(tree, copy) / "big"
    data = file.read_bytes()
    file.write_bytes(data[len(data) // 2 :] + data[: len(data) // 2])


def edits(runs: int) -> Rows:
    for name, age in {
        "4 bytes appended to its 40 MB file": partial(cut, "big", 1, slice(-4)),
        "1,001 bytes put in front of that file": partial(cut, "big", 1, slice(1001, None)),
        "30 of its 2,000 small files edited": partial(cut, "lib/*", 67, slice(-1)),
        "its 40 MB file renamed and moved": partial(move, "lib/old", "big"),
        "the folder of its small files renamed": partial(move, "old", "lib"),
        "the halves of its 40 MB file swapped": swap_halves,
    }.items():
        (result,) = typical(runs, replace(UPDATE, make=make_tree, age=age))
        yield [f"A 60 MB tree with {name}", f"{result.airtime:.2%} of it is sent"]


def shift(file: Path, copy: Path, host: int) -> None:
    with file.open("rb") as source, copy.open("wb") as output:
        source.seek(1001)
        shutil.copyfileobj(source, output, 1 << 20)


def large(runs: int) -> Rows:
    for gigabytes in (2, 20):
        case = replace(
            UPDATE, receivers=1, megabytes=1000 * gigabytes, age=shift, scratch="/var/tmp", timeout=1800
        )
        result = completed(case)
        peaks = f"sender {result.sender_megabytes:.0f} MB, receiver {result.receiver_megabytes:.0f} MB"
        yield [
            f"An insertion at the start of {gigabytes} GB on a disk (one run)",
            f"{result.seconds:.0f} s; peak memory: {peaks}",
        ]


def incompressible(runs: int) -> Rows:
    for name in "AC":
        trying, plain = typical(runs, CASES[name], replace(CASES[name], send_options="--no-compress"))
        yield [
            f"Random bytes in case {name}",
            f"{trying.seconds:.2f} s; with `--no-compress`, {plain.seconds:.2f} s",
        ]


WORK: dict[str, Callable[[int], Rows]] = {
    each.__name__: each for each in (image, sparse, diverged, edits, incompressible, large)
}

if __name__ == "__main__":
    report("savings", WORK, __doc__)
