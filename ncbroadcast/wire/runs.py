"""Data packets to datagrams and back: the two loops that every packet passes.

_runs.c does the same faster, and takes over where it is built.
"""

import zlib
from collections.abc import Callable

from ncbroadcast.wire import bodies, header
from ncbroadcast.wire.messages import Coded, Run

CHECKSUM_BYTES = 4

# The transfer, the last sequence number, a mask with bit i set for each last - i, and a Data's fields.
Merged = tuple[bytes, int, int, tuple[int, int, int, list[Run | Coded]]]


def with_checksum(frame: bytes) -> bytes:
    return frame + zlib.crc32(frame).to_bytes(CHECKSUM_BYTES)


def split_in_python(head: bytes, parts: list[Run | Coded], packet_size: int, checksum: bool) -> list[bytes]:
    """A frame for each packet. `head` has flags for a kind, the first sequence number, and the block."""
    block = head[header.SIZE :]
    packets = bodies.BLOCK_HEAD.unpack(block)[1]
    encoded = (each for part in parts for each in bodies.encode_packets(part, packets, packet_size))
    frames = [
        header.build(kind | head[header.KIND], head[header.TRANSFER], sequence, header.SENDER) + block + rest
        for sequence, (kind, rest) in enumerate(encoded, int.from_bytes(head[header.SEQUENCE]))
    ]
    return list(map(with_checksum, frames)) if checksum else frames


def merge_in_python(frames: list[bytes], checksum: bool) -> list[bytes | Merged]:
    """Merging is optional: frames that are left alone are parsed one at a time."""
    return list(frames)


split: Callable[[bytes, list[Run | Coded], int, bool], list[bytes]]
merge: Callable[[list[bytes], bool], list[bytes | Merged]]
try:
    from ncbroadcast.wire._runs import merge, split
except ImportError:
    split = split_in_python
    merge = merge_in_python
