"""A live stream's packets. Each holds one piece of one datagram, and says how long it is and when it came."""

import struct
from typing import NamedTuple

_HEAD = struct.Struct("!HI")  # flags and length; stamp
_HAS_EARLIER = 0x8000
_HAS_LATER = 0x4000
_LENGTH = 0x3FFF
HEAD_BYTES = _HEAD.size
WRAP = 1 << 32  # of piece numbers, and of stamps


class Piece(NamedTuple):
    data: bytes
    stamp: int
    first: bool
    last: bool


def stamp_of(time: float) -> int:
    return int(time * 1e6) % WRAP


def difference(number: int, other: int) -> int:
    """`number` - `other` in serial number arithmetic, for piece numbers and timestamps, which wrap."""
    return (number - other + WRAP // 2) % WRAP - WRAP // 2


def cut(datagram: bytes, stamp: int, packet_size: int) -> list[bytes]:
    """Fragments a datagram into as few packets as hold it, with no padding."""
    room = packet_size - HEAD_BYTES
    packets = []
    for start in range(0, len(datagram) or 1, room):
        data = datagram[start : start + room]
        flags = _HAS_EARLIER if start else 0
        if start + room < len(datagram):
            flags |= _HAS_LATER
        packets.append(_HEAD.pack(flags | len(data), stamp) + data)
    return packets


def parse(packet: bytes) -> Piece | None:
    """None if it is shorter than it says. A decoded packet has padding, which is left out."""
    if len(packet) < HEAD_BYTES:
        return None
    head, stamp = _HEAD.unpack_from(packet)
    stop = HEAD_BYTES + (head & _LENGTH)
    if stop > len(packet):
        return None
    return Piece(packet[HEAD_BYTES:stop], stamp, not head & _HAS_EARLIER, not head & _HAS_LATER)
