"""The list of what a transfer changed at one receiver, or would change. It is sent back to the sender.

It is one zlib stream: a version byte, a byte of `Difference` for each entry of the manifest, the deleted
paths, each ending in a zero byte, and after one more zero byte any warnings. Receivers that fared alike
make the same list.
"""

import struct
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from enum import IntFlag, auto
from typing import NamedTuple

from ncbroadcast import limits
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.format.warnings import PathWarning, WarningCode

VERSION = 1
_WARNING = struct.Struct("!BII")  # code, paths, length of the first
_ACTIONS = "deleted", "updated", "kept", "adjusted", "created"  # what a reader most needs to see comes first


class Difference(IntFlag):
    """How what was here differed from one entry of the manifest."""

    ABSENT = auto()  # nothing had its name
    CONTENT = auto()  # its bytes, its kind, a symlink's target, or which other names it has
    MODE = auto()
    TIME = auto()
    OWNER = auto()
    XATTRS = auto()  # ACLs too
    KEPT = auto()  # its attributes differ as the other bits say, and were not ours to change


_ATTRIBUTES = Difference.MODE | Difference.TIME | Difference.OWNER | Difference.XATTRS


class ChangeList(NamedTuple):
    """`differences` has a byte for each entry. `deleted` are paths as the manifest would spell them."""

    differences: bytes | bytearray
    deleted: Sequence[bytes] = ()
    warnings: Sequence[PathWarning] = ()

    def encode(self) -> bytes:
        """Empty if nothing differed, whatever the warnings: that is how a receiver is up to date."""
        if not (self.deleted or self.differences.strip(b"\0")):
            return b""
        deleted = b"".join(path + b"\0" for path in sorted(self.deleted))
        warnings = b"".join(
            _WARNING.pack(code, paths, len(first)) + first for code, paths, first in self.warnings
        )
        return zlib.compress(bytes([VERSION]) + self.differences + deleted + b"\0" + warnings)

    @classmethod
    def decode(cls, encoded: bytes, entries: int) -> "ChangeList | None":
        """None if it is malformed, too long, or of a later version."""
        inflater = zlib.decompressobj()
        try:
            body = inflater.decompress(encoded, limits.MAX_MANIFEST_EXPANDED_BYTES)
        except zlib.error:
            return None
        if not inflater.eof or len(body) <= entries or body[0] != VERSION:
            return None
        paths, _, warnings = (b"\0" + body[1 + entries :]).partition(b"\0\0")
        deleted = (paths + b"\0")[1:].split(b"\0", limits.MAX_DELETIONS_LISTED)[:-1]
        return cls(body[1 : 1 + entries], deleted, _decode_warnings(warnings))

    def counts(self) -> dict[str, int]:
        """By action."""
        counts = Counter({"deleted": len(self.deleted)})
        for bits in set(self.differences) - {0}:
            counts[_action(Difference(bits))[0]] += self.differences.count(bits)
        return dict(sorted((+counts).items()))

    def by_action(self, manifest: Manifest) -> Iterator[tuple[str, tuple[str, ...], Iterator[bytes]]]:
        """Each action with the attributes that it concerns, and its paths."""
        actions = [_action(Difference(bits)) for bits in range(256)]
        groups: defaultdict[tuple[str, tuple[str, ...]], list[int]] = defaultdict(list)
        for index, bits in enumerate(self.differences):
            if bits:
                groups[actions[bits]].append(index)
        if self.deleted:
            yield "deleted", (), iter(self.deleted)
        for action, attributes in sorted(groups, key=lambda group: (_ACTIONS.index(group[0]), group[1])):
            yield action, attributes, map(manifest.path, groups[action, attributes])


def _decode_warnings(data: bytes) -> list[PathWarning]:
    """Codes rise, so none comes twice. Those of a later release are last, and are left out."""
    warnings = []
    offset = 0
    for known in WarningCode:
        if offset + _WARNING.size <= len(data) and data[offset] == known:
            _, paths, length = _WARNING.unpack_from(data, offset)
            start = offset + _WARNING.size
            offset = start + length
            warnings.append(PathWarning(known, paths, data[start:offset]))
    return warnings


def _action(difference: Difference) -> tuple[str, tuple[str, ...]]:
    if Difference.ABSENT in difference:
        return "created", ()
    if Difference.CONTENT in difference:
        return "updated", _names(difference & ~Difference.TIME)  # new bytes come with a new time
    return "kept" if Difference.KEPT in difference else "adjusted", _names(difference)


def _names(difference: Difference) -> tuple[str, ...]:
    return tuple(str(each.name).lower() for each in difference & _ATTRIBUTES)
