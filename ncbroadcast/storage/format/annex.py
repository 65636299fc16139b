"""What the manifest has no room for: hard links, the data in sparse files, and where the source lies."""

import stat
import struct
import zlib
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.identity import SourceIdentity

VERSION = 1
_HEAD = struct.Struct("!BII")  # version, links, sparse files
_LINK = struct.Struct("!II")
_SPARSE = struct.Struct("!IQ")
_IDENTITY = struct.Struct("!I16s?QQqQqB")  # its fields but for the child's name, and the length of that


class Annex(NamedTuple):
    """Sent beside the manifest, whose format is fixed by version 0.1.0."""

    links: dict[int, int]  # for each hard link, the earlier entry that is the same file
    data_bytes: dict[int, int]  # for each sparse file, its size less its holes
    identities: tuple[SourceIdentity, ...] = ()  # of the folders and symlinks that the sender was given

    def encode(self) -> bytes:
        if not (self.links or self.data_bytes or self.identities):
            return b""
        links = (_LINK.pack(*each) for each in self.links.items())
        sparse = (_SPARSE.pack(*each) for each in self.data_bytes.items())
        head = _HEAD.pack(VERSION, len(self.links), len(self.data_bytes))
        identities = b"".join(map(_encode_identity, self.identities))
        return head + zlib.compress(b"".join(chain(links, sparse))) + identities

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
            annex = cls(
                dict(_LINK.iter_unpack(body[:middle])),
                dict(_SPARSE.iter_unpack(body[middle:])),
                tuple(_decode_identities(inflater.unused_data)),
            )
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
        except (struct.error, zlib.error, IndexError, ValueError):
            valid = False
        if not valid:
            raise TransferError(Status.REFUSED, "the list of hard links and sparse files is malformed")
        return annex


def _encode_identity(identity: SourceIdentity) -> bytes:
    return _IDENTITY.pack(*identity[:-1], len(identity.child)) + identity.child


def _decode_identities(data: bytes) -> Iterator[SourceIdentity]:
    offset = 0
    while offset < len(data):
        *fields, length = _IDENTITY.unpack_from(data, offset)
        start = offset + _IDENTITY.size
        offset = start + length
        child = data[start:offset]
        if offset > len(data) or b"/" in child or b"\0" in child:
            raise ValueError
        yield SourceIdentity(*fields)._replace(child=child)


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
