"""What --delete removes, and what it spares. `mirror` checks each dry run against the real run."""

import os
import subprocess

import pytest

from ncbroadcast.errors import Status
from ncbroadcast.storage.exclusions import Exclusions
from ncbroadcast.storage.format.changes import Difference
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.format.options import MirrorOptions
from ncbroadcast.storage.sink.deletions import Deletions
from tests.storage.support import (
    MTIME_NS,
    NOBODY,
    as_ordinary_user,
    fails,
    file,
    folder,
    hard_links,
    mirror,
    mode_of,
    prepared,
    require_root,
    snapshot,
)

TREE = [folder(b"d"), file(b"a", 0, 0)]


def make(root, *paths):
    for path in paths:
        os.makedirs(os.path.dirname(os.path.join(root, path)), exist_ok=True)
        if not path.endswith("/"):
            os.close(os.open(os.path.join(root, path), os.O_CREAT, 0o644))


def deleted(outcome):
    return sorted(path for path, change in outcome.changes.items() if change == "deleted")


@pytest.mark.parametrize("overwrite", [False, True])
def test_it_stays_inside_the_folders_sent_and_follows_no_symlink(out, overwrite):
    make(out, "beside/x", "d/old", "d/sub/deep/x", "d/empty/")
    (out / "d" / "link").symlink_to("../beside")
    outcome = mirror(out, TREE, delete=True, overwrite=overwrite)
    assert deleted(outcome) == ["d/empty", "d/link", "d/old", "d/sub", "d/sub/deep", "d/sub/deep/x"]
    assert sorted(snapshot(out)) == ["beside", "beside/x", "d", "d/a"]
    assert (out / "d").stat().st_mtime_ns == MTIME_NS
    assert mirror(out, TREE, delete=True, overwrite=overwrite) == ({}, "", [])


def test_a_symlink_that_a_folder_replaces_is_not_entered(out):
    make(out, "beside/x")
    (out / "d").symlink_to("beside")
    assert not deleted(mirror(out, TREE, delete=True)) and (out / "beside" / "x").exists()


def test_what_is_excluded_or_skipped_is_spared_with_its_folders(out):
    make(out, "d/x.log", "d/sub/y.log", "d/sub/old", "d/cache/x", "d/fifo")
    sections = {"exclusions": Exclusions(["*.log", "cache/"]), "skipped": {(0, b"fifo")}}
    outcome = mirror(out, TREE, delete=True, sections=sections)
    assert deleted(outcome) == ["d/sub/old"] and not outcome.failure


def test_a_partial_folder_is_spared_while_it_is_in_use(mounts, out):
    mounts.tmpfs(out)
    make(out, "d/inner/")
    with prepared(out / "d" / "inner", [file(b"x", 2)], resumable=True) as (sink, _):
        sink.write(0, memoryview(b"x"))
        assert not deleted(mirror(out, TREE, delete=True))
    assert "d/inner" in deleted(mirror(out, TREE, delete=True))


@pytest.mark.parametrize("kind", ["tmpfs", "bind", "bind of a file"])
@pytest.mark.parametrize("sent", [False, True])
def test_mounts_are_spared(mounts, out, tmp_path, kind, sent):
    make(tmp_path, "elsewhere/x", "out/d/m/x", "out/d/old")
    inner = out / "d" / "m"
    if kind == "tmpfs":
        make(mounts.tmpfs(inner), "x")
    elif kind == "bind":
        mounts.bind(inner, tmp_path / "elsewhere")
    else:
        mounts.bind_file(inner / "x", tmp_path / "elsewhere" / "x")
    outcome = mirror(out, TREE + [folder(b"m", 0)] * sent, delete=True)
    assert deleted(outcome) == ["d/old"] and not outcome.failure and (inner / "x").exists()
    assert "spares d/m" in outcome.notices[0]


def test_a_top_level_folder_may_be_a_mount(mounts, out):
    make(mounts.tmpfs(out / "d"), "old")
    assert deleted(mirror(out, TREE, delete=True)) == ["d/old"]
    assert mirror(out, TREE, delete=True).changes == {}


def test_nothing_goes_if_anything_was_left_out(out):
    make(out, "d/old", "d/a/x", "top/x")
    outcome = mirror(out, [*TREE, file(b"top"), file(b"new", 0, 0)], delete=True)
    assert "the folder d/a was kept" in outcome.failure and "top" in outcome.failure and not deleted(outcome)
    assert {"d/old", "d/a/x", "top/x", "d/new"} <= snapshot(out).keys()


def test_a_folder_makes_way_for_a_file_unless_it_holds_what_is_spared(out):
    make(out, "d/a/sub/x.log")
    entries, annex = [*TREE, file(b"b", 0, 0)], hard_links((2, 1))
    sections = {"exclusions": Exclusions(["*.log"])}
    assert "is excluded" in mirror(out, entries, delete=True, annex=annex, sections=sections).failure
    outcome = mirror(out, entries, delete=True, annex=annex)
    assert deleted(outcome) == ["d/a/sub", "d/a/sub/x.log"] and outcome.changes["d/a"] == Difference.CONTENT
    assert (out / "d" / "a").samefile(out / "d" / "b") and (out / "d").stat().st_mtime_ns == MTIME_NS


