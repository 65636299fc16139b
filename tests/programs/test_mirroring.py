"""Dry runs, --delete, --archive and --quick, through the programs."""

import os
import shlex
import stat

import pytest

from tests.support.processes import NCB, RECV, random_file

UPDATING = "--overwrite", "--allow-delete"


def snapshot(folder):
    return {
        str(path.relative_to(folder)): (path.is_file() and path.read_bytes(), *path.lstat()[:2])
        for path in folder.rglob("*")
    }


@pytest.fixture
def tree(tmp_path):
    (tree := tmp_path / "source" / "tree").mkdir(parents=True)
    for name in "same", "edited", "new":
        (tree / name).write_text(name)
    return tree


def older_copy(tree, out):
    (copy := out / "tree").mkdir(parents=True)
    for name, text in {"same": "same", "edited": "an older text", "stale": "", "spared.log": ""}.items():
        (copy / name).write_text(text)
    for path in copy / "same", copy:
        os.utime(path, ns=(0, (tree.parent / path.relative_to(out)).stat().st_mtime_ns))
    return copy


def listed(sender):
    return {
        (tuple(sorted(each["receivers"])), each["action"], path)
        for each in sender.events("changes")
        for path in each["paths"]
        if each["action"] != "adjusted"
    }


def test_a_dry_run_lists_what_the_real_run_then_does(host, tree, tmp_path):
    copies = [older_copy(tree, tmp_path / name) for name in "ab"]
    before = [snapshot(copy.parent) for copy in copies]
    receivers = [host.receive(name, "--once", *UPDATING) for name in "ab"]
    options = "--receivers=2", "--delete", "--exclude=*.log", tree
    dry = host.send("-n", *options)
    assert dry.exit_status() == 0 and dry.outcomes() == {"a": "planned", "b": "planned"}
    assert [snapshot(copy.parent) for copy in copies] == before
    changes = {"created": "tree/new", "updated": "tree/edited", "deleted": "tree/stale"}
    assert listed(dry) == {(("a", "b"), *each) for each in changes.items()}

    real = host.send(*options)
    assert [each.exit_status() for each in (real, *receivers)] == [0, 0, 0]
    assert listed(real) == listed(dry)
    assert all(sorted(os.listdir(copy)) == ["edited", "new", "same", "spared.log"] for copy in copies)


def test_the_display_folds_receivers_that_agree(host, tree, tmp_path):
    for name in "a", "b":
        older_copy(tree, tmp_path / name)
    for name in "abc":
        host.receive(name, *UPDATING)
    sender = host.send("-n", "--receivers=3", "--delete", tree, json=False)
    assert sender.exit_status() == 0
    shown = sender.output.decode()
    assert (shown.count("tree/stale"), shown.count("tree/new"), shown.count("tree/same")) == (1, 2, 1)
    assert "verified" not in sender.log


@pytest.mark.parametrize("option", ["delete", "archive"])
@pytest.mark.parametrize("dry_run", [[], ["-n"]], ids=["real", "dry"])
def test_a_receiver_that_has_not_consented_says_so_and_changes_nothing(host, tree, tmp_path, option, dry_run):
    before = snapshot(older_copy(tree, tmp_path / "r").parent)
    host.receive("r", "--overwrite")
    sender = host.send("--receivers=1", f"--{option}", *dry_run, tree)
    assert sender.exit_status() == 1
    [peer] = sender.wait_for("summary")["receivers"]
    assert peer["status"] == "refused" and f"--allow-{option}" in peer["reason"]
    assert snapshot(tmp_path / "r") == before


def test_an_archive_needs_a_key_and_then_keeps_special_bits_and_pipes(host, tree, tmp_path, key):
    keyless = host.receive("r", "--allow-archive")
    assert keyless.exit_status() == 2 and "--key-file" in keyless.log
    (tree / "same").chmod(0o4755)
    os.mkfifo(tree / "pipe")
    host.receive("r", "--allow-archive", f"--key-file={key}")
    assert host.send("--receivers=1", "-a", f"--key-file={key}", tree).exit_status() == 0
    copy = tmp_path / "r" / "tree"
    assert stat.S_IMODE((copy / "same").stat().st_mode) == 0o4755 and (copy / "pipe").is_fifo()


def test_quick_trusts_size_and_time_and_says_so(host, tree, tmp_path):
    copy = older_copy(tree, tmp_path / "r")
    (copy / "same").write_text("SAME")
    os.utime(copy / "same", ns=(0, (tree / "same").stat().st_mtime_ns))
    host.receive("r", "--overwrite")
    quick = host.send("--receivers=1", "--quick", tree, json=False)
    assert quick.exit_status() == 0 and "size and time" in quick.log
    assert [(copy / name).read_text() for name in ("same", "edited")] == ["SAME", "edited"]
    assert host.send("--receivers=1", tree).exit_status() == 0
    assert (copy / "same").read_text() == "same"


@pytest.mark.parametrize("option", ["--delete", "--archive", "--quick", "--dry-run"])
@pytest.mark.parametrize("source", ["-", "udp://127.0.0.1:5000"])
def test_a_stream_takes_no_option_that_is_for_files(host, option, source):
    sender = host.send(option, source, json=False)
    assert sender.exit_status() == 2 and option in sender.log


def test_a_push_gives_the_consent_and_its_dry_run_makes_no_folder(host, channel, tree, tmp_path):
    random_file(tmp_path / "old" / "in" / "tree" / "stale", 10)
    (tmp_path / "new").mkdir()
    script = tmp_path / "ncb-recv"
    script.write_text(f'#!/bin/sh\nexec {shlex.join(RECV)} --interface={channel["interface"]} "$@"\n')
    script.chmod(0o755)
    ssh = shlex.join(["sh", "-c", 'cd "$1" && exec sh -c "$2"', "ssh"])  # a host is a folder
    where = f"--interface={channel['interface']}", f"--port={channel['port']}"
    command = *NCB, "push", "--json", f"--ssh={ssh}", f"--remote={script}", *where, "--delete", "-a"

    dry = host.start(*command, "-n", "--on-complete=touch ran", tree, "old,new:in", cwd=tmp_path)
    assert dry.exit_status() == 0 and (("old",), "deleted", "tree/stale") in listed(dry)
    assert not os.listdir(tmp_path / "new") and list(snapshot(tmp_path / "old"))[-1] == "in/tree/stale"
    assert not list(tmp_path.rglob("ran"))

    assert host.start(*command, tree, "old,new:in", cwd=tmp_path).exit_status() == 0
    for name in "old", "new":
        assert sorted(os.listdir(tmp_path / name / "in" / "tree")) == ["edited", "new", "same"]
