"""The list of changes, dry runs and --quick. `mirror` checks each dry run against the real run."""

import asyncio
import io
import os
import random

import pytest

from ncbroadcast.api.change_events import tell_changes
from ncbroadcast.errors import Status
from ncbroadcast.events import Summary
from ncbroadcast.storage.format.changes import ChangeList, Difference
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.format.options import MirrorOptions
from ncbroadcast.storage.format.warnings import PathWarning, WarningCode
from ncbroadcast.storage.sink.block_device import DeviceSink
from ncbroadcast.storage.sink.folder import FolderSink
from ncbroadcast.storage.sink.output_tree import OutputTree
from ncbroadcast.storage.sink.pipe import PipeSink
from tests.storage.support import (
    MTIME_NS,
    as_ordinary_user,
    deliver,
    fails,
    file,
    fill,
    folder,
    hard_links,
    link,
    mirror,
    mode_of,
    prepared,
)

ABSENT, CONTENT, MODE, TIME, _, _, KEPT = Difference
DATA = random.Random(0).randbytes(450)
ONE = [file(b"a", len(DATA))]
PAIR = [*ONE, file(b"b", len(DATA))]
TREE = [folder(b"d"), file(b"a", 250, 0), file(b"b", 200, 0), link(b"l", b"a", 0)]
DRY_RUN = MirrorOptions(dry_run=True)
either_way = pytest.mark.parametrize("overwrite", [False, True])


def test_each_kind_of_difference(out):
    assert mirror(out, TREE, DATA).changes == dict.fromkeys(["d", "d/a", "d/b", "d/l"], ABSENT)
    assert mirror(out, TREE, DATA).changes == {}
    (out / "d" / "a").chmod(0o600)
    (out / "d" / "b").write_bytes(bytes(200))
    os.utime(out / "d" / "l", (0, 0), follow_symlinks=False)
    os.utime(out / "d", (0, 0))
    assert mirror(out, TREE, DATA).changes == {"d": TIME, "d/a": MODE, "d/b": CONTENT | TIME, "d/l": TIME}
    assert mirror(out, TREE, DATA).changes == {}


def test_a_mode_that_is_not_ours_to_change_is_listed_as_kept(out):
    deliver(out, TREE, DATA)
    for path in "d", "d/a":
        (out / path).chmod(0o700)
    os.utime(out / "d" / "b", (0, 0))
    assert mirror(out, TREE, DATA, overwrite=False).changes == {"d": MODE | KEPT, "d/a": MODE | KEPT}


def test_what_has_a_name_outside_is_copied_for_a_new_mode_or_time(out, tmp_path):
    deliver(out, TREE, DATA)
    (out / "d" / "a").chmod(0o700)
    for name in "abl":
        os.link(out / "d" / name, tmp_path / name, follow_symlinks=False)
    for name in "bl":
        os.utime(tmp_path / name, (0, 0), follow_symlinks=False)
    expected = {"d/a": CONTENT | MODE, "d/b": CONTENT | TIME, "d/l": CONTENT | TIME}
    assert mirror(out, TREE, DATA).changes == expected
    assert mirror(out, TREE, DATA).changes == {}
    assert mode_of(tmp_path / "a") == 0o700
    assert (tmp_path / "b").lstat().st_mtime == (tmp_path / "l").lstat().st_mtime == 0


@either_way
@pytest.mark.parametrize("quick", [False, True])
def test_exfat_is_up_to_date_the_second_time(mounts, tmp_path, overwrite, quick):
    out = mounts.exfat(tmp_path / "stick")
    entries = [folder(b"d"), file(b"a", 450, 0, 0o600), file(b"b", 450, 0, 0o600), file(b"old", 0, 0)]
    entries[-1] = entries[-1]._replace(mtime_ns=1)
    options = {"overwrite": overwrite, "quick": quick, "annex": hard_links((2, 1))}
    assert len(mirror(out, entries, 2 * DATA, **options).changes) == 4
    assert mirror(out, entries, 2 * DATA, **options) == ({}, "", [])


def test_a_resumed_copy_of_a_file_that_is_right_changes_nothing(out):
    with prepared(out, ONE, resumable=True) as (sink, candidates):
        fill(sink, candidates, DATA[:200])
    (out / "a").write_bytes(DATA)
    (out / "a").chmod(0o644)
    assert mirror(out, ONE, DATA).changes == {"a": TIME}


def test_an_empty_folder_makes_way_with_overwrite(out):
    (out / "a").mkdir()
    assert "--overwrite" in mirror(out, ONE, DATA, overwrite=False).failure
    assert mirror(out, ONE, DATA) == ({"a": CONTENT}, "", []) and (out / "a").read_bytes() == DATA


