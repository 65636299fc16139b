"""What the sender shows of a fleet, given its events."""

import re
import sys
from dataclasses import replace

import pytest

from ncbroadcast.cli.sender_display import SenderDisplay
from ncbroadcast.events import Peer, Progress, Started, Summary

SIZE = 90_000_000
STOPPED = "the sender was interrupted"


def peer(name, status, stored, reason=""):
    return Peer(name, "10.0.0.1", status, reason, stored, 0.0, False)


@pytest.fixture
def shown(capfd, monkeypatch):
    def show(events, *, terminal=False):
        if terminal:
            monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
            monkeypatch.setenv("TERM", "xterm")
        display = SenderDisplay(None, live=False, json=False, quiet=False, verbose=False)
        for event in events:
            display.show(event)
        display.close()
        return capfd.readouterr().err

    return show


def test_a_silent_receiver_does_not_freeze_the_bar(shown):
    peers = peer("off", "silent", 1_000_000), peer("on", "receiving", 45_000_000)
    assert "45.0 MB of 90.0 MB" in shown([Progress("t", 1_000_000, SIZE, 0, None, peers)], terminal=True)


def test_rows_are_in_the_order_of_their_names(shown):
    peers = peer("pc10", "receiving", 1), peer("pc9", "verified", SIZE), peer("pc1", "receiving", 2)
    text = shown([Progress("t", 1, SIZE, 0, None, peers)], terminal=True)
    assert re.findall(r"pc\d+", text)[:3] == ["pc1", "pc9", "pc10"]


@pytest.mark.parametrize("size", [SIZE, None], ids=["file", "stream"])
def test_stopping_a_fleet_takes_a_few_lines_and_says_if_it_can_resume(shown, size):
    peers = tuple(peer(f"pc{number}", "interrupted", 1000, STOPPED) for number in range(40))
    summary = Summary(False, STOPPED, SIZE, 1.0, 10, 0, 10, 0, peers, {})
    text = shown([Started("t", "sender", "disk.img", size), *peers, summary])
    assert len(text.splitlines()) <= 6
    assert ("run the same command again to resume" in text) == (size is not None)


def test_the_summary_gives_each_receivers_version(shown):
    versions = {"pc1": "0.3.0", "pc2": "0.1.0", "pc3": "0.3.0"}
    peers = tuple(
        replace(peer(name, "verified", SIZE), version=version) for name, version in versions.items()
    )
    text = shown([Summary(True, "", SIZE, 1.0, 10, 0, 10, 0, peers, {})])
    assert "  pc1, pc3 (version 0.3.0)\n  pc2 (version 0.1.0)\n" in text
