"""Views of a set that is held as an integer, which take no step in Python for each member."""

import struct
from collections.abc import Iterable, Iterator

_FLAGS = bytes.maketrans(b"01", b"\0\1")
_SMALL = 4096  # the numbers that are kept ready: all indices, and most seeds


def _pack(numbers: Iterable[int]) -> bytes:
    return struct.pack(f">{len(listed := list(numbers))}H", *listed)


_SMALL_NUMBERS = _pack(range(_SMALL))


def runs_of(mask: int) -> Iterator[tuple[int, int]]:
    """The first member and the length of each run of consecutive members, lowest first."""
    first = 0
    while mask:
        gap = (mask & -mask).bit_length() - 1
        mask >>= gap
        length = (~mask & mask + 1).bit_length() - 1
        yield first + gap, length
        mask >>= length
        first += gap + length


def run_mask(first: int, length: int) -> int:
    return (1 << length) - 1 << first


def flags_of(mask: int, size: int) -> bytes:
    """`size` bytes: 1 for each member, and 0 for the others."""
    return f"{mask:0{size}b}".encode()[::-1].translate(_FLAGS)


def numbers_from(first: int, count: int) -> bytes:
    """Consecutive numbers of two big-endian bytes each, as on the wire. They wrap."""
    if first + count <= _SMALL:
        return _SMALL_NUMBERS[2 * first : 2 * (first + count)]
    return _pack(map((0xFFFF).__and__, range(first, first + count)))
