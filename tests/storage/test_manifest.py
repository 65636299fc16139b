import stat
import tracemalloc
import zlib

import pytest

from ncbroadcast import limits
from ncbroadcast.errors import Status, UsageError
from ncbroadcast.storage.format.manifest import TOP, Entry, FileExtent, Manifest
from tests.storage.support import fails, file, folder, link


def round_trip(entries):
    return Manifest.decode(Manifest(entries).encode()).entries


def nested(depth):
    return [folder(b"d", parent) for parent in range(TOP, depth - 1)]


@pytest.mark.parametrize(
    "entries",
    [
        [
            file(name)
            for name in (b"a b", "\xe9".encode(), b"\xff\xfe", b"...", b"-rf", b"a\nb", b"a\\b", b"A B")
        ],
        [file(b"n" * limits.MAX_NAME_BYTES), link(b"l", b"t" * limits.MAX_LINK_BYTES)],
        nested(limits.MAX_FOLDER_DEPTH),
        [folder(b"a"), folder(b"b"), file(b"same", 1, 0), file(b"same", 5 << 40, 1)],
        [folder(b"a"), file(b".ncb-partial-v1-0", parent=0)],
        [file(b"%d" % time)._replace(mtime_ns=time) for time in (2**63 - 1, -(2**63), 0, -1)],
    ],
    ids=[
        "odd names",
        "longest",
        "deepest",
        "one name in two folders",
        "reserved name below the top",
        "times",
    ],
)
def test_what_is_legal_survives(entries):
    assert round_trip(entries) == entries


@pytest.mark.parametrize(
    ("entries", "problem"),
    [
        *(([file(name)], "not a file name") for name in (b"", b".", b"..", b"../x", b"/etc/passwd", b"a/")),
        ([file(b"n" * (limits.MAX_NAME_BYTES + 1))], "not a file name"),
        ([file(b"a\0b")], "malformed"),
        ([link(b"l", b"a\0b")], "malformed"),
        ([folder(b".ncb-partial-v1-0")], "partial files"),
        ([folder(b".NCB-Partial-v2")], "partial files"),
        ([file(b"a"), folder(b"a")], "twice"),
        ([link(b"a", b"/etc"), file(b"passwd", parent=0)], "not a folder"),
        ([file(b"a"), file(b"b", parent=0)], "not a folder"),
        ([folder(b"itself", parent=0)], "not a folder"),
        ([file(b"early", parent=1), folder(b"late")], "not a folder"),
        ([folder(b"a"), file(b"b", parent=-2)], "not a folder"),
        (nested(limits.MAX_FOLDER_DEPTH + 1), "folders deep"),
        *(
            ([Entry(TOP, b"special", kind | 0o666, 0, 0)], "not a file, folder or symlink")
            for kind in (stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO, stat.S_IFSOCK, 0)
        ),
        ([folder(b"a")._replace(size=1)], "not a file, folder or symlink"),
        ([file(b"a")._replace(target=b"b")], "not a file, folder or symlink"),
        ([link(b"a", b"")], "not a file, folder or symlink"),
        ([link(b"a", b"t" * (limits.MAX_LINK_BYTES + 1))], "target is too long"),
    ],
)
def test_what_is_unsafe_is_refused(entries, problem):
    with fails(Status.REFUSED, problem):
        round_trip(entries)


def test_every_truncation_and_any_addition_is_refused():
    encoded = Manifest([folder(b"a"), file(b"b", 7, 0)]).encode()
    for damaged in (*(encoded[:length] for length in range(len(encoded))), encoded + b"\0"):
        with fails(Status.REFUSED, "malformed"):
            Manifest.decode(damaged)


def test_a_later_version_is_named():
    with fails(Status.REFUSED, "version 3.*upgrade"):
        Manifest.decode(b"\3" + Manifest([file(b"a")]).encode()[1:])


@pytest.mark.parametrize("count", [0, limits.MAX_FILES + 1])
def test_the_number_of_entries_is_limited(count):
    with fails(Status.REFUSED, f"has {count:,} entries"):
        Manifest.decode(b"\1" + count.to_bytes(4) + zlib.compress(b""))


def test_a_compression_bomb_is_refused_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(limits, "MAX_MANIFEST_EXPANDED_BYTES", 100_000)
    bomb = b"\1\0\0\0\1" + zlib.compress(bytes(10_000_000), 1)
    tracemalloc.start()
    try:
        with fails(Status.REFUSED, "expands to over 100,000 bytes"):
            Manifest.decode(bomb)
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("limit", ["MAX_MANIFEST_BYTES", "MAX_MANIFEST_EXPANDED_BYTES"])
def test_the_sender_stops_exactly_where_receivers_do(monkeypatch, limit):
    entries = [file(b"name")]
    encoded = Manifest(entries).encode()
    size = len(encoded) if limit == "MAX_MANIFEST_BYTES" else len(zlib.decompress(encoded[5:]))
    monkeypatch.setattr(limits, limit, size)
    assert round_trip(entries) == entries
    monkeypatch.setattr(limits, limit, size - 1)
    with pytest.raises(UsageError, match="send it in parts"):
        Manifest(entries).encode()


@pytest.mark.parametrize(
    ("entries", "size"),
    [([file(b"a", 5)], 4), ([file(b"a", 5)], None), ([folder(b"a")], None), ([file(b"a"), file(b"b")], None)],
)
def test_it_must_match_the_offer(entries, size):
    with fails(Status.REFUSED, "does not match the offer"):
        Manifest(entries).require_offered(size)


def test_pieces_pass_over_entries_with_no_content():
    manifest = Manifest([folder(b"d"), file(b"a", 5, 0), file(b"empty"), link(b"l", b"a"), file(b"b", 10)])
    assert list(manifest.extents(3, 6)) == [FileExtent(1, 3, slice(0, 2)), FileExtent(4, 0, slice(2, 6))]
    assert list(manifest.extents(5, 10)) == [FileExtent(4, 0, slice(0, 10))]
    assert manifest.path(1) == b"d/a"
