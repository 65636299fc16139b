import csv
import json
import sys

import pytest
import typer
from typer.testing import CliRunner

import ncbroadcast.sim
from ncbroadcast.cli.sim import sim
from ncbroadcast.coding import Coding
from ncbroadcast.errors import UsageError
from ncbroadcast.sim import Setting, simulate


def run(*arguments, env=None):
    app = typer.Typer()
    app.command()(sim)
    result = CliRunner().invoke(app, list(map(str, arguments)), env=env, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout.splitlines()


def test_json_reports_the_simulation():
    options = "--receivers 3,6 --packets 12 --erasure 0.3 --burst 2 --trials 20 --seed 4 -g 2,U --json"
    for line, receivers in zip(map(json.loads, run(*options.split())), [3, 6], strict=True):
        setting = Setting(receivers=receivers, packets=12, erasure=0.3, burst=2, trials=20, seed=4)
        result = simulate(Coding(g="2,U"), setting)
        assert (line["event"], line["receivers"]) == ("result", receivers)
        assert (line["transmissions"], line["delay"]) == (result.transmissions.mean, result.delay.mean)
        assert line["delay_ci95"] == result.delay.margin


def test_the_table_fits_a_terminal():
    lines = run("--trials", 5, "--lossless-repair", env={"NCB_SCHEME": "hlnc"})
    assert "hlnc" in lines[0]
    assert [line.split()[0] for line in lines[-3:]] == ["5", "10", "20"]
    assert lines[-1].endswith("1.00 ± 0.00")
    assert max(map(len, lines)) < 80


def test_a_list_of_rates_sets_the_number_of_receivers():
    (line,) = map(json.loads, run("--erasure", "0.1,0.2,0.3", "--trials", 1, "--json"))
    assert (line["receivers"], line["transmissions_ci95"]) == (3, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--erasure 1.5", "below 1"),
        ("--erasure nan", "below 1"),
        ("--erasure lots", "--erasure takes a share"),
        ("--erasure 0.1,0.2,0.3 --receivers 2", "3 erasure rates for 2"),
        ("--receivers 5,0", "--receivers is from 1"),
        ("--receivers 5..50", "cannot read --receivers"),
        ("--packets 0", "--packets is from 1"),
        ("--packets 300 --scheme hlnc", "up to 256"),
        ("--trials 0", "--trials is 1 or more"),
        ("--burst 0.5", "raise --burst"),
        ("--scheme rlnc -g 2", "drop -g"),
        ("--figures unused --partition direct", "only --trials and --seed"),
        ("--figures unused --scheme rlnc", "only --trials and --seed"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(UsageError, match=message):
        run(*options.split())


def test_figures(tmp_path):
    pytest.importorskip("matplotlib")
    folder = tmp_path / "new"
    assert sorted(run("--figures", folder, "--trials", 2)) == sorted(map(str, folder.iterdir()))
    assert [path.read_bytes()[:4] for path in folder.glob("*.png")] == [b"\x89PNG"] * 5
    rows = csv.DictReader((folder / "1-sizes.csv").read_text().splitlines())
    (row,) = (row for row in rows if (row["scheme"], row["receivers"]) == ("IDNC", "35"))
    expected = simulate(Coding("idnc"), Setting(receivers=35, lossless_repair=True, trials=2))
    assert float(row["delay"]) == pytest.approx(expected.delay.mean, abs=1e-4)


@pytest.mark.parametrize(
    "default", ["--merge", "--partition=smart", "--strategy=semi-online", "--receivers=5,10,20"]
)
def test_figures_take_a_default_that_is_typed_out(monkeypatch, default):
    monkeypatch.setattr("ncbroadcast.cli.sim._draw_figures", lambda *_: print("drawn"))
    assert run("--figures", "unused", default) == ["drawn"]


def test_figures_need_a_folder(tmp_path):
    pytest.importorskip("matplotlib")
    (tmp_path / "file").touch()
    with pytest.raises(UsageError, match="not a folder"):
        run("--figures", tmp_path / "file")


def test_figures_need_matplotlib(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "ncbroadcast.sim.figures", raising=False)
    monkeypatch.delattr(ncbroadcast.sim, "figures", raising=False)
    with pytest.raises(UsageError, match=r"ncbroadcast\[figures\]"):
        run("--figures", tmp_path)
