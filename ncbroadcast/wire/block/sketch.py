"""A block's sketch: a short hash of each packet, by which a receiver finds them in an older copy.

The hash rolls, so packets are found at any offset. It is weak, so the block's digest checks the result.
"""

import struct
from array import array
from collections.abc import Sequence
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

from ncbroadcast.wire.block.blocks import Layout

try:
    from ncbroadcast.wire.block import _rolling
except ImportError:
    if not TYPE_CHECKING:
        from ncbroadcast.wire.block import rolling_numpy as _rolling

_HEAD = struct.Struct("!32sIB")  # the block's digest, its compressed size, the number of anchors
_ANCHOR = struct.Struct("!IQ")
_MOST_ANCHORS = 8
MOST_SOUGHT = 1 << 16  # hashes in one search

Data = bytes | bytearray | memoryview


class Sketch(NamedTuple):
    """What a receiver needs to find one block's data in a file that it already has."""

    digest: bytes
    compressed_bytes: int  # the block's estimated size on the wire, after compression
    anchors: list[tuple[int, int]]  # offsets and hashes of a few windows, which older receivers search by
    hashes: Sequence[int]  # of the packets that hold only data

    @classmethod
    def of(cls, data: memoryview, digest: bytes, compressed_bytes: int, layout: Layout) -> "Sketch":
        anchors = find_anchors(data, layout, _MOST_ANCHORS)
        return cls(digest, compressed_bytes, anchors, hash_packets(data, layout.packet_size))

    def encode(self) -> bytes:
        head = _HEAD.pack(self.digest, self.compressed_bytes, len(self.anchors))
        anchors = b"".join(_ANCHOR.pack(*anchor) for anchor in self.anchors)
        return head + anchors + struct.pack(f"!{len(self.hashes)}Q", *self.hashes)

    @classmethod
    def decode(cls, encoded: Data, packets: int) -> "Sketch | None":
        if len(encoded) < _HEAD.size:
            return None
        digest, compressed_bytes, count = _HEAD.unpack_from(encoded)
        end = _HEAD.size + count * _ANCHOR.size
        if count > _MOST_ANCHORS or len(encoded) != end + 8 * packets:
            return None
        anchors = list(_ANCHOR.iter_unpack(encoded[_HEAD.size : end]))
        return cls(
            digest, compressed_bytes, anchors, array("Q", struct.unpack_from(f"!{packets}Q", encoded, end))
        )


def longest_sketch(packets: int) -> int:
    return _HEAD.size + _MOST_ANCHORS * _ANCHOR.size + 8 * packets


def hash_packets(data: Data, packet_size: int) -> Sequence[int]:
    return array("Q", _rolling.hash_packets(data, packet_size))


def search(data: Data, packet_size: int, hashes: Sequence[int]) -> dict[int, int]:
    """The first offset at which a packet's worth of the data has each hash, by the hash's place."""
    ends = array("Q", _rolling.search(data, packet_size, array("Q", hashes).tobytes()))
    return {place: ends[place] - packet_size for place in compress(range(len(ends)), ends)}


def find_anchors(data: Data, layout: Layout, most: int) -> list[tuple[int, int]]:
    """Random data has four to eight in a block."""
    words = array("Q", _rolling.anchors(data, layout.packet_size, layout.capacity.bit_length() - 3, most))
    return list(zip(words[::2], words[1::2], strict=True))
