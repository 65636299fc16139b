"""What a FolderSink leaves in the output folder, and what it leaves alone."""

import ctypes  # noqa: F401 (a child that has given up root may be unable to import it)
import errno
import os
import random
import resource
import stat
from pathlib import Path

import pytest

from ncbroadcast import limits
from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.format.manifest import TOP, Manifest
from ncbroadcast.storage.sink import publish, staging
from ncbroadcast.storage.sink.folder import FolderSink
from ncbroadcast.storage.sink.partial_folder import StagedNames
from tests.storage.support import (
    MTIME_NS,
    as_ordinary_user,
    deliver,
    equals,
    fails,
    file,
    fill,
    folder,
    link,
    prepared,
    snapshot,
)

STAGED = ".ncb-partial-*/" + "?" * 32
DATA = random.Random(0).randbytes(450)
ONE = [file(b"a", len(DATA))]
either_way = pytest.mark.parametrize("overwrite", [False, True])


def refuse(monkeypatch, function, code):
    def refusal(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, function, refusal)


def test_nothing_appears_before_the_commit(out):
    with prepared(out, [folder(b"d"), file(b"a", len(DATA), 0)]) as (sink, _):
        sink.write(200, memoryview(DATA[200:]))
        sink.write(0, memoryview(DATA[:200]))
        [partial] = out.iterdir()
        assert partial.name.startswith(".ncb-partial-") and stat.S_IMODE(partial.stat().st_mode) == 0o700
        assert sink.commit() == (str(out / "d"),)
        assert snapshot(out) == {"d": (0o40755, MTIME_NS, None), "d/a": (0o100644, MTIME_NS, DATA)}


def test_a_large_tree_is_synced_before_it_has_names_and_the_names_after(out, monkeypatch):
    synced = []
    monkeypatch.setattr(staging, "has_reliable_syncfs", lambda _: True)
    for module in (staging, publish):
        monkeypatch.setattr(module, "sync_file_system", lambda _: synced.append((out / "0").exists()))
    deliver(out, [file(b"%d" % number, 1) for number in range(20)], bytes(20))
    assert synced == [False, True]


def test_content_is_synced_before_it_has_a_name_and_the_name_after(out, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, (out / "a").exists())))
    deliver(out, ONE, DATA)
    assert synced == [((out / "a").stat().st_ino, False), (out.stat().st_ino, True)]


def test_many_files_and_the_deepest_tree_leak_no_descriptors(out):
    depth = limits.MAX_FOLDER_DEPTH - 1
    entries = [folder(b"d", parent) for parent in range(TOP, depth - 1)]
    entries += [file(b"%d" % number, 15, number * 37 % depth) for number in range(29)]
    entries += [file(b"last", 15, depth - 1)]
    before = len(os.listdir("/dev/fd"))
    deliver(out, entries, DATA)
    assert len(os.listdir("/dev/fd")) <= before
    assert (out / ("d/" * depth) / "last").read_bytes() == DATA[-15:]


def test_setuid_setgid_and_sticky_bits_are_dropped(out):
    deliver(out, [file(b"a", mode=0o7755), folder(b"d", mode=0o7755)])
    assert {stat.S_IMODE(path.stat().st_mode) for path in out.iterdir()} == {0o755}


@either_way
@pytest.mark.parametrize("content", [DATA, b""], ids=["full", "empty"])
def test_an_identical_file_costs_nothing_and_stays_in_place(out, overwrite, content):
    (out / "a").write_bytes(content)
    (out / "a").chmod(0o600)
    before = (out / "a").stat()
    assert deliver(out, [file(b"a", len(content))], content, overwrite=overwrite) == []
    after = (out / "a").stat()
    assert after.st_ino == before.st_ino
    stamp = (0o100644, MTIME_NS) if overwrite else (before.st_mode, before.st_mtime_ns)
    assert (after.st_mode, after.st_mtime_ns) == stamp


OBSTACLES = {
    "shorter": lambda path: path.write_bytes(DATA[:-1]),
    "last byte differs": lambda path: path.write_bytes(DATA[:-1] + bytes([DATA[-1] ^ 1])),
    "pipe": os.mkfifo,
    "dangling symlink": lambda path: path.symlink_to("nowhere"),
}


