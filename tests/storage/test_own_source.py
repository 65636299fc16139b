"""A receiver whose output folder holds the sender's own files, on the sender's host or over a share."""

import os

import pytest

from ncbroadcast.errors import Status
from ncbroadcast.storage import identity
from ncbroadcast.storage.format.options import MirrorOptions
from ncbroadcast.storage.source.files import FileSource
from tests.storage.support import fails, fill, prepared, snapshot

DELETE = MirrorOptions(delete=True)


@pytest.fixture
def tree(out):
    (out / "a" / "blobs").mkdir(parents=True)
    (out / "a" / "blobs" / "b").write_bytes(b"data")
    (out / "a" / "link").symlink_to("blobs/b")
    return out / "a"


def receive(out, source):
    content = bytearray(source.size)
    source.read(0, memoryview(content))
    with prepared(out, source.listed, annex=source.annex, overwrite=True) as (sink, candidates):
        fill(sink, candidates, content)
        sink.commit()
    return sink


def on_another_host(monkeypatch):
    monkeypatch.setattr(identity, "boot_id", lambda: b"another host".ljust(16))


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("options", [DELETE, MirrorOptions()])
def test_nothing_changes_in_the_source(tree, out, request, tmp_path, monkeypatch, options, shared):
    source = FileSource([tree], options=options, follow_links=True)
    (tree / "new").touch()
    before = snapshot(out)
    target = out
    if shared:
        target = request.getfixturevalue("mounts").share(tmp_path / "share", out)
        on_another_host(monkeypatch)
    sink = receive(target, source)
    assert snapshot(out) == before
    assert not sink.changes and [notice.kind for notice in sink.notices] == ["is-source"]


def test_a_symlink_that_was_named_stays_and_other_paths_arrive(tree, out, tmp_path):
    (out / "current").symlink_to("a")
    (tmp_path / "other").write_bytes(b"other")
    receive(out, FileSource([out / "current", tmp_path / "other"]))
    assert (out / "current").is_symlink() and (out / "other").read_bytes() == b"other"


def test_a_clone_of_the_senders_disk_is_not_the_source(mounts, tmp_path, monkeypatch):
    out = mounts.tmpfs(tmp_path / "local")
    (out / "a" / "sub").mkdir(parents=True)
    source = FileSource([out / "a"], options=DELETE)
    (out / "a" / "sub" / "stale").touch()
    on_another_host(monkeypatch)
    receive(out, source)
    assert not (out / "a" / "sub" / "stale").exists()


def test_a_snapshot_that_passes_for_the_source_is_not_verified(tree, out):
    source = FileSource([tree])
    os.utime(tree / "blobs" / "b", (0, 0))
    with fails(Status.REFUSED, "a/blobs/b differs"):
        receive(out, source)


@pytest.mark.parametrize("is_sent", [False, True], ids=["extra", "sent"])
def test_a_source_inside_the_target_survives(out, is_sent):
    inner = out / "a" / "work" / "a"
    (inner / "work" / "a" if is_sent else inner).mkdir(parents=True)
    (inner / "precious").touch()
    source = FileSource([inner], options=DELETE)
    if is_sent:
        with fails(Status.REFUSED, "a/work/a is one of the sender's own"):
            receive(out, source)
    else:
        assert "spares a/work/a" in receive(out, source).notices[0].message
    assert (inner / "precious").exists()
