"""The packet sizes in which a transfer's blocks can be cut, for receivers with smaller MTUs."""

from functools import lru_cache

from ncbroadcast import limits
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.datagrams import overhead

# Widths 1 to 3 fit MTUs of 1,500, 1,400 and 1,280, sealed and over IPv6. Width 0 is the offer's.
_NARROW_SIZES = 1376, 1280, 1168
NARROW_SET_BYTES = 21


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