@pytest.mark.parametrize("obstacle", OBSTACLES)
def test_a_different_file_is_kept_unless_overwriting(out, obstacle):
    entries, content = [*ONE, file(b"b", 3)], DATA + b"new"
    OBSTACLES[obstacle](out / "a")
    before = snapshot(out)
    with fails(Status.EXISTS, "a different a was kept: .*--overwrite"):
        deliver(out, entries, content)
    assert snapshot(out) == before | {"b": (0o100644, MTIME_NS, b"new")}
    deliver(out, entries, content, overwrite=True)
    assert snapshot(out)["a"] == (0o100644, MTIME_NS, DATA)


def test_a_lone_conflict_is_found_without_receiving_it(out):
    (out / "a").write_bytes(DATA[:-1])
    with fails(Status.EXISTS, "was kept"), prepared(out, ONE):
        pytest.fail("the manifest alone shows it")
    (out / "a").write_bytes(DATA[::-1])
    with prepared(out, ONE) as (sink, _), fails(Status.EXISTS, "was kept"):
        sink.adopt(0, 100, equals(DATA[:100]))


@either_way
def test_a_folder_that_holds_anything_is_not_replaced(out, overwrite):
    (out / "a" / "precious").mkdir(parents=True)
    with fails(Status.EXISTS, "remove the folder in its way"):
        deliver(out, ONE, DATA, overwrite=overwrite)
    assert (out / "a" / "precious").is_dir()


def test_overwriting_sends_only_what_differs_and_spares_readers_of_the_old_file(out):
    old = DATA[:250] + b"changed" + DATA[257:]
    (out / "a").write_bytes(old)
    with open(out / "a", "rb") as reader:
        assert deliver(out, ONE, DATA, overwrite=True) == [2]
        assert reader.read() == old
    assert (out / "a").read_bytes() == DATA


def test_a_block_that_arrives_early_does_not_hide_the_copy_on_disk(out):
    (out / "a").write_bytes(DATA)
    with prepared(out, ONE) as (sink, candidates):
        sink.write(400, memoryview(DATA[400:]))
        assert fill(sink, candidates, DATA) == []


def test_a_file_that_appears_meanwhile_is_kept(out):
    with prepared(out, ONE) as (sink, candidates):
        fill(sink, candidates, DATA)
        (out / "a").write_bytes(b"mine")
        with fails(Status.EXISTS, "was kept"):
            sink.commit()
    assert (out / "a").read_bytes() == b"mine"


@either_way
@pytest.mark.parametrize("content", [DATA, b""], ids=["full", "empty"])
def test_a_copy_on_disk_that_changes_after_its_check_is_not_called_verified(out, overwrite, content):
    (out / "a").write_bytes(content)
    with prepared(out, [file(b"a", len(content))], overwrite=overwrite) as (sink, candidates):
        fill(sink, candidates, content)
        (out / "a").write_bytes(b"spoilt")
        with fails(Status.IO_ERROR, "a was changed here"):
            sink.commit()


def test_a_basis_file_that_changes_is_not_copied_into_a_verified_file(out):
    (out / "a").write_bytes(DATA[:400] + bytes(50))
    with prepared(out, ONE, overwrite=True) as (sink, candidates):
        fill(sink, candidates, DATA)
        (out / "other").write_bytes(DATA[::-1])
        (out / "other").replace(out / "a")
        with fails(Status.IO_ERROR, "a was changed here"):
            sink.commit()


def test_a_copy_that_was_there_already_is_synced_too_and_not_touched(out, monkeypatch):
    deliver(out, ONE, DATA)
    before, synced = (out / "a").stat(), []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append(os.fstat(fd).st_ino))
    for function in "chmod", "utime":
        refuse(monkeypatch, function, errno.EIO)
    deliver(out, ONE, DATA, overwrite=True)
    assert before.st_ino in synced


