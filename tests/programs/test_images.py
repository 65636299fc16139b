"""Sparse images, disks, updates and hard links, with the real programs."""

import os
import signal
from pathlib import Path

import pytest

from tests.storage.support import snapshot
from tests.support.mounts import Mounts, run
from tests.support.processes import RECV, holds_copy, random_file, until


@pytest.fixture
def mounts(tmp_path):
    with Mounts(tmp_path) as mounts:
        yield mounts


def deliver(host, *paths, out="out", options=("--overwrite",)):
    receiver, sender = host.receive(out, "--once", *options), host.send("--receivers=1", *paths)
    assert (sender.exit_status(), receiver.exit_status()) == (0, 0)
    return sender


def onto(host, disk, *options):
    return host.start(*RECV, *host.pinned, "--json", "--out", disk, *options)


def test_a_sparse_file_larger_than_the_disk_arrives_sparse(host, tmp_path, mounts):
    file, out = random_file(tmp_path / "source" / "image", 100_000), mounts.tmpfs(tmp_path / "out", "8m")
    with file.open("r+b") as image:
        image.seek(5_000_000_000)
        image.write(b"middle")
        image.truncate(10_000_000_000)
    sender = deliver(host, file)
    assert sender.wait_for("summary")["wire_bytes"] < 200_000 and "as zeros" in sender.log
    with (out / "image").open("rb") as copy:
        assert os.pread(copy.fileno(), 8, 4_999_999_999) == b"\0middle\0"
        assert os.fstat(copy.fileno()).st_size == 10**10 and os.fstat(copy.fileno()).st_blocks < 500
    assert deliver(host, file).wait_for("summary")["up_to_date"]


def test_an_update_rewrites_only_what_changed_and_says_what_it_saved(host, tmp_path):
    tree = tmp_path / "source" / "tree"
    files = [random_file(tree / name, 1_000_000) for name in "abc"]
    deliver(host, tree)
    inodes = {file.name: (tmp_path / "out" / "tree" / file.name).stat().st_ino for file in files}
    assert "already up to date" in deliver(host, tree).log

    files[0].write_bytes(b"new" + files[0].read_bytes())
    (tree / "b2").write_bytes(b"a new file")
    sender = deliver(host, tree)
    summary = sender.wait_for("summary")
    assert summary["wire_bytes"] < 60_000 and not summary["up_to_date"] and "already there" in sender.log
    assert snapshot(tmp_path / "out" / "tree") == snapshot(tree)
    assert [name for name in inodes if (tmp_path / "out" / "tree" / name).stat().st_ino != inodes[name]] == [
        "a"
    ]


@pytest.mark.parametrize("linkless", [False, True], ids=["as links", "as copies on exFAT"])
def test_hard_links(host, tmp_path, mounts, linkless):
    tree = tmp_path / "source" / "tree"
    original, out = random_file(tree / "0", 1_000_000), tmp_path / "out"
    for number in range(1, 12):
        os.link(original, tree / str(number))
        (tree / f"{number}.txt").write_text("between the links")
    if linkless:
        mounts.exfat(out)
    for _ in range(2):
        summary = deliver(host, tree).wait_for("summary")
        assert all(holds_copy(out / "tree", file) for file in tree.iterdir())
        assert linkless or ((out / "tree" / "7").stat().st_nlink == 12 and summary["wire_bytes"] < 1_700_000)
        assert deliver(host, tree).wait_for("summary")["up_to_date"]
        with original.open("ab") as file:
            file.write(b"more")


def test_a_hard_link_is_not_made_to_a_different_file_that_was_kept(host, tmp_path):
    tree = tmp_path / "source" / "tree"
    os.link(random_file(tree / "a", 5000), tree / "b")
    theirs = random_file(tmp_path / "out" / "tree" / "a", 5000).read_bytes()
    host.receive("out", "--once")
    assert host.send("--receivers=1", tree).outcomes() == {"out": "exists"}
    assert (tmp_path / "out" / "tree" / "a").read_bytes() == theirs
    assert holds_copy(tmp_path / "out" / "tree", tree / "b")


def test_disk_to_disk_with_real_zeros_and_a_resume(host, mounts):
    source, target = Path(mounts.disk()), Path(mounts.disk())
    content = os.urandom(6_000_001) + bytes((64 << 20) - 6_000_004) + b"end"
    source.write_bytes(content)
    target.write_bytes(b"\xee" * len(content))
    run("sync", source)
    receiver, sender = onto(host, target, "--overwrite"), host.send("--receivers=1", "--rate=16M", source)
    until(lambda: target.read_bytes()[:1_500_000] == content[:1_500_000])
    assert sender.exit_status(after=signal.SIGINT) == 130
    assert receiver.exit_status() == 1 and "is incomplete" in receiver.log

    receiver, sender = onto(host, target, "--overwrite"), host.send("--receivers=1", source)
    assert (sender.exit_status(), receiver.exit_status()) == (0, 0)
    assert target.read_bytes() == content and sender.wait_for("summary")["saved"]["reused"] > 1_000_000


def test_a_disk_that_cannot_be_used_is_refused_untouched(host, tmp_path, mounts):
    disk = mounts.disk()
    refused = onto(host, disk)
    assert refused.exit_status() == 2 and "give --overwrite" in refused.log
    assert (
        onto(host, "/dev/nonesuch9", "--overwrite").exit_status() == 2 and not Path("/dev/nonesuch9").exists()
    )

    os.truncate(random_file(tmp_path / "large", 1000), 65 << 20)
    receiver = onto(host, disk, "--overwrite", "--name=r")
    assert host.send("--receivers=1", tmp_path / "large").outcomes() == {"r": "no-space"}
    assert receiver.exit_status() == 1 and "incomplete" not in receiver.log
    assert Path(disk).read_bytes() == bytes(64 << 20)

    receiver = onto(host, disk, "--overwrite", "--name=r")
    receiver.wait_for("listening")
    run("mkfs.ext4", "-q", disk)
    mounts.mount(tmp_path / "mounted", "mount", disk)
    assert host.send("--receivers=1", random_file(tmp_path / "small", 9)).outcomes() == {"r": "io-error"}
    refused = onto(host, disk, "--overwrite")
    assert refused.exit_status() == 2 and "unmount" in refused.log and "unmount" in receiver.log


def test_a_disk_whose_writes_fail_is_not_verified(host, tmp_path, mounts):
    onto(host, mounts.disk(fails_past="1m"), "--overwrite", "--name=r")
    assert (
        host.send("--receivers=1", random_file(tmp_path / "image", 4_000_000)).outcomes()["r"] != "verified"
    )


def test_a_mounted_source_that_is_written_to_fails(host, tmp_path, mounts):
    disk = mounts.disk()
    run("mkfs.ext4", "-q", disk)
    folder = mounts.mount(tmp_path / "mounted", "mount", disk)
    run("sync", random_file(folder / "before", 3_000_000))
    receiver, sender = host.receive("out", "--once"), host.send("--receivers=1", "--rate=12M", disk)
    receiver.wait_for_data()
    run("sync", "-f", random_file(folder / "during", 100_000))
    assert sender.outcomes() == {"out": "source-changed"} and sender.events("notice", kind="in-use")
