"""The forms in which one block can travel. Its number on the wire says which.

A receiver of the first release knows only the plain form, whose number is the block's index, and drops the
others as blocks that do not exist.
"""

from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from ncbroadcast import limits
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.datagrams import overhead

LEVEL = 1  # what this release can do, as its offers and joins say; 0 is the plain form alone
INDEXES = 1 << 28

# Widths 1 to 3 fit MTUs of 1,500, 1,400 and 1,280, sealed and over IPv6. Width 0 is the offer's.
_NARROW_SIZES = 1376, 1280, 1168
NARROW_SET_BYTES = 21


class Holds(IntEnum):
    PLAIN = 0
    PACKED = 1  # a zstd frame of the same data
    SKETCH = 2  # hashes of that data
    ANNEX = 3  # what the manifest has no room for; its index is 0


class Form(NamedTuple):
    width: int = 0
    holds: Holds = Holds.PLAIN

    @classmethod
    def split(cls, number: int) -> tuple["Form", int]:
        """A number's form, and its block's index."""
        return _FORMS[number // INDEXES], number % INDEXES

    def number(self, index: int) -> int:
        return (4 * self.holds + self.width) * INDEXES + index


_FORMS = [Form(width, holds) for holds in Holds for width in range(4)]

# A receiver wants a block by its index, and these by their numbers at width 0. All are called items.
SKETCHES = Form(0, Holds.SKETCH).number(0)
ANNEX = Form(0, Holds.ANNEX).number(0)


@lru_cache(maxsize=64)
def widths_of(layout: Layout) -> dict[int, Layout]:
    """Each width that a transfer can take, widest first, as a layout with its packets and its window."""
    widths = {0: layout}
    for width, size in enumerate(_NARROW_SIZES, 1):
        packets = -(-layout.packet_size * layout.block_packets // size)
        if size < layout.packet_size and packets <= limits.MAX_BLOCK_PACKETS:
            widths[width] = layout._replace(packet_size=size, block_packets=packets)
    return widths


def widest_within(
    largest_datagram: int, layout: Layout, set_bytes: int | None, *, sealed: bool
) -> int | None:
    for width, shape in widths_of(layout).items():
        headers = overhead(shape.block_packets, NARROW_SET_BYTES if width else set_bytes, sealed=sealed)
        if shape.packet_size + headers <= largest_datagram:
            return width
    return None