@either_way
def test_two_receivers_can_share_a_folder(out, overwrite):
    entries = [folder(b"d"), file(b"a", len(DATA), 0), link(b"l", b"a", 0)]
    with (
        prepared(out, entries, overwrite=overwrite) as (first, nothing),
        prepared(out, entries, overwrite=overwrite) as (second, _),
    ):
        for sink in first, second:
            fill(sink, nothing, DATA)
        assert first.commit() == second.commit()
    assert sorted(snapshot(out)) == ["d", "d/a", "d/l"] and (out / "d" / "l").read_bytes() == DATA


class TestConfinement:
    @pytest.fixture
    def outside(self, tmp_path):
        outside = tmp_path / "outside"
        outside.mkdir()
        (outside / "a").write_bytes(DATA)
        before = outside.stat().st_mode, snapshot(outside)
        yield outside
        assert (outside.stat().st_mode, snapshot(outside)) == before

    def test_a_symlink_sent_earlier_is_not_entered(self, out, outside):
        deliver(out, [link(b"d", outside)])
        entries = [folder(b"d", mode=0o700), file(b"a", 4, 0), file(b"new", 0, 0)]
        with fails(Status.EXISTS, "a different d was kept"):
            deliver(out, entries, b"evil")
        deliver(out, entries, b"evil", overwrite=True)
        assert not (out / "d").is_symlink() and (out / "d" / "a").read_bytes() == b"evil"

    @pytest.mark.parametrize("content", [DATA, DATA[::-1]], ids=["same", "different"])
    @pytest.mark.parametrize("make_link", [os.symlink, os.link])
    def test_nothing_is_written_or_restamped_through_a_link(self, out, outside, make_link, content):
        make_link(outside / "a", out / "a")
        deliver(out, [file(b"a", len(content), mode=0o777)], content, overwrite=True)
        assert not (out / "a").is_symlink() and (out / "a").read_bytes() == content

    def test_a_folder_swapped_for_a_symlink_meanwhile_is_not_entered(self, out, outside):
        (out / "d").mkdir()
        with prepared(out, [folder(b"d"), file(b"new", 0, 0)]) as (sink, _):
            (out / "d").rmdir()
            (out / "d").symlink_to(outside)
            with fails(Status.EXISTS, "a different d was kept"):
                sink.commit()

    @pytest.mark.parametrize("make_link", [os.symlink, os.link])
    def test_a_link_in_a_partial_folder_is_not_written_through(self, out, outside, make_link):
        with prepared(out, ONE, resumable=True) as (sink, _):
            sink.write(0, memoryview(b"x"))
        [staged] = out.glob(STAGED)
        staged.unlink()
        make_link(outside / "a", staged)
        deliver(out, ONE, DATA[::-1])
        assert (out / "a").read_bytes() == DATA[::-1]

    def test_a_symlink_in_place_of_the_partial_folder_is_not_entered(self, out, outside):
        with prepared(out, ONE):
            [partial] = out.iterdir()
        partial.symlink_to(outside)
        deliver(out, ONE, DATA)
        assert (out / "a").read_bytes() == DATA


