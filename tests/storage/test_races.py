"""What is published is what was hashed, whatever else happens in the folder meanwhile."""

import mmap
import os
import random
import threading
import time
from contextlib import contextmanager

import pytest

from ncbroadcast.errors import Status
from ncbroadcast.platform import filesystems
from ncbroadcast.storage.descriptors import closing
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.sink import change_watch, folder_lock, folder_plan
from ncbroadcast.storage.sink.block_device import DeviceSink
from ncbroadcast.storage.sink.output_tree import OutputTree
from tests.storage.support import deliver, fails, file, fill, folder, hard_links, prepared

DATA = random.Random(0).randbytes(450)
ONE = [file(b"a", len(DATA))]


@contextmanager
def dirty_mapping(path):
    """Stores to its first page change no timestamp."""
    with open(path, "r+b") as opened, mmap.mmap(opened.fileno(), len(DATA)) as memory:
        memory[0] = memory[0]
        yield memory


@pytest.fixture
def an_hour_later(monkeypatch):
    now = time.time_ns()
    monkeypatch.setattr(change_watch.time, "time_ns", lambda: now + 3600 * 10**9)


@pytest.fixture
def ext4(mounts, tmp_path):
    return mounts.ext4(tmp_path / "ext4")


@pytest.mark.parametrize("neighbours", [0, 20])
@pytest.mark.parametrize("kind", ["tmpfs", "ext4"])
@pytest.mark.parametrize("old", [DATA, DATA[:-1] + b"?"], ids=["left in place", "copied from"])
def test_a_store_through_a_mapping_is_noticed(mounts, tmp_path, an_hour_later, kind, old, neighbours):
    out = getattr(mounts, kind)(tmp_path / kind)
    entries = [*ONE, *(file(b"%d" % number) for number in range(neighbours))]
    deliver(out, entries, old)
    with dirty_mapping(out / "a") as memory, prepared(out, entries, overwrite=True) as (sink, candidates):
        fill(sink, candidates, DATA)
        time.sleep(0.02)  # past a tick of the kernel's clock, as the fixture pretends
        memory[0] ^= 1
        with fails(Status.IO_ERROR, "a was changed here"):
            sink.commit()


def test_a_shorter_file_is_copied_from_as_it_is_hashed(out):
    (out / "a").write_bytes(DATA[:400])
    with prepared(out, ONE, overwrite=True) as (sink, candidates):
        assert fill(sink, candidates, DATA) == [4]
        (out / "a").write_bytes(bytes(400))
        sink.commit()
    assert (out / "a").read_bytes() == DATA


def test_a_file_whose_times_can_be_trusted_is_read_once(ext4, an_hour_later, monkeypatch):
    deliver(ext4, ONE, DATA)
    with prepared(ext4, ONE) as (sink, candidates):
        fill(sink, candidates, DATA)
        monkeypatch.setattr(OutputTree, "read", lambda *_: pytest.fail("it was read again"))
        sink.commit()


def test_a_write_within_one_tick_of_the_last_is_noticed(ext4, monkeypatch):
    deliver(ext4, ONE, DATA)
    stopped = folder_plan.file_fingerprint((ext4 / "a").stat())
    for module in "folder_plan", "comparison":
        monkeypatch.setattr(f"ncbroadcast.storage.sink.{module}.file_fingerprint", lambda _: stopped)
    monkeypatch.setattr(change_watch.time, "time_ns", lambda: stopped[-1] + 1000)
    with prepared(ext4, ONE) as (sink, candidates):
        fill(sink, candidates, DATA)
        (ext4 / "a").write_bytes(DATA[::-1])
        with fails(Status.IO_ERROR, "a was changed here"):
            sink.commit()


def test_zeros_that_were_there_are_checked_again(out):
    (out / "a").write_bytes(bytes(450))
    with prepared(out, ONE) as (sink, _):
        sink.write_zeros(0, 450)
        (out / "a").write_bytes(DATA)
        with fails(Status.IO_ERROR, "a was changed here"):
            sink.commit()


def test_stale_staged_bytes_do_not_show_through_the_holes_of_a_reused_file(out):
    size = 100_000
    entries, wanted = [file(b"a", size)], bytes(size - 1) + b"!"
    with prepared(out, entries, resumable=True) as (sink, _):
        sink.write(0, memoryview(b"x" * size))
    (out / "a").touch()
    os.truncate(out / "a", size)
    with prepared(out, entries, overwrite=True) as (sink, _):
        assert sink.adopt(0, size - 1, lambda data: data == wanted[:-1])
        sink.write(size - 1, memoryview(b"!"))
        sink.commit()
    assert (out / "a").read_bytes() == wanted


