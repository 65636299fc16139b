"""The forms in which one block can travel. Its number on the wire says which.

A receiver of the first release knows only the plain form, whose number is the block's index, and drops the
others as blocks that do not exist.
"""

from functools import lru_cache
from typing import NamedTuple

from ncbroadcast import limits
from ncbroadcast.wire.blocks import Layout
from ncbroadcast.wire.datagrams import overhead

LEVEL = 1  # what this release can do, as its offers and joins say; 0 is the plain form alone
INDEXES = 1 << 28

# Widths 1 to 3 fit MTUs of 1,500, 1,400 and 1,280, sealed and over IPv6. Width 0 is the offer's.
_NARROW_SIZES = 1376, 1280, 1168
NARROW_SET_BYTES = 21


class Form(NamedTuple):
    width: int = 0

    @classmethod
    def split(cls, number: int) -> tuple["Form", int]:
        """A number's form, and its block's index."""
        return cls(number // INDEXES), number % INDEXES

    def number(self, index: int) -> int:
        return self.width * INDEXES + index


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
