"""What version 2 adds to a manifest, and the annex's hard links."""

import os
import stat
import struct
import zlib

import pytest

from ncbroadcast import limits
from ncbroadcast.errors import Status, UsageError
from ncbroadcast.storage.exclusions import Exclusions
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.manifest import Entry, Manifest
from ncbroadcast.storage.format.options import MirrorOptions
from ncbroadcast.storage.format.sections import Tag
from tests.storage.support import fails, file, folder, link

ARCHIVE = MirrorOptions(archive=True)
DELETE = MirrorOptions(delete=True)
ENTRIES = [folder(b"top"), file(b"su", 3, 0, 0o4755), Entry(0, b"null", stat.S_IFCHR | 0o666, 0, 0)]
SECTIONS = {Tag.OPTIONS: b"\6", Tag.OWNERS: bytes(24), Tag.DEVICES: struct.pack("!III", 2, 1, 3)}


def decode(sections, entries=ENTRIES, tail=b""):
    columns = zlib.decompress(Manifest(entries).encode()[5:])
    body = len(columns).to_bytes(4) + columns
    body += b"".join(struct.pack("!BI", tag, len(value)) + value for tag, value in sorted(sections.items()))
    return Manifest.decode(b"\2" + len(entries).to_bytes(4) + zlib.compress(body + tail))


def xattr(index, name, value=b""):
    return struct.pack("!IBI", index, len(name), len(value)) + name + value


def test_version_1_is_written_unless_an_option_is_asked_for():
    assert Manifest(ENTRIES[:2], exclusions=Exclusions(["a"])).encode() == Manifest(ENTRIES[:2]).encode()
    assert Manifest(ENTRIES[:2]).encode()[0] == 1
    for options in MirrorOptions(dry_run=True), DELETE, ARCHIVE:
        encoded = Manifest(ENTRIES[:1], options, owners=[(0, 0)]).encode()
        assert encoded[0] == 2 and Manifest.decode(encoded).options == options


def test_only_an_archive_has_special_bits_and_files():
    assert decode(SECTIONS).entries == ENTRIES
    assert decode({Tag.OPTIONS: b"\3"}, ENTRIES[:2]).entries[1].mode == stat.S_IFREG | 0o755
    assert Manifest.decode(Manifest(ENTRIES[:2]).encode()).entries[1].mode == stat.S_IFREG | 0o755
    with fails(Status.REFUSED, "not a file, folder or symlink"):
        decode({Tag.OPTIONS: b"\3"})


def test_a_later_section_is_skipped_unless_it_must_be_understood():
    assert decode({**SECTIONS, 0x7F: b"later"}).devices == {2: os.makedev(1, 3)}
    for later in {0xFF: b""}, {Tag.OPTIONS: b"\x0e"}, {Tag.EXCLUSIONS: b"[^a]"}:
        with fails(Status.REFUSED, "upgrade the receiver"):
            decode(SECTIONS | later)


MALFORMED = {
    "two bytes of options": {Tag.OPTIONS: b"\6\0"},
    "owners without archive": {Tag.OPTIONS: b"\2"},
    "patterns without delete": {Tag.OPTIONS: b"\4", Tag.EXCLUSIONS: b"a"},
    "too many patterns": {Tag.EXCLUSIONS: b"\0".join([b"a"] * (limits.MAX_EXCLUSIONS + 1))},
    "too long a pattern": {Tag.EXCLUSIONS: b"a" * (limits.MAX_PATTERN_BYTES + 1)},
    "skipped in a file": {Tag.SKIPPED: b"\0\0\0\1\1a"},
    "skipped in nothing": {Tag.SKIPPED: b"\0\0\0\3\1a"},
    "skipped twice": {Tag.SKIPPED: b"\0\0\0\0\1a" * 2},
    "skipped cut short": {Tag.SKIPPED: b"\0\0\0\0\2a"},
    "too few owners": {Tag.OWNERS: bytes(16)},
    "an owner that chown ignores": {Tag.OWNERS: bytes(20) + b"\xff" * 4},
    "a device with no number": {Tag.DEVICES: b""},
    "a number for a file": {Tag.DEVICES: struct.pack("!6I", 1, 1, 3, 2, 1, 3)},
    "two numbers": {Tag.DEVICES: struct.pack("!6I", 2, 1, 3, 2, 1, 5)},
    "too large a major": {Tag.DEVICES: struct.pack("!3I", 2, 1 << 12, 3)},
    "too large a minor": {Tag.DEVICES: struct.pack("!3I", 2, 1, 1 << 20)},
    "an attribute of nothing": {Tag.XATTRS: xattr(3, b"user.a")},
    "an attribute twice": {Tag.XATTRS: xattr(1, b"user.a") * 2},
    "an attribute with no name": {Tag.XATTRS: xattr(1, b"")},
    "a zero in its name": {Tag.XATTRS: xattr(1, b"user.\0")},
    "one of the system's": {Tag.XATTRS: xattr(1, b"system.nfs4_acl")},
    "too long a value": {Tag.XATTRS: xattr(1, b"user.a", bytes(limits.MAX_XATTR_BYTES + 1))},
    "a value cut short": {Tag.XATTRS: xattr(1, b"user.a", b"value")[:-1]},
}


