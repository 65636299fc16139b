"""The tagged sections that follow the columns in a manifest of version 2, each with its layout.

Decoding raises ValueError or struct.error for what is malformed. Whether a section fits the entries is for
the manifest to check.
"""

import os
import struct
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum

from ncbroadcast import limits
from ncbroadcast.errors import UsageError
from ncbroadcast.storage.format.options import MirrorOptions

MUST_UNDERSTAND = 0x80  # set in the tag of a section that a reader may not skip
ACCESS_ACL = b"system.posix_acl_access"
DEFAULT_ACL = b"system.posix_acl_default"

Owner = tuple[int, int]  # user and group, by number
Xattrs = dict[bytes, bytes]

_HEAD = struct.Struct("!BI")  # tag, length
_SKIPPED = struct.Struct("!IB")  # folder, length of the name
_OWNER = struct.Struct("!II")
_DEVICE = struct.Struct("!III")  # entry, major, minor
_XATTR = struct.Struct("!IBI")  # entry, lengths of the name and of the value
_NO_ID = 2**32 - 1  # to chown, this means "leave it as it is"
_MAJORS = 1 << 12  # as many as Linux has
_MINORS = 1 << 20


class Tag(IntEnum):
    OPTIONS = MUST_UNDERSTAND | 1
    EXCLUSIONS = MUST_UNDERSTAND | 2
    SKIPPED = MUST_UNDERSTAND | 3
    OWNERS = MUST_UNDERSTAND | 4
    DEVICES = MUST_UNDERSTAND | 5
    XATTRS = MUST_UNDERSTAND | 6


class NotUnderstoodError(Exception):
    """A later release asks for something that must not be ignored."""


def is_archived(xattr: bytes) -> bool:
    """Whether --archive keeps this extended attribute, as `rsync -AX` does."""
    return xattr in (ACCESS_ACL, DEFAULT_ACL) or not xattr.startswith((b"system.", b"user.rsync.%"))


def join(sections: Mapping[Tag, bytes]) -> bytes:
    return b"".join(_HEAD.pack(tag, len(value)) + value for tag, value in sorted(sections.items()) if value)


def split(data: bytes) -> dict[Tag, bytes]:
    """The sections that this release knows. Tags must rise, so none comes twice."""
    sections = {}
    offset = 0
    previous = -1
    while offset < len(data):
        tag, length = _HEAD.unpack_from(data, offset)
        start = offset + _HEAD.size
        offset = start + length
        if tag <= previous or offset > len(data):
            raise ValueError
        previous = tag
        if tag in list(Tag):
            sections[Tag(tag)] = data[start:offset]
        elif tag & MUST_UNDERSTAND:
            raise NotUnderstoodError
    return sections


def encode_options(options: MirrorOptions) -> bytes:
    return bytes([sum(1 << bit for bit, asked in enumerate(options) if asked)])


def decode_options(data: bytes) -> MirrorOptions:
    (bits,) = data
    known = len(MirrorOptions._fields)
    if bits >> known:
        raise NotUnderstoodError
    return MirrorOptions(*(bool(bits & 1 << bit) for bit in range(known)))


def encode_patterns(patterns: Iterable[str]) -> bytes:
    data = b"\0".join(map(os.fsencode, patterns))
    if _too_many_patterns(data):
        most = f"{limits.MAX_EXCLUSIONS:,} patterns, of {limits.MAX_PATTERN_BYTES:,} bytes in all"
        raise UsageError(f"with --delete, --exclude takes at most {most}: use fewer, with wildcards")
    return data


def decode_patterns(data: bytes) -> list[str]:
    if _too_many_patterns(data):
        raise ValueError
    return list(map(os.fsdecode, data.split(b"\0"))) if data else []


def _too_many_patterns(data: bytes) -> bool:
    return len(data) > limits.MAX_PATTERN_BYTES or data.count(0) >= limits.MAX_EXCLUSIONS


def encode_skipped(skipped: Iterable[tuple[int, bytes]]) -> bytes:
    return b"".join(_SKIPPED.pack(parent, len(name)) + name for parent, name in sorted(skipped))


def decode_skipped(data: bytes) -> set[tuple[int, bytes]]:
    skipped: set[tuple[int, bytes]] = set()
    offset = 0
    while offset < len(data):
        parent, length = _SKIPPED.unpack_from(data, offset)
        start = offset + _SKIPPED.size
        offset = start + length
        name = data[start:offset]
        if offset > len(data) or (parent, name) in skipped or len(skipped) == limits.MAX_FILES:
            raise ValueError
        skipped.add((parent, name))
    return skipped


def encode_owners(owners: Sequence[Owner]) -> bytes:
    encoded = bytearray()
    for user, group in owners:
        encoded += _OWNER.pack(user, group)
    return bytes(encoded)


def decode_owners(data: bytes, entries: int) -> list[Owner]:
    if len(data) != entries * _OWNER.size:
        raise ValueError
    distinct: dict[Owner, Owner] = {}  # entries with one owner share one tuple
    owners = [distinct.setdefault(owner, owner) for owner in _OWNER.iter_unpack(data)]
    if any(_NO_ID in owner for owner in distinct):
        raise ValueError
    return owners


def encode_devices(devices: Mapping[int, int]) -> bytes:
    numbers = sorted(devices.items())
    return b"".join(_DEVICE.pack(index, os.major(rdev), os.minor(rdev)) for index, rdev in numbers)


def decode_devices(data: bytes, entries: int) -> dict[int, int]:
    devices: dict[int, int] = {}
    for index, major, minor in _DEVICE.iter_unpack(data):
        if index >= entries or index in devices or major >= _MAJORS or minor >= _MINORS:
            raise ValueError
        devices[index] = os.makedev(major, minor)
    return devices


def encode_xattrs(xattrs: Mapping[int, Xattrs]) -> bytes:
    encoded = bytearray()
    for index in sorted(xattrs):
        for name, value in sorted(xattrs[index].items()):
            encoded += _XATTR.pack(index, len(name), len(value)) + name + value
    return bytes(encoded)


def decode_xattrs(data: bytes, entries: int) -> dict[int, Xattrs]:
    xattrs: dict[int, Xattrs] = {}
    distinct: dict[bytes, bytes] = {}  # names and values repeat, and are held once
    offset = 0
    for _ in range(limits.MAX_XATTRS):
        if offset == len(data):
            break
        index, name_length, value_length = _XATTR.unpack_from(data, offset)
        start = offset + _XATTR.size
        offset = start + name_length + value_length
        name = data[start : start + name_length]
        value = data[start + name_length : offset]
        held = xattrs.setdefault(index, {})
        if index >= entries or value_length > limits.MAX_XATTR_BYTES or name in held:
            raise ValueError
        if not name or b"\0" in name or not is_archived(name):
            raise ValueError
        held[distinct.setdefault(name, name)] = distinct.setdefault(value, value)
    if offset != len(data):
        raise ValueError
    return xattrs
