"""The manual lists everything that the programs have, and nothing else."""

import dataclasses
import inspect
import re
import typing
from pathlib import Path

import pytest
import typer.main

import ncb_recv.main
import ncb_send.main
import ncbroadcast
from ncbroadcast.cli import ncb
from ncbroadcast.errors import SUCCESSES, Status
from ncbroadcast.events import Event
from ncbroadcast.protocol.machine import _LIKELY_CAUSES

ROOT = Path(__file__).parents[2]
PAGES = {
    name: (ROOT / "docs" / f"{name}.md").read_text()
    for name in ("usage", "reference", "troubleshooting", "migrating", "api", "fleets", "live", "deployment")
}
COMMANDS = {
    "ncb-send": typer.main.get_command(ncb_send.main.app),
    "ncb-recv": typer.main.get_command(ncb_recv.main.app),
    "ncb push": typer.main.get_command(ncb.app).commands["push"],
    "ncb demo": typer.main.get_command(ncb.app).commands["demo"],
}
EVENTS = typing.get_args(Event)


def table(page, heading):
    """The rows of the first table under a heading. Each cell is the list of the `names` in it."""
    text = re.search(rf"^#+ {heading}\n.*?^\|-[^\n]*\n(.*?)(\n\n|\Z)", PAGES[page], re.M | re.S)[1]
    return [
        [re.findall(r"`([^` ]+)[^`]*`", cell) for cell in row.split("|")[1:-1]] for row in text.splitlines()
    ]


def column(page, heading, index=0):
    return {name for row in table(page, heading) for name in row[index]}


def options(program):
    parameters = [
        each for each in COMMANDS[program].params if each.param_type_name == "option" and not each.hidden
    ]
    return {flag: each for each in parameters for flag in (*each.opts, *each.secondary_opts)}


@pytest.mark.parametrize("program", COMMANDS)
def test_options_and_their_defaults(program):
    rows = table("reference", program) + (table("reference", "Both programs") if " " not in program else [])
    assert {flag for flags, _, _ in rows for flag in flags} == set(options(program))
    for flags, shown, _ in rows:
        default = options(program)[flags[0]].default
        if default is not None and default is not False:
            assert list(map(type(default), shown)) == [default], flags


@pytest.mark.parametrize("program", COMMANDS)
def test_every_option_has_its_variable(program):
    for option in options(program).values():
        if option.name != "version":
            assert option.envvar == f"NCB_{option.name.upper()}"


def test_other_pages_name_only_real_options():
    named = column("migrating", "udpcast", 1) | column("migrating", "UFTP", 1)
    named |= set(re.findall(r"`(--[a-z-]+)", PAGES["troubleshooting"]))
    assert named and named <= {*options("ncb-send"), *options("ncb-recv")}


def test_statuses():
    assert column("reference", "Statuses") == set(Status)
    assert column("troubleshooting", "Failures") == set(Status) - set(SUCCESSES)


def test_events_and_their_keys():
    documented = {names[0]: keys for names, _, keys, _ in table("reference", "JSON events")}
    assert documented == {kind.event: [field.name for field in dataclasses.fields(kind)] for kind in EVENTS}
    assert {row[0][0]: row[1][0] for row in table("api", "Events")} == {
        kind.__name__: kind.event for kind in EVENTS
    }


def test_notices():
    files = [
        file for folder in ("ncbroadcast", "sender", "receiver") for file in (ROOT / folder).rglob("*.py")
    ]
    raised = re.findall(r'(?:[Nn]otice|_hint)\(\s*"([a-z-]+)"', "".join(file.read_text() for file in files))
    assert column("reference", "Notices") == {*raised, *_LIKELY_CAUSES}
    assert column("troubleshooting", "Messages", 1) == {*raised, *_LIKELY_CAUSES} - {"link-up"}


@pytest.mark.parametrize(
    ("heading", "function"), [("Sending", "send"), ("Receiving", "receive"), ("Pushing", "push")]
)
def test_parameters_and_examples_of_the_api(heading, function):
    assert column("api", heading) == set(inspect.signature(getattr(ncbroadcast, function)).parameters)
    for example in (ROOT / "examples").glob(f"{function}_files.py"):
        assert f"```python\n{example.read_text()}```" in PAGES["api"]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", PAGES[page]):
        headings = re.findall(r"^#+ (.*)", (ROOT / "docs" / (file or f"{page}.md")).read_text(), re.M)
        assert anchor in ["", *(heading.lower().replace(" ", "-") for heading in headings)]