@pytest.mark.parametrize("fault", MALFORMED)
def test_a_malformed_section_is_refused(fault):
    with fails(Status.REFUSED, "malformed"):
        decode(SECTIONS | MALFORMED[fault])


@pytest.mark.parametrize("tail", [b"\x86", b"\x86\0\0\0\1", b"\x81\0\0\0\1\6"])
def test_sections_are_whole_and_come_once(tail):
    with fails(Status.REFUSED, "malformed"):
        decode(SECTIONS, tail=tail)


def test_the_sender_stops_where_receivers_do(monkeypatch):
    patterns = [f"{number}" for number in range(limits.MAX_EXCLUSIONS + 1)]
    Manifest.decode(Manifest(ENTRIES[:1], DELETE, exclusions=Exclusions(patterns[1:])).encode())
    with pytest.raises(UsageError, match="at most 1,000 patterns"):
        Manifest(ENTRIES[:1], DELETE, exclusions=Exclusions(patterns)).encode()
    listed = Manifest(ENTRIES[:1], ARCHIVE, owners=[(0, 0)], xattrs={0: {b"user.a": b"", b"user.b": b""}})
    monkeypatch.setattr(limits, "MAX_XATTRS", 2)
    encoded = listed.encode()
    assert Manifest.decode(encoded).xattrs == listed.xattrs
    monkeypatch.setattr(limits, "MAX_XATTRS", 1)
    with pytest.raises(UsageError, match="send it in parts"):
        listed.encode()
    with fails(Status.REFUSED, "malformed"):
        Manifest.decode(encoded)


def linked(entries, links, options=ARCHIVE, **sections):
    manifest = Manifest(entries, options, **{"owners": [(0, 0)] * len(entries), **sections})
    return Annex.decode(Annex(links, {}).encode(), manifest).links


def test_no_link_leads_to_another_link():
    entries = [file(b"a"), file(b"b"), file(b"c")]
    assert linked(entries, {1: 0, 2: 0}) == {1: 0, 2: 0}
    with fails(Status.REFUSED, "malformed"):
        linked(entries, {1: 0, 2: 1})


@pytest.mark.parametrize("first", [link(b"a", "target"), Entry(-1, b"a", stat.S_IFIFO | 0o600, 0, 0)])
def test_only_an_archive_links_what_is_not_a_file(first):
    entries = [first, first._replace(name=b"b")]
    assert linked(entries, {1: 0}) == {1: 0}
    with fails(Status.REFUSED, "malformed"):
        linked(entries, {1: 0}, DELETE)


@pytest.mark.parametrize(
    ("entries", "sections"),
    [
        ([folder(b"a"), folder(b"b")], {}),
        ([file(b"a", 1), file(b"b", 2)], {}),
        ([file(b"a"), file(b"b", mode=0o4644)], {}),
        ([link(b"a", "x"), link(b"b", "y")], {}),
        ([file(b"a"), file(b"b")], {"owners": [(0, 0), (0, 1)]}),
        ([file(b"a"), file(b"b")], {"xattrs": {1: {b"user.a": b""}}}),
        ([ENTRIES[2], ENTRIES[2]], {"devices": {0: 1, 1: 2}}),
    ],
)
def test_the_names_of_one_file_agree_about_it(entries, sections):
    with fails(Status.REFUSED, "malformed"):
        linked(entries, {1: 0}, **sections)
