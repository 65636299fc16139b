"""A mirror from the current code, to a fleet in which one receiver is of an older release."""

import os

import pytest

from tests.support.processes import holds_copy, random_file


@pytest.fixture
def file(host, release, tmp_path):
    for name in "old", "new":
        random_file(tmp_path / name / "tree" / "stale", 10)
    host.receive("old", "--overwrite", program=release.receive)
    host.receive("new", "--overwrite", "--allow-delete")
    return random_file(tmp_path / "tree" / "data", 200_000)


@pytest.mark.parametrize(("option", "outcome"), [("--delete", "verified"), ("--dry-run", "planned")])
def test_it_fails_with_the_reason_and_changes_nothing(host, file, tmp_path, option, outcome):
    sender = host.send("--expect=old,new", option, file.parent)
    assert sender.outcomes() == {"old": "refused", "new": outcome}
    reasons = [peer["reason"] for peer in sender.wait_for("summary")["receivers"]]
    assert f"cannot do {option}: upgrade it" in "".join(reasons)
    assert list((tmp_path / "old").rglob("*")) == [tmp_path / "old" / "tree", tmp_path / "old/tree/stale"]
    assert os.listdir(tmp_path / "new" / "tree") == ["data" if option == "--delete" else "stale"]


def test_it_checks_everything_where_others_are_quick(host, file, tmp_path):
    copy = random_file(tmp_path / "old" / "tree" / "data", 200_000)
    os.utime(copy, ns=(0, file.stat().st_mtime_ns))
    assert host.send("--expect=old,new", "--quick", file.parent).exit_status() == 0
    assert holds_copy(tmp_path / "old" / "tree", file) and holds_copy(tmp_path / "new" / "tree", file)