class TestFileSystems:
    def test_too_little_space_is_found_at_once(self, out, monkeypatch):
        monkeypatch.setattr(os, "fstatvfs", lambda _: os.statvfs_result((4096, 4096, *[1] * 8)))
        with fails(Status.NO_SPACE, r"are needed and [\d,]+ are free"), prepared(out, [file(b"a", 5000)]):
            pytest.fail("the manifest alone shows it")
        assert snapshot(out) == {}

    @pytest.mark.parametrize("function", ["pwrite", "fsync"])
    @pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT])
    def test_a_disk_that_fills_leaves_the_old_file(self, out, monkeypatch, function, code):
        (out / "a").write_bytes(b"old")
        before = snapshot(out)
        refuse(monkeypatch, function, code)
        with fails(Status.NO_SPACE, "cannot write a: .*free some space"):
            deliver(out, ONE, DATA, overwrite=True)
        assert snapshot(out) == before

    def test_a_file_too_large_for_the_system(self, out):
        def check():
            resource.setrlimit(resource.RLIMIT_FSIZE, (250, 250))
            with fails(Status.TOO_LARGE, "takes larger files"):
                deliver(".", ONE, DATA)

        as_ordinary_user(out, check)
        assert snapshot(out) == {}

    @pytest.mark.parametrize("code", [errno.EPERM, errno.ENOTSUP, errno.ENOSYS])
    def test_without_hard_links_modes_or_times(self, out, monkeypatch, code):
        for function in "link", "chmod", "utime":
            refuse(monkeypatch, function, code)
        deliver(out, [*ONE, link(b"l", b"a"), folder(b"d")], DATA)
        assert sorted(os.listdir(out)) == ["a", "d", "l"] and (out / "l").read_bytes() == DATA

    def test_a_file_past_the_largest_size_costs_no_other(self, out, monkeypatch):
        def check():
            resource.setrlimit(resource.RLIMIT_FSIZE, (250, 250))
            with fails(Status.TOO_LARGE, "cannot write a"):
                deliver(".", [*ONE, file(b"b", 3)], DATA + b"new")

        as_ordinary_user(out, check)
        assert (out / "b").read_bytes() == b"new"
        refuse(monkeypatch, "lseek", errno.EINVAL)
        with fails(Status.TOO_LARGE, "huge is too large"), prepared(out, [file(b"huge", 1 << 32)]):
            pytest.fail("the manifest alone shows it")

    def test_a_staged_file_that_vanishes_does_not_come_back_as_holes(self, out):
        entries = [file(b"%d" % number, 5) for number in range(90)]
        with prepared(out, entries) as (sink, candidates):
            fill(sink, candidates, DATA)
            next(out.glob(f".ncb-partial-*/{StagedNames(Manifest(entries))[0].decode()}")).unlink()
            with fails(Status.IO_ERROR, "cannot write 0"):
                sink.commit()

    def test_many_omissions_are_counted_in_the_reason_and_listed_in_the_details(self, out):
        entries = [file(b"name-%03d" % number) for number in range(100)]
        for entry in entries:
            (out / entry.name.decode()).write_bytes(b"other")
        with pytest.raises(TransferError, match=r"name-001, .* \(and \d+ more\)$") as caught:
            deliver(out, entries)
        assert len(caught.value.reason) <= limits.MAX_REASON_BYTES and len(caught.value.details) == 100

    def test_a_folder_keeps_the_setgid_bit_that_it_had(self, out):
        (out / "d").mkdir()
        (out / "d").chmod(0o2770)
        deliver(out, [folder(b"d")], overwrite=True)
        assert stat.S_IMODE((out / "d").stat().st_mode) == 0o2755

    def test_offsets_past_4_gib(self, out, monkeypatch):
        monkeypatch.setattr(os, "fstatvfs", lambda _: os.statvfs_result((4096, 4096, *[1 << 40] * 8)))
        size = (5 << 30) + 3  # sparse, so it needs no such space
        with prepared(out, [file(b"large", size), file(b"next", 2)]) as (sink, _):
            sink.write(size - 3, memoryview(b"end01"))
            assert sink.adopt(size - 4, 6, equals(b"\0end01"))
            sink.commit()
        with open(out / "large", "rb") as large:
            large.seek(size - 4)
            assert large.read() == b"\0end"
        assert (out / "next").read_bytes() == b"01"
        (out / "large").unlink()

    def test_a_long_path_leaves_room_for_the_cure(self, out, monkeypatch):
        refuse(monkeypatch, "pwrite", errno.ENOSPC)
        with fails(Status.NO_SPACE, rf"^(?=.{{1,{limits.MAX_REASON_BYTES}}}$).*free some space"):
            deliver(out, [folder(b"d" * 255), file(b"f" * 255, 1, 0)], b"x")