class TestHardLinks:
    @pytest.mark.parametrize("quick", [False, True])
    def test_they_are_joined_and_split(self, out, quick):
        deliver(out, PAIR, 2 * DATA)
        for annex in hard_links((1, 0)), b"":
            assert mirror(out, PAIR, 2 * DATA, annex=annex, quick=quick, overwrite=False).changes == {
                "b": KEPT
            }
            assert mirror(out, PAIR, 2 * DATA, annex=annex, quick=quick).changes == {"b": CONTENT}
            assert (out / "a").samefile(out / "b") == bool(annex) and (out / "b").read_bytes() == DATA
            assert mirror(out, PAIR, 2 * DATA, annex=annex, quick=quick).changes == {}

    def test_their_mode_is_ours_to_change(self, out):
        deliver(out, PAIR, 2 * DATA, annex=hard_links((1, 0)))
        (out / "a").chmod(0o600)
        assert mirror(out, PAIR, 2 * DATA, annex=hard_links((1, 0))).changes == {"a": MODE, "b": MODE}
        assert mode_of(out / "b") == 0o644

    def test_a_new_name_is_linked_without_overwrite(self, out):
        deliver(out, ONE, DATA)
        assert mirror(out, PAIR, 2 * DATA, annex=hard_links((1, 0)), overwrite=False).changes == {"b": ABSENT}
        assert (out / "a").samefile(out / "b")

    def test_one_is_updated_in_a_read_only_folder(self, out):
        entries = [*ONE, folder(b"d", mode=0o555), file(b"b", len(DATA), 1)]

        def check():
            for data in DATA, DATA[::-1]:
                assert not mirror(".", entries, 2 * data, annex=hard_links((2, 0))).failure

        as_ordinary_user(out, check)
        assert (out / "d" / "b").read_bytes() == DATA[::-1] and mode_of(out / "d") == 0o555


def test_names_that_differ_in_case_cost_no_more_than_others(out, monkeypatch):
    entries = [file(b"%d.%b" % (number, ending)) for number in range(100) for ending in (b"jpg", b"JPG")]
    deliver(out, entries)
    calls = []
    for name in "listdir", "mkdir":
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda *a, real=real, **k: calls.append(a) or real(*a, **k))
    deliver(out, entries, overwrite=True)
    assert len(calls) < 10


class TestSpace:
    def test_an_update_of_the_same_size_does_not_fill_the_disk(self, mounts, out):
        mounts.tmpfs(out, "64k")
        data = random.Random(0).randbytes(40_000)
        deliver(out, [file(b"a", len(data))], data)
        for options in DRY_RUN, MirrorOptions():
            with fails(Status.NO_SPACE, "40,000 bytes are needed"):
                deliver(
                    out,
                    Manifest([file(b"a", len(data))], options),
                    data[:-1] + b"?",
                    overwrite=True,
                    resumable=True,
                )
        assert os.listdir(out) == ["a"]

    def test_what_is_staged_already_needs_no_more(self, mounts, out):
        mounts.tmpfs(out, "64k")
        data = random.Random(0).randbytes(40_000)
        with prepared(out, [file(b"a", len(data))], resumable=True) as (sink, _):
            sink.write(0, memoryview(data[:39_000]))
        assert mirror(out, [file(b"a", len(data))], data) == ({"a": ABSENT}, "", [])


class TestQuick:
    def test_size_and_time_are_trusted_and_the_mode_is_applied(self, out, monkeypatch):
        deliver(out, [file(b"a", len(DATA), mode=0o600)], DATA[::-1])
        monkeypatch.setattr(OutputTree, "read", lambda *_: pytest.fail("it was read"))
        with prepared(out, ONE, overwrite=True, quick=True) as (sink, candidates):
            assert list(sink.unneeded) == list(candidates) == [(0, len(DATA))]
            sink.write(0, memoryview(DATA))
            sink.write_zeros(0, 10)
            sink.commit()
        assert (out / "a").read_bytes() == DATA[::-1] and mode_of(out / "a") == 0o644

    def test_blocks_that_span_both_kinds_of_file_are_adopted(self, out):
        deliver(out, TREE, DATA)
        os.utime(out / "d" / "b", ns=(0, MTIME_NS + 1))
        with prepared(out, TREE, overwrite=True, quick=True) as (sink, candidates):
            assert list(sink.unneeded) == [(0, 250)] and fill(sink, candidates, DATA) == []


