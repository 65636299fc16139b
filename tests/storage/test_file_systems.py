"""Sinks on real mounts: failing disks, shares, exFAT, and mounts inside the output folder."""

import os
import random

import pytest

from ncbroadcast import limits
from ncbroadcast.errors import Status, TransferError
from ncbroadcast.platform import filesystems
from ncbroadcast.storage.sink.pipe import PipeSink
from tests.storage.support import deliver, fails, file, fill, folder, link, prepared, snapshot
from tests.support.mounts import Mounts

DATA = random.Random(0).randbytes(450)
either_way = pytest.mark.parametrize("overwrite", [False, True])


def contents(root):
    return {name: content for name, (_, _, content) in snapshot(root).items() if content is not None}


class TestFailingDisks:
    def test_a_device_behind_standard_output(self, mounts):
        with open(mounts.disk(fails_past="1m"), "wb", 0) as device:
            sink = PipeSink(device)
            sink.write(0, memoryview(os.urandom(4 << 20)))
            with pytest.raises(TransferError, match="cannot sync the output"):
                sink.commit()

    @pytest.mark.parametrize("files", [1, 40, 200])
    @pytest.mark.parametrize("way", ["directly", "through FUSE", "on an old kernel"])
    def test_nothing_is_verified_or_named(self, mounts, tmp_path, monkeypatch, files, way):
        out = mounts.ext4(tmp_path / "disk", fails_past="3m")
        if way == "through FUSE":
            out = mounts.share(tmp_path / "share", out)
        if way == "on an old kernel":
            monkeypatch.setattr(filesystems, "_SYNCFS_REPORTS_FROM", (99, 0))
            monkeypatch.setattr("ncbroadcast.storage.sink.staging.sync_file_system", lambda _: None)
        size = 8_000_000 // files
        entries = [file(b"%d" % number, size) for number in range(files)]
        with pytest.raises(TransferError, match=r"cannot (write|sync)"), prepared(out, entries) as (sink, _):
            sink.write(0, memoryview(os.urandom(files * size)))
            sink.commit()
        assert not (out / "0").exists()

    def test_a_resume_does_not_trust_what_only_the_cache_has(self, mounts, tmp_path):
        out, data = mounts.ext4(tmp_path / "disk", fails_past="3m"), os.urandom(8_000_000)
        with (
            pytest.raises(TransferError),
            prepared(out, [file(b"a", len(data))], resumable=True) as (sink, _),
        ):
            for offset in range(0, len(data), 100_000):
                sink.write(offset, memoryview(data)[offset : offset + 100_000])
            sink.commit()
        with prepared(out, [file(b"a", len(data))]) as (sink, _):
            assert not sink.adopt(0, len(data), lambda found: found == data)


class TestShares:
    @pytest.fixture
    def hosts(self, mounts, tmp_path, out):
        return [mounts.share(tmp_path / name, out) for name in "ab"]

    @either_way
    @pytest.mark.parametrize("before", [None, DATA, DATA[:200] + DATA[200:][::-1], DATA[:-1]])
    def test_a_host_finishes_while_another_is_halfway(self, hosts, out, overwrite, before):
        if before is not None:
            (out / "d").mkdir()
            (out / "d" / "a").write_bytes(before if overwrite else DATA)
        entries = [folder(b"d", mode=0o555), file(b"a", 450, 0), file(b"b", 450, 0)]
        with prepared(hosts[0], entries, overwrite=overwrite, owner="a") as (slow, candidates):
            fill(slow, candidates, (2 * DATA)[:300])
            deliver(hosts[1], entries, 2 * DATA, overwrite=overwrite, owner="b")
            placed = (out / "d" / "a").stat().st_ino
            fill(slow, candidates, 2 * DATA, start=300)
            slow.commit()
        assert contents(out) == {"d/a": DATA, "d/b": DATA} and os.listdir(out) == ["d"]
        assert (out / "d" / "a").stat().st_ino == placed

    def test_hosts_that_cannot_be_told_apart_spoil_nothing(self, hosts, out):
        entries = [file(b"a", len(DATA))]
        with prepared(hosts[0], entries, overwrite=True) as (first, candidates):
            fill(first, candidates, DATA[:300])
            with prepared(hosts[1], entries, overwrite=True) as (second, found):
                fill(first, candidates, DATA, start=300)
                with fails(Status.IO_ERROR, "taken by a like receiver"):
                    first.commit()
                first.close(resumable=False)
                fill(second, found, DATA)
                second.commit()
        assert contents(out) == {"a": DATA}

    def test_each_host_resumes_its_own_and_prunes_no_others(self, hosts, out):
        entries, owners = [file(b"a", len(DATA))], [f"h{n}" for n in range(2 * limits.MAX_STALE_PARTIALS)]
        for owner in owners:
            with prepared(hosts[0], entries, owner=owner, resumable=True) as (sink, _):
                sink.write(0, memoryview(DATA[:300]))
        assert deliver(hosts[1], entries, DATA, owner=owners[0]) == [3, 4]
        assert len(os.listdir(out)) == len(owners)

    def test_a_local_partial_folder_is_resumed_by_any_receiver(self, mounts, tmp_path):
        out = mounts.tmpfs(tmp_path / "local")
        with prepared(out, [file(b"a", len(DATA))], owner="before", resumable=True) as (sink, _):
            sink.write(0, memoryview(DATA[:300]))
        assert deliver(out, [file(b"a", len(DATA))], DATA, owner="after") == [3, 4]


