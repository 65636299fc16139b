"""Values as people type them."""

import io
import json
import subprocess
import sys
from pathlib import Path

import pytest

from ncbroadcast.cli.options import channel
from ncbroadcast.cli.sfm_file import read_sfm
from ncbroadcast.cli.text import in_natural_order, parse_duration, parse_rate, parse_share
from ncbroadcast.coding import Coding
from ncbroadcast.coding.sizes import Sizes
from ncbroadcast.errors import UsageError
from ncbroadcast.sim import Setting, simulate
from tests.support.processes import NCB, SEND

ROOT = Path(__file__).parents[2]


def sfm_of(text, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    return read_sfm(Path("-"))


@pytest.mark.parametrize(
    "text",
    [
        "[[1,1,0],[0,1,1]]",
        "[1 1 0; 0 1 1]",
        "A = [1, 1, 0;\n     0, 1, 1];",
        "[1 1 0\n0 1 1]",
        "[1 1 ...\n 0; 0 1 1]",
        "[[1 1 0]\n [0 1 1]]",
        "[[1. 1.\n  0.]\n [0. 1.\n  1.]]",
        "array([[ True,  True, False],\n       [False,  True,  True]], dtype=bool)",
        json.dumps([[1, 1, 0], [0, 1, 1]], indent=2),
        json.dumps({"sfm": [[True, True, False], [False, True, True]]}),
        "[1,1,0],[0,1,1]",
        "[1, 1, 0]\n[0, 1, 1]",
        "A =\n\n     1     1     0\n     0     1     1\n",
    ],
)
def test_matrices_as_programs_print_them(text, monkeypatch):
    sfm = sfm_of(text, monkeypatch)
    assert (sfm.wants, sfm.packets) == ((0b011, 0b110), 3)


def test_the_manuals_own_table(monkeypatch):
    lines = (ROOT / "docs" / "coding.md").read_text().splitlines()
    first = next(number for number, line in enumerate(lines) if line.startswith("| R1 "))
    assert sfm_of("\n".join(lines[first - 2 : first + 4]), monkeypatch) == read_sfm(
        ROOT / "examples" / "sfm.csv"
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[[1 1 ... 0 1]\n [0 1 ... 1 1]]", "not printed"),
        ("[[1,1,0],[0,1,1]", "do not match"),
        ("[[1,1,0],[0,1]]", "values where other rows"),
        ("[[[1,0],[0,1]],[[1,1],[0,0]]]", "more than one matrix"),
        ("[[1,0],[0,1]]\n[[1,1],[0,0]]", "more than one matrix"),
        ("1 1 0; 0 1 1", "unclear whether ; ends a row"),
    ],
)
def test_ambiguous_matrices_are_refused(text, cause, monkeypatch):
    with pytest.raises(UsageError, match=cause):
        sfm_of(text, monkeypatch)


def test_durations_rates_shares_groups_and_names():
    times = {"5m": 300, "30s": 30, "100ms": 0.1, "1.5": 1.5, "1h30m": 5400, "2 min": 120}
    assert {text: parse_duration("--wait", text) for text in times} == times
    assert (parse_rate("--rate", "50MB/s"), parse_rate("--rate", "50Mb/s")) == (4e8, 5e7)
    assert parse_share("--erasure", "20%") == parse_share("--erasure", "0.2") == 0.2
    assert channel("239.1.1.1:9000", 7867) == ("239.1.1.1", 9000)
    assert (channel("[ff15::1]:9000", 7867), channel("ff15::1", 1)) == (("ff15::1", 9000), ("ff15::1", 1))
    assert Sizes.parse("2,Half,all/4,all") == Sizes.parse("2,U/2,U/4,U")
    assert Coding("RLNC") == Coding("rlnc")
    assert sorted(["pc10", "PC9", "a"], key=in_natural_order) == ["a", "PC9", "pc10"]
    setting = Setting(receivers=3, trials=5)
    assert simulate("idnc", setting) == simulate(Coding("idnc"), setting)


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ((*NCB, "recv", "--erasure=0,2"), "decimals with a point"),
        ((*NCB, "sim", "--erasure=0,2"), "write 0.2"),
        ((*NCB, "send", "--wait=soon", "x"), "--wait takes a time"),
        ((*SEND, "--group=239.1.1.1:9", "--port=10", "x"), "different ports"),
        ((*SEND, "--receivers=some", "x"), "'--receivers': 'some'"),
    ],
)
def test_a_complaint_names_what_was_typed(command, complaint):
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 2 and complaint in result.stderr and "NCB_" not in result.stderr


def test_schemes_are_compared_and_named():
    command = [
        *NCB,
        "sim",
        "--scheme=IDNC,subgen",
        "-g3",
        "--receivers=4",
        "--erasure=10%",
        "--trials=9",
        "--json",
    ]
    lines = list(
        map(json.loads, subprocess.run(command, capture_output=True, check=True).stdout.splitlines())
    )
    assert [(each["scheme"], each["g"], each["erasure"]) for each in lines] == [
        ("idnc", None, [0.1]),
        ("subgen", "3", [0.1]),
    ]