class TestDryRun:
    def test_it_needs_only_what_can_alter_the_answer(self, out):
        (out / "a").write_bytes(DATA[::-1])
        (out / "b").write_bytes(b"short")
        with prepared(out, Manifest([*PAIR, file(b"c", 450)], DRY_RUN), overwrite=True) as (sink, candidates):
            assert list(sink.unneeded) == [(450, 1350)] and fill(sink, candidates, 3 * DATA) == []
            assert sink.commit() == ()

    def test_it_unlocks_nothing_and_sees_what_cannot_be_written(self, out):
        def check():
            deliver(".", [folder(b"d", mode=0o555)])
            assert mirror(".", [folder(b"d", mode=0o555), file(b"a", 0, 0)]).changes == {"d/a": ABSENT}
            assert "cannot write in d" in mirror("d", ONE, DATA).failure
            deliver(".", [file(b"closed", 3, mode=0)], b"abc")
            mirror(".", [file(b"closed", 3, mode=0)], b"abc", foreseen=False)
            deliver(".", [folder(b"shut", mode=0)])
            mirror(".", [folder(b"shut", mode=0)], foreseen=False)

        as_ordinary_user(out, check)

    @pytest.mark.parametrize(("stream", "same"), [(DATA, True), (DATA[:-1], False), (DATA[::-1], False)])
    def test_a_stream(self, out, stream, same):
        deliver(out, ONE, DATA)
        changes = []
        for options in DRY_RUN, MirrorOptions():
            assert (out / "a").read_bytes() == DATA
            sink = FolderSink(str(out), overwrite=True)
            fill(sink, sink.prepare(Manifest([file(b"a")], options).encode(), None), stream)
            sink.commit()
            changes.append(sink.changes)
        assert changes[0] == changes[1] and (not changes[0]) == same

    def test_a_pipe_gets_nothing(self):
        sink = PipeSink(behind := io.BytesIO())
        assert fill(sink, sink.prepare(Manifest(ONE, DRY_RUN).encode(), len(DATA)), DATA) == []
        sink.write(0, memoryview(DATA))
        assert sink.commit() == () and sink.changes and behind.getvalue() == b""

    def test_a_disk_is_only_compared(self, mounts):
        disk = mounts.disk()

        def changes(options, data):
            sink = DeviceSink(disk)
            sink.prepare(Manifest([file(b"a", 1000)], options).encode(), 1000)
            sink.write_zeros(len(data), 1000 - len(data))
            sink.write(0, memoryview(data))
            sink.commit()
            return bool(sink.changes)

        runs = DRY_RUN, DRY_RUN, MirrorOptions(), DRY_RUN, MirrorOptions()
        for data in DATA, DATA[:100]:
            assert [changes(options, data) for options in runs] == [True, True, True, False, False]


@pytest.mark.parametrize("option", ["delete", "archive"])
def test_what_needs_consent_or_a_folder_is_refused(out, option):
    manifest = Manifest([file(b"a")], MirrorOptions(**{option: True}), owners=[(0, 0)]).encode()
    other = {"allow_archive" if option == "delete" else "allow_delete": True}
    with fails(Status.REFUSED, f"run ncb-recv with --allow-{option}$"):
        FolderSink(str(out), overwrite=True, **other).prepare(manifest, 0)
    for sink in PipeSink(io.BytesIO()), DeviceSink(str(out / "absent")):
        with fails(Status.REFUSED, f"--{option} is for a folder"):
            sink.prepare(manifest, 0)
    assert os.listdir(out) == []


@pytest.mark.parametrize("deleted", [[], [b"old", b"older"]])
def test_the_sender_tells_warnings_and_then_the_gravest_changes_first(deleted):
    manifest = Manifest([file(b"new"), file(b"touched"), file(b"edited")])
    edited = Difference.CONTENT | Difference.MODE | Difference.TIME
    warnings = [
        PathWarning(WarningCode.OWNER_LOST, 2, b"edited"),
        PathWarning(WarningCode.NOT_DELETED, 1, b"m"),
    ]
    encoded = ChangeList(bytes([Difference.ABSENT, Difference.TIME, edited]), deleted, warnings).encode()
    events = []
    summary = Summary(True, "", 0, 0.0, 0, 0, 0, 0, (), {})
    asyncio.run(tell_changes([(["pc1"], encoded)], manifest, summary, events.append))
    lost, spared, *changes = events
    assert (lost.kind, spared.kind) == ("not-kept", "not-deleted")
    assert lost.message.startswith("at pc1, the owner of edited (and 1 more) cannot")
    assert [(each.action, each.attributes, each.paths) for each in changes] == [
        *([("deleted", (), ("old", "older"))] if deleted else []),
        ("updated", ("mode",), ("edited",)),
        ("adjusted", ("time",), ("touched",)),
        ("created", (), ("new",)),
    ]