class TestOrdinaryUser:
    def test_read_only_trees_arrive_and_can_be_overwritten(self, out):
        entries = [folder(b"d", mode=0o555), folder(b"e", 0, 0o500), file(b"a", len(DATA), 1, 0o444)]

        def check():
            deliver(".", entries, DATA)
            assert deliver(".", entries, DATA) == []
            deliver(".", entries, DATA[::-1], overwrite=True)

        as_ordinary_user(out, check)
        assert snapshot(out) == {
            "d": (0o40555, MTIME_NS, None),
            "d/e": (0o40500, MTIME_NS, None),
            "d/e/a": (0o100444, MTIME_NS, DATA[::-1]),
        }

    @either_way
    @pytest.mark.parametrize("mode", [0o555, 0o000, 0o644, 0o300])
    def test_the_modes_of_our_last_transfer_do_not_shut_out_the_next(self, out, overwrite, mode):
        entries = [folder(b"d", mode=mode), folder(b"e", 0, mode), file(b"a", len(DATA), 1, mode)]

        def check():
            deliver(".", entries, DATA)
            assert deliver(".", [*entries, file(b"new", 3, 1)], DATA + b"new", overwrite=overwrite) == [4]
            for path in "d", "d/e", "d/e/a":
                assert stat.S_IMODE(os.stat(path).st_mode) == mode
                os.chmod(path, 0o700)

        as_ordinary_user(out, check)
        assert (out / "d" / "e" / "new").read_bytes() == b"new"

    def test_a_folder_that_is_not_ours_to_unlock_costs_only_what_must_change_in_it(self, out):
        entries = [folder(b"d"), file(b"same", 200, 0), file(b"new", 200, 0), file(b"next", 50)]

        def check():
            deliver(".", entries[:2], DATA[:200])
            os.chmod("d", 0o500)
            with prepared(".", entries) as (sink, candidates):
                assert fill(sink, candidates, DATA) == [4]
                with fails(Status.IO_ERROR, "cannot create d/new: Permission denied; check[^;]*$"):
                    sink.commit()

        as_ordinary_user(out, check)
        assert (out / "next").read_bytes() == DATA[400:] and stat.S_IMODE((out / "d").stat().st_mode) == 0o500

    def test_a_partial_file_that_was_already_made_read_only_is_resumed(self, out):
        def check():
            with prepared(".", ONE, resumable=True) as (sink, candidates):
                fill(sink, candidates, DATA)
            next(Path().glob(STAGED)).chmod(0o444)
            assert deliver(".", ONE, DATA) == []

        as_ordinary_user(out, check)
        assert (out / "a").read_bytes() == DATA

    def test_a_file_that_cannot_be_compared_is_not_called_different(self, out):
        def check():
            deliver(".", ONE, DATA)
            os.chmod("a", 0o200)
            with fails(Status.EXISTS, "an unreadable a was kept: let ncb-recv read it, or .*--overwrite"):
                deliver(".", ONE, DATA)
            deliver(".", ONE, DATA, overwrite=True)

        as_ordinary_user(out, check)
        assert snapshot(out) == {"a": (0o100644, MTIME_NS, DATA)}

    def test_a_folder_that_cannot_be_entered_is_named(self, out):
        def check():
            os.mkdir("d", 0)
            with fails(Status.IO_ERROR, "cannot look at d: Permission denied"):
                deliver(".", [folder(b"d"), file(b"a", len(DATA), 0)], DATA)
            os.rmdir("d")

        as_ordinary_user(out, check)

    def test_a_folder_that_cannot_be_written(self, out):
        def check():
            os.mkdir("locked", 0o555)
            with fails(Status.IO_ERROR, "cannot write in locked: Permission denied; check"):
                deliver("locked", ONE, DATA)

        as_ordinary_user(out, check)


def test_a_stream_becomes_a_file_and_then_meets_the_same_rules(out):
    def stream(content, *, overwrite=False):
        sink = FolderSink(str(out), overwrite=overwrite)
        try:
            fill(sink, sink.prepare(Manifest([file(b"a")]).encode(), None), content)
            sink.commit()
        finally:
            sink.close(resumable=False)
        return (out / "a").read_bytes()

    assert stream(DATA) == stream(DATA) == DATA
    with fails(Status.EXISTS, "was kept"):
        stream(DATA[::-1])
    assert stream(b"", overwrite=True) == b""
