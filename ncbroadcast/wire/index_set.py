"""Sets of small integers (packets of a block, receivers of a transfer) in the fewest bytes.

In memory a set is an int with bit i set for member i. On the wire it is a varint tag and a body:
tag 0 is "all", tag 2n is a list of n gaps, and tag 2n + 1 is a bitmap of n bytes.
"""

from functools import cache

from ncbroadcast.wire.errors import ParseError

ALL = -1  # every bit set, whatever the size of the universe
UNIVERSE = 4096


def longest_encoding(size: int) -> int:
    """The most bytes that a subset of range(size) takes."""
    return len(encode((1 << size) - 1))


def longest_list(members: int) -> int:
    """The most bytes that a set with this many members takes."""
    return len(_varint(2 * members)) + 2 * members


def encode(members: int) -> bytes:
    if members == ALL:
        return b"\0"
    bitmap_bytes = (members.bit_length() + 7) // 8
    count = members.bit_count()
    if count < bitmap_bytes:
        gaps = bin(members)[:1:-1].split("1")[:-1]  # the zeros below each member
        listed = _varint(2 * count) + b"".join(map(_varint, map(len, gaps)))
        if len(listed) <= bitmap_bytes:
            return listed
    return _varint(2 * bitmap_bytes + 1) + members.to_bytes(bitmap_bytes, "little")


def decode(data: bytes, offset: int = 0) -> tuple[int, int]:
    """The set at `offset`, and the offset just past it."""
    tag, offset = _read_varint(data, offset)
    if tag == 0:
        return ALL, offset
    length, is_bitmap = divmod(tag, 2)
    if is_bitmap:
        end = offset + length
        if end > len(data) or length > UNIVERSE // 8:
            raise ParseError("a bitmap is too long")
        return int.from_bytes(data[offset:end], "little"), end
    members = 0
    index = -1
    for _ in range(length):
        gap, offset = _read_varint(data, offset)
        index += gap + 1
        if index >= UNIVERSE:
            raise ParseError("a listed index is too large")
        members |= 1 << index
    return members, offset


@cache
def _varint(value: int) -> bytes:
    return bytes((value,) if value < 0x80 else (value & 0x7F | 0x80, value >> 7))


def _read_varint(data: bytes, offset: int) -> tuple[int, int]:
    try:
        low = data[offset]
        return (low, offset + 1) if low < 0x80 else (low & 0x7F | data[offset + 1] << 7, offset + 2)
    except IndexError:
        raise ParseError("a set is cut short") from None