def test_a_file_that_was_not_looked_at_in_full_is_not_verified(out):
    (out / "a").write_bytes(DATA)
    with prepared(out, ONE) as (sink, candidates):
        fill(sink, candidates, DATA[:400])
        with fails(Status.CORRUPT, "a was not checked in full"):
            sink.commit()


def test_a_folder_that_is_moved_away_meanwhile_is_not_followed(out):
    entries = [folder(b"d"), file(b"a", len(DATA), 0)]
    deliver(out, entries, DATA)
    with prepared(out, entries, overwrite=True) as (sink, candidates):
        fill(sink, candidates, DATA)
        (out / "d").rename(out / "moved")
        (out / "d").mkdir()
        with fails(Status.IO_ERROR, "d/a was changed here"):
            sink.commit()


def test_quick_looks_at_size_and_time_again(out):
    deliver(out, ONE, DATA)
    with prepared(out, ONE, overwrite=True, quick=True) as (sink, _):
        (out / "a").write_bytes(DATA[::-1])
        with fails(Status.IO_ERROR, "a was changed here"):
            sink.commit()


@pytest.mark.parametrize("when", ["before the comparison", "while placing"])
def test_no_link_is_made_to_an_original_that_was_left_out(out, monkeypatch, when):
    with prepared(out, [*ONE, file(b"b", len(DATA))], annex=hard_links((1, 0))) as (sink, candidates):
        fill(sink, candidates, 2 * DATA)
        if when == "before the comparison":
            (out / "a").write_bytes(b"mine")
        else:
            monkeypatch.setattr(OutputTree, "make_writable", lambda *_: (out / "a").write_bytes(b"mine"))
        with fails(Status.EXISTS, "a different a was kept.*also left out: b"):
            sink.commit()
    assert (out / "a").read_bytes() == b"mine" and not (out / "b").exists()


@pytest.mark.parametrize("held", [".", "..", "inner"])
def test_a_transfer_decides_only_once_it_has_the_lock(out, held):
    (out / "inner").mkdir()
    deliver(out, ONE, DATA)
    waiting, done = threading.Event(), threading.Event()

    def publish_another_version():
        with closing(os.open(out / held, os.O_RDONLY)) as other, folder_lock.locked(other, lambda: None):
            waiting.set()
            start = sink.activity
            for _ in range(6000):  # until the sink has tried for the lock several times
                if sink.activity > start + 10 or done.wait(0.01):
                    break
            (out / "a").write_bytes(DATA[::-1])

    with prepared(out, ONE, overwrite=True) as (sink, candidates):
        fill(sink, candidates, DATA)
        rival = threading.Thread(target=publish_another_version)
        rival.start()
        try:
            assert waiting.wait(60)
            with fails(Status.IO_ERROR, "a was changed here"):
                sink.commit()
        finally:
            done.set()
            rival.join()


def test_the_wait_for_the_lock_ends_and_spares_other_folders(out, tmp_path, monkeypatch):
    (tmp_path / "beside").mkdir()
    with closing(os.open(out, os.O_RDONLY)) as other, folder_lock.locked(other, lambda: None):
        deliver(tmp_path / "beside", ONE, DATA)
        monkeypatch.setattr(folder_lock, "_PATIENCE_SECONDS", 0.01)
        with fails(Status.STALLED, "another transfer into this folder"):
            deliver(out, ONE, DATA)


@pytest.mark.parametrize("through_a_mapping", [False, True])
def test_a_disk_that_another_program_writes_to_is_not_verified(mounts, through_a_mapping):
    disk = mounts.disk()
    with open(disk, "r+b", 0) as other:
        other.write(DATA)
        os.fsync(other.fileno())
        with dirty_mapping(disk) as memory:
            sink = DeviceSink(disk)
            assert fill(sink, sink.prepare(Manifest(ONE).encode(), len(DATA)), DATA) == []
            if through_a_mapping:
                memory[0] ^= 1
            else:
                os.pwrite(other.fileno(), b"other", 0)
            with fails(Status.IO_ERROR, "was changed here"):
                sink.commit()
            sink.close(resumable=False)


@pytest.mark.parametrize(("release", "trusted"), [("5.16.20", False), ("5.17.0-1-amd64", True)])
def test_syncfs_is_trusted_only_where_it_reports_every_error(monkeypatch, release, trusted):
    monkeypatch.setattr(filesystems, "type_of", lambda _: "ext4")
    monkeypatch.setattr(os, "uname", lambda: os.uname_result(("Linux", "", release, "", "")))
    assert filesystems.has_reliable_syncfs("1") == trusted
