"""Drives sinks as a receiver does, and describes folders for comparison."""

import os
import stat
import traceback
from contextlib import contextmanager
from typing import NamedTuple

import pytest

from ncbroadcast.errors import TransferError
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.changes import ChangeList, Difference
from ncbroadcast.storage.format.manifest import TOP, Entry, Manifest
from ncbroadcast.storage.format.options import MirrorOptions
from ncbroadcast.storage.sink.folder import FolderSink
from tests.support.tools import unavailable

BLOCK = 100
MTIME_NS = 1_600_000_000_123_456_789
NOBODY = 65534


def file(name, size=0, parent=TOP, mode=0o644):
    return Entry(parent, name, stat.S_IFREG | mode, size, MTIME_NS)


def folder(name, parent=TOP, mode=0o755):
    return Entry(parent, name, stat.S_IFDIR | mode, 0, MTIME_NS)


def link(name, target, parent=TOP):
    return Entry(parent, name, stat.S_IFLNK | 0o777, 0, MTIME_NS, os.fsencode(target))


def hard_links(*pairs):
    """An annex, from each link's index and its original's."""
    return Annex(dict(pairs), {}).encode()


@contextmanager
def prepared(out, listed, *, overwrite=False, resumable=False, owner="anyone", annex=b"", quick=False):
    """A sink that has taken a manifest or its entries, and the ranges that it may hold already."""
    manifest = listed if isinstance(listed, Manifest) else Manifest(listed)
    sink = FolderSink(str(out), overwrite=overwrite, owner=owner, allow_delete=True, allow_archive=True)
    try:
        yield sink, sink.prepare(manifest.encode(), manifest.size, annex, quick)
    finally:
        sink.close(resumable=resumable)


def equals(expected):
    return lambda data: data == expected


def fill(sink, candidates, content, start=0):
    """Gives a sink each block that it does not hold, and returns their numbers."""
    sent = []
    for offset in range(start, len(content), BLOCK):
        data = content[offset : offset + BLOCK]
        if not (
            candidates.covers(offset, offset + len(data)) and sink.adopt(offset, len(data), equals(data))
        ):
            sink.write(offset, memoryview(data))
            sent.append(offset // BLOCK)
    return sent


def deliver(out, entries, content=b"", **options):
    with prepared(out, entries, **options) as (sink, candidates):
        sent = fill(sink, candidates, content)
        sink.commit()
        return sent


class Outcome(NamedTuple):
    changes: dict  # by path: a Difference, or "deleted"
    failure: str
    notices: list


def mirror(
    out, entries, content=b"", *, delete=False, archive=False, sections=None, foreseen=True, **options
):
    """A dry run, which must touch nothing and foresee the outcome, and then the real run."""
    options.setdefault("overwrite", True)
    outcomes = []
    for dry_run in True, False:
        manifest = Manifest(entries, MirrorOptions(dry_run, delete, archive), **sections or {})
        before = _change_times(out)
        outcomes.append(_outcome(out, manifest, content, options))
        assert not dry_run or _change_times(out) == before
    assert not foreseen or outcomes[0] == outcomes[1], outcomes
    return outcomes[1]


def _outcome(out, manifest, content, options):
    sink, failure = None, ""
    try:
        with prepared(out, manifest, **options) as (sink, candidates):
            fill(sink, candidates, content)
            sink.commit()
    except TransferError as error:
        failure = error.reason
    changes = {}
    if sink and sink.changes:
        differences, deleted, _ = ChangeList.decode(sink.changes, len(manifest.entries))
        changes = {manifest.shown(index): Difference(bits) for index, bits in enumerate(differences) if bits}
        changes |= dict.fromkeys(map(os.fsdecode, deleted), "deleted")
    return Outcome(changes, failure, [notice.message for notice in sink.notices] if sink else [])


def _change_times(root):
    paths = (
        os.path.join(at, name) for at, folders, files in os.walk(root) for name in (".", *folders, *files)
    )
    return {path: os.lstat(path).st_ctime_ns for path in paths}


def mode_of(path):
    return stat.S_IMODE(os.lstat(path).st_mode)


def owner_of(path):
    status = os.lstat(path)
    return status.st_uid, status.st_gid


@contextmanager
def fails(status, match):
    with pytest.raises(TransferError, match=match) as caught:
        yield
    assert caught.value.status == status


def snapshot(root):
    """The mode, time and content of everything under a folder, by path."""
    found = {}
    for path in root.rglob("*"):
        status = path.lstat()
        content = os.readlink(path) if path.is_symlink() else path.read_bytes() if path.is_file() else None
        found[str(path.relative_to(root))] = status.st_mode, status.st_mtime_ns, content
    return found


def require_root():
    if os.geteuid() != 0:
        unavailable("giving files away needs root")


def as_ordinary_user(home, check):
    """Runs `check` in the folder `home`, in a child process that permissions apply to."""
    child = os.fork()
    if child == 0:
        try:
            os.chdir(home)
            if os.geteuid() == 0:
                os.chown(".", NOBODY, NOBODY)
                os.setgroups([])
                os.setgid(NOBODY)
                os.setuid(NOBODY)
            check()
            os._exit(0)
        except BaseException:
            os.write(2, traceback.format_exc().encode())
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0, "the child failed: see its stderr"
