"""Drives sinks as a receiver does, and describes folders for comparison."""

import os
import stat
import traceback
from contextlib import contextmanager

import pytest

from ncbroadcast.errors import TransferError
from ncbroadcast.storage.format.manifest import TOP, Entry, Manifest
from ncbroadcast.storage.sink.folder import FolderSink

BLOCK = 100
MTIME_NS = 1_600_000_000_123_456_789
_NOBODY = 65534


def file(name, size=0, parent=TOP, mode=0o644):
    return Entry(parent, name, stat.S_IFREG | mode, size, MTIME_NS)


def folder(name, parent=TOP, mode=0o755):
    return Entry(parent, name, stat.S_IFDIR | mode, 0, MTIME_NS)


def link(name, target, parent=TOP):
    return Entry(parent, name, stat.S_IFLNK | 0o777, 0, MTIME_NS, os.fsencode(target))


@contextmanager
def prepared(out, entries, *, overwrite=False, resumable=False, owner="anyone"):
    """A sink that has taken the manifest, and the ranges that it may hold already."""
    manifest, sink = Manifest(entries), FolderSink(str(out), overwrite=overwrite, owner=owner)
    try:
        yield sink, sink.prepare(manifest.encode(), manifest.size)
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


def as_ordinary_user(home, check):
    """Runs `check` in the folder `home`, in a child process that permissions apply to."""
    child = os.fork()
    if child == 0:
        try:
            os.chdir(home)
            if os.geteuid() == 0:
                os.chown(".", _NOBODY, _NOBODY)
                os.setgroups([])
                os.setgid(_NOBODY)
                os.setuid(_NOBODY)
            check()
            os._exit(0)
        except BaseException:
            os.write(2, traceback.format_exc().encode())
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0, "the child failed: see its stderr"
