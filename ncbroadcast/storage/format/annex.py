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
                    and stat.S_ISREG(entries[link].mode)
                    and (entries[link].mode, entries[link].size)
                    == (entries[original].mode, entries[original].size)
                    for link, original in annex.links.items()
                )
            )
        except (struct.error, zlib.error, IndexError):
            valid = False
        if not valid:
            raise TransferError(Status.REFUSED, "the list of hard links and sparse files is malformed")
        return annex
