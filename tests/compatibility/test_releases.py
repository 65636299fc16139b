"""A release and the current code, over real sockets."""

import os
import signal
import sys

import pytest

from ncbroadcast import __version__
from tests.storage.support import snapshot
from tests.support.processes import RECV, SEND, holds_copy, random_file

either_as_sender = pytest.mark.parametrize("old_sender", [True, False], ids=["old sender", "new sender"])
SLOWLY = "--rate=16M", "--block-packets=64"
STAGED_FILE = {"bf2d6b1": ".ncb-partial-v1-*/0", "bf8bcf4": ".ncb-partial-v2-*/" + "[0-9a-f]" * 32}


@pytest.fixture
def tree(tmp_path):
    """Random bytes, text, zeros, an empty file and a symlink."""
    top = tmp_path / "source" / "tree"
    random_file(top / "inner" / "random", 1_500_000)
    (top / "text").write_bytes(b"all work and no play\n" * 40_000)
    (top / "zeros").write_bytes(bytes(1_500_000))
    (top / "empty").touch()
    (top / "link").symlink_to("text")
    return top


@either_as_sender
@pytest.mark.parametrize("sealed", [False, True], ids=["plain", "sealed with its key file"])
def test_a_mixed_fleet(host, release, tree, old_sender, sealed):
    key = ["--key-file", host.folder / "key"] if sealed else []
    if sealed:
        assert host.start(*release.ncb, "keygen", key[1]).exit_status() == 0
    programs = {"old": release.receive, "new": RECV}
    receivers = [
        host.receive(name, "--once", "--erasure=0.2", *key, program=programs[name]) for name in programs
    ]
    sender = host.send("--receivers=2", *key, tree, program=release.send if old_sender else SEND)
    assert [each.exit_status() for each in (sender, *receivers)] == [0, 0, 0]
    assert snapshot(host.folder / "old" / "tree") == snapshot(host.folder / "new" / "tree") == snapshot(tree)
    old, new = (each.wait_for("received") for each in receivers)
    assert old.keys() <= new.keys() and old["bytes"] == new["bytes"] == sender.wait_for("summary")["bytes"]


@either_as_sender
def test_a_late_joiner_of_the_other_version(host, release, tree, old_sender):
    first, second = (release.receive, RECV) if old_sender else (RECV, release.receive)
    early = host.receive("early", "--once", program=first)
    sender = host.send("--receivers=1", *SLOWLY, tree, program=release.send if old_sender else SEND)
    early.wait_for_data()
    early.process.send_signal(signal.SIGSTOP)  # so that the transfer cannot end before the other joins
    late = host.receive("late", "--once", program=second)
    sender.wait_for("receiver", name="late")
    early.process.send_signal(signal.SIGCONT)
    assert [each.exit_status() for each in (sender, early, late)] == [0, 0, 0]
    assert (
        snapshot(host.folder / "early" / "tree") == snapshot(host.folder / "late" / "tree") == snapshot(tree)
    )


@either_as_sender
def test_a_stream(host, release, tmp_path, old_sender):
    file = random_file(tmp_path / "source" / "stdin", 2_000_000)
    receiver = host.receive("r", "--once", "--erasure=0.1", program=RECV if old_sender else release.receive)
    with file.open("rb") as stdin:
        sender = host.send("--receivers=1", "-", stdin=stdin, program=release.send if old_sender else SEND)
    assert (sender.exit_status(), receiver.exit_status()) == (0, 0)
    assert holds_copy(host.folder / "r", file)


def test_its_partial_folder_resumes(host, release, tmp_path):
    file = random_file(tmp_path / "source" / "data", 8_000_000)
    receiver = host.receive("r", program=release.receive)
    sender = host.send("--receivers=1", *SLOWLY, file, program=release.send)
    receiver.wait_for_data(more_than=2_000_000)  # so that starting afresh would exceed the limit below
    receiver.exit_status(after=signal.SIGKILL)
    sender.exit_status(after=signal.SIGKILL)
    (staged,) = (host.folder / "r").glob(STAGED_FILE[release.commit])
    held = staged.stat().st_size

    receiver = host.receive("r", "--once")
    sender = host.send("--receivers=1", "--block-packets=64", file)
    assert (sender.exit_status(), receiver.exit_status()) == (0, 0)
    assert holds_copy(host.folder / "r", file) and os.listdir(host.folder / "r") == [file.name]
    assert sender.wait_for("summary")["wire_bytes"] < 1.1 * (8_000_000 - held) + 100_000


def test_its_example_scheme_runs_on_the_current_library(host, release):
    example = release.source / "examples" / "new_scheme.py"
    old, new = host.start(*release.python, example), host.start(sys.executable, example)
    assert (old.exit_status(), new.exit_status()) == (0, 0)
    assert old.output == new.output != b""


def test_the_summary_tells_it_from_the_current_version(host, release, tree):
    for name, program in {"old": release.receive, "new": RECV}.items():
        host.receive(name, "--once", program=program)
    summary = host.send("--receivers=2", tree).wait_for("summary")
    assert {peer["name"]: peer["version"] for peer in summary["receivers"]} == {
        "old": release.version,
        "new": __version__,
    }
    assert __version__ != release.version