def test_a_hard_link_that_goes_does_not_protect_the_mode_of_the_one_that_stays(out):
    make(out, "d/a")
    os.link(out / "d" / "a", out / "d" / "b")
    (out / "d" / "a").chmod(0o600)
    mirror(out, TREE, delete=True)
    assert mode_of(out / "d" / "a") == 0o644


def test_read_only_folders(out):
    entries = [folder(b"d", mode=0o555), file(b"a", 0, 0)]

    def check():
        make(".", "d/old", "d/sub/x")
        for path in "d/sub", "d":
            os.chmod(path, 0o555)
        assert deleted(mirror(".", entries, delete=True)) == ["d/old", "d/sub", "d/sub/x"]

    as_ordinary_user(out, check)
    assert os.listdir(out / "d") == ["a"] and snapshot(out)["d"] == (0o40555, MTIME_NS, None)


def test_what_cannot_be_deleted_fails_the_transfer(out):
    require_root()
    make(out, "d/old", "d/roots/x")
    os.chown(out / "d", NOBODY, NOBODY)

    def check():
        outcome = mirror(".", TREE, delete=True)
        assert outcome.failure.startswith("cannot delete d/roots/x: Permission denied")
        assert deleted(outcome) == ["d/old"]

    as_ordinary_user(out, check)


def test_another_spelling_of_what_was_sent_is_not_deleted(mounts, tmp_path):
    out = mounts.exfat(tmp_path / "stick")
    make(out, "d/A", "d/SUB/X", "d/SUB/old")
    outcome = mirror(out, [*TREE, folder(b"sub", 0), file(b"x", 0, 2)], delete=True)
    assert deleted(outcome) == ["d/sub/old"]
    assert (out / "d" / "a").exists() and (out / "d" / "sub" / "x").exists()


def test_nothing_is_deleted_where_names_are_respelt_by_rules_that_we_do_not_know(
    mounts, tmp_path, monkeypatch
):
    out = mounts.exfat(tmp_path / "stick")
    make(out, "d/A")
    monkeypatch.setattr("ncbroadcast.storage.sink.deletions.folded", lambda name: name)
    assert "respells names" in mirror(out, TREE, delete=True).failure and (out / "d" / "a").exists()


def test_a_top_level_folder_does_not_make_way_for_a_file(out):
    make(out, "a/x")
    manifest = Manifest([file(b"a")], MirrorOptions(delete=True))
    with fails(Status.EXISTS, "folder in its way"), prepared(out, manifest, overwrite=True):
        pytest.fail("the manifest alone shows it")


def test_what_is_mounted_at_the_last_moment_is_not_entered(mounts, out, tmp_path, monkeypatch):
    make(tmp_path, "elsewhere/x", "out/d/m/x")
    remove_all = Deletions.remove_all

    def mount_first(deletions):
        mounts.bind(out / "d" / "m", tmp_path / "elsewhere")
        remove_all(deletions)

    monkeypatch.setattr(Deletions, "remove_all", mount_first)
    assert "cannot delete d/m" in mirror(out, TREE, delete=True, foreseen=False).failure
    assert (tmp_path / "elsewhere" / "x").exists()


@pytest.mark.parametrize("path", ["d/extra", "d/a/", "d/a"])
def test_a_dry_run_sees_what_a_sticky_folder_forbids(out, path):
    require_root()
    make(out, path)
    (out / "d").chmod(0o1777)

    def check():
        outcome = mirror(".", [folder(b"d", mode=0o777), file(b"a", 3, 0)], b"new", delete=True)
        assert "Operation not permitted" in outcome.failure

    as_ordinary_user(out, check)


@pytest.mark.parametrize("path", ["d/extra", "d/a", "d"])
def test_a_dry_run_sees_what_is_immutable(mounts, tmp_path, path):
    out = mounts.ext4(tmp_path / "disk")
    make(out, "d/extra", "d/a")
    subprocess.run(["chattr", "+i", out / path], check=True)
    outcome = mirror(out, [folder(b"d"), file(b"a", 3, 0), file(b"b", 0, 0)], b"new", delete=True)
    assert "Operation not permitted" in outcome.failure


@pytest.mark.parametrize("locked", ["d", "d/old"])
def test_a_dry_run_says_that_it_cannot_look_inside_a_locked_folder(out, locked):
    def check():
        make(".", "d/old/x")
        os.chmod(locked, 0)
        dry_run = Manifest(TREE, MirrorOptions(dry_run=True, delete=True))
        reason = f"a dry run cannot look inside {locked},"
        with fails(Status.IO_ERROR, reason), prepared(".", dry_run, overwrite=True) as (sink, _):
            sink.commit()
        assert not mirror(".", TREE, delete=True, foreseen=False).failure

    as_ordinary_user(out, check)