class TestExfat:
    @pytest.fixture
    def out(self, mounts, tmp_path):
        return mounts.exfat(tmp_path / "stick")

    @either_way
    def test_what_it_cannot_hold_is_found_first_and_named_and_the_rest_arrives(self, out, overwrite):
        entries = [folder(b"d"), file(b"xt_MARK.h", 200, 0), file(b"xt_mark.h", 200, 0), file(b"a:b", 200, 0)]
        entries += [link(b"l", b"ok", 0), folder(b"why?", 0), file(b"in", 200, 5), file("é".encode(), 100, 0)]
        content = random.Random(0).randbytes(900)
        for expected in [0, 1, 8], []:  # the second time, all that fits is there
            with prepared(out, entries, overwrite=overwrite) as (sink, candidates):
                assert fill(sink, candidates, content) == expected
                with pytest.raises(TransferError) as caught:
                    sink.commit()
            assert caught.value.status == Status.REFUSED and len(caught.value.details) == 4
            assert caught.value.reason.startswith("d/xt_mark.h collides")
            assert caught.value.reason.endswith("also left out: d/a:b, d/l, d/why?")
            assert contents(out) == {"d/xt_MARK.h": content[:200], "d/é": content[800:]}

    @either_way
    @pytest.mark.parametrize("make", [file, folder])
    def test_a_collision_is_caught_at_the_end_too(self, out, monkeypatch, overwrite, make):
        monkeypatch.setattr(
            "ncbroadcast.storage.sink.filesystem_traits.FilesystemProbe.check", lambda *_: None
        )
        with fails(Status.REFUSED, "README collides"):
            deliver(out, [make(b"readme"), make(b"README")], overwrite=overwrite)

    def test_a_collision_by_rules_that_we_do_not_know(self, out, monkeypatch):
        monkeypatch.setattr("ncbroadcast.storage.sink.name_checks.folded", lambda name: name)
        with fails(Status.REFUSED, "A collides"):
            deliver(out, [file(b"a", 1), file(b"A", 1)], b"12", overwrite=True)
        assert (out / "a").read_bytes() == b"1"

    def test_a_file_from_before_in_another_spelling_is_replaced(self, out):
        (out / "README").write_bytes(b"old")
        deliver(out, [file(b"readme", 450), *(file(b"%d" % n) for n in range(80))], DATA, overwrite=True)
        assert (out / "readme").read_bytes() == DATA and len(os.listdir(out)) == 81


class TestMountsInside:
    ENTRIES = (folder(b"d"), folder(b"m", 0), folder(b"new", 1), file(b"a", 450, 2), file(b"b", 450, 0))

    @pytest.mark.parametrize("kind", ["another file system", "a bind mount"])
    def test_files_are_staged_where_they_will_stay(self, mounts, out, tmp_path, kind):
        (tmp_path / "elsewhere").mkdir()
        inner = out / "d" / "m"
        mounts.bind(inner, tmp_path / "elsewhere") if kind == "a bind mount" else mounts.tmpfs(inner)
        with prepared(out, self.ENTRIES, resumable=True) as (sink, candidates):
            fill(sink, candidates, DATA[:300])
        assert deliver(out, self.ENTRIES, 2 * DATA) == [3, 4, 5, 6, 7, 8]
        assert sorted(snapshot(out)) == ["d", "d/b", "d/m", "d/m/new", "d/m/new/a"]
        assert contents(out) == {"d/m/new/a": DATA, "d/b": DATA}

    def test_space_is_counted_on_each(self, mounts, out):
        mounts.tmpfs(mounts.tmpfs(out, "1m") / "m", "8m")
        with prepared(out, [folder(b"m"), file(b"a", 5 << 20, 0)]):
            pass
        with fails(Status.NO_SPACE, "are needed"), prepared(out, [folder(b"m"), file(b"a", 9 << 20, 0)]):
            pass

    @either_way
    def test_a_read_only_one_costs_only_what_must_change_in_it(self, mounts, out, tmp_path, overwrite):
        (tmp_path / "elsewhere").mkdir()
        mounts.bind(out / "d" / "m", tmp_path / "elsewhere", "ro")
        with fails(Status.IO_ERROR, "cannot create d/m/new: Read-only file system"):
            deliver(out, self.ENTRIES, 2 * DATA, overwrite=overwrite)
        assert contents(out) == {"d/b": DATA}
        deliver(tmp_path / "elsewhere", [folder(b"new"), file(b"a", 450, 0)], DATA)
        assert deliver(out, self.ENTRIES, 2 * DATA, overwrite=overwrite) == []

    def test_a_file_that_is_mounted_on_is_left_out_and_its_data_kept(self, out, tmp_path):
        for path in out / "a", tmp_path / "other":
            path.touch()
        entries = [file(b"a", 450), file(b"b", 450)]
        with Mounts(tmp_path) as briefly:
            briefly.bind_file(out / "a", tmp_path / "other")
            with fails(Status.IO_ERROR, "cannot create a: .*unmount"):
                deliver(out, entries, 2 * DATA, overwrite=True)
        assert deliver(out, entries, 2 * DATA, overwrite=True) == []
        assert contents(out) == {"a": DATA, "b": DATA}


@either_way
def test_a_new_neighbour_does_not_copy_a_large_unchanged_file(mounts, out, overwrite):
    mounts.tmpfs(out, "1m")
    large = os.urandom(700_050)
    (out / "large").write_bytes(large)
    entries = [file(b"before", 6), file(b"large", len(large)), file(b"next", 6)]
    inode = (out / "large").stat().st_ino
    assert len(deliver(out, entries, b"first!" + large + b"last!!", overwrite=overwrite)) == 2
    assert (out / "large").stat().st_ino == inode
    assert contents(out) == {"before": b"first!", "large": large, "next": b"last!!"}
