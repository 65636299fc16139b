"""What the manifest has no room for: which files are hard links, and how much of each sparse one is data."""

import stat
import struct
import zlib
from itertools import chain
from typing import NamedTuple

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.format.manifest import Manifest

VERSION = 1
_HEAD = struct.Struct("!BII")  # version, links, sparse files
_LINK = struct.Struct("!II")
_SPARSE = struct.Struct("!IQ")


class Annex(NamedTuple):
    """Sent beside the manifest, whose format is fixed by version 0.1.0."""

    links: dict[int, int]  # for each hard link, the earlier entry that is the same file
    data_bytes: dict[int, int]  # for each sparse file, its size less its holes

    def encode(self) -> bytes:
        if not (self.links or self.data_bytes):
            return b""
        links = (_LINK.pack(*each) for each in self.links.items())
        sparse = (_SPARSE.pack(*each) for each in self.data_bytes.items())
        head = _HEAD.pack(VERSION, len(self.links), len(self.data_bytes))
        return head + zlib.compress(b"".join(chain(links, sparse)))

    @classmethod
    def decode(cls, encoded: bytes, manifest: Manifest) -> "Annex":
        """Raises TransferError unless it fits the manifest. Ignoring a later version loses no data."""
        if encoded[:1] != bytes([VERSION]):
            return cls({}, {})
        entries = manifest.entries
        try:
            _, links, sparse = _HEAD.unpack_from(encoded)
            inflater = zlib.decompressobj()
            middle = links * _LINK.size
            size = middle + sparse * _SPARSE.size
            body = inflater.decompress(encoded[_HEAD.size :], min(size, _SPARSE.size * len(entries)) + 1)
            annex = cls(dict(_LINK.iter_unpack(body[:middle])), dict(_SPARSE.iter_unpack(body[middle:])))
            valid = (
                len(body) == size
                and inflater.eof
                and all(
                    original < link
                    and original not in annex.links
                    and _can_be_linked(manifest, link, original)
                    for link, original in annex.links.items()
                )
            )
        except (struct.error, zlib.error, IndexError):
            valid = False
        if not valid:
            raise TransferError(Status.REFUSED, "the list of hard links and sparse files is malformed")
        return annex


def _can_be_linked(manifest: Manifest, link: int, original: int) -> bool:
    """Two names of one file must agree about it. Only an archive links anything but ordinary files."""
    first, second = manifest.entries[original], manifest.entries[link]
    if (first.mode, first.size, first.target) != (second.mode, second.size, second.target):
        return False
    if not manifest.options.archive:
        return stat.S_ISREG(first.mode)
    return (
        not stat.S_ISDIR(first.mode)
        and manifest.owner(link) == manifest.owner(original)
        and manifest.devices.get(link) == manifest.devices.get(original)
        and manifest.xattrs.get(link) == manifest.xattrs.get(original)
    )
