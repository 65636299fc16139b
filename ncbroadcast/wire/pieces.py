"""A live stream's packets. Each holds one piece of one datagram, and says how long it is and when it came."""

import struct

from ncbroadcast.batch import Batch
from ncbroadcast.wire import native

_HEAD = struct.Struct("!HI")  # shape and length; stamp
_LENGTH = 0x3FFF
HEAD_BYTES = _HEAD.size
WRAP = 1 << 32  # of piece numbers, and of stamps

# The bits of a piece's shape, which is 0 for a whole datagram. A malformed one is shorter than it says.
HAS_LATER, HAS_EARLIER, MALFORMED = 1, 2, 4
_SHAPE_SHIFT = 14


def stamp_of(time: float) -> int:
    return int(time * 1e6) % WRAP


def stamp_in(packet: bytes) -> int:
    return int.from_bytes(packet[2:HEAD_BYTES])


def difference(number: int, other: int) -> int:
    """`number` - `other` in serial number arithmetic, for piece numbers and timestamps, which wrap."""
    return (number - other + WRAP // 2) % WRAP - WRAP // 2


def cut(datagrams: Batch, stamp: int, packet_size: int) -> Batch:
    """Fragments each datagram into as few packets as hold it, with no padding."""
    if native.frames:
        return Batch(*native.frames.cut_pieces(datagrams, stamp, packet_size))
    room = packet_size - HEAD_BYTES
    packets = []
    for datagram in datagrams:
        for start in range(0, len(datagram) or 1, room):
            data = datagram[start : start + room]
            shape = HAS_EARLIER * (start > 0) | HAS_LATER * (start + room < len(datagram))
            packets.append(_HEAD.pack(shape << _SHAPE_SHIFT | len(data), stamp) + data)
    return Batch.of(packets)


def parse(packets: Batch) -> tuple[Batch, bytes]:
    """The data of each packet, without its padding, and the shape of each."""
    if native.frames:
        spans, shapes = native.frames.parse_pieces(packets)
        return Batch(packets.buffer, spans), shapes
    parsed = list(map(_parse_one, packets))
    return Batch.of(data for data, _ in parsed), bytes(shape for _, shape in parsed)


def _parse_one(packet: bytes) -> tuple[bytes, int]:
    head = int.from_bytes(packet[:2])
    stop = HEAD_BYTES + (head & _LENGTH)
    return (packet[HEAD_BYTES:stop], head >> _SHAPE_SHIFT) if stop <= len(packet) else (b"", MALFORMED)
