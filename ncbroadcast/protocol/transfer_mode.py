"""What a transfer can do, which depends on whether its source can be reread and its sink can seek."""

from ncbroadcast.wire.block.blocks import Layout


class TransferMode:
    """Files into a folder: any block may be sent again, and blocks are stored in any order.

    The methods speak of content. The manifest's blocks are alike in every mode.
    """

    can_catch_up = True  # a receiver that falls behind or restarts is served later; otherwise all wait for it
    can_skip_zeros = True  # blocks of zeros may be listed instead of sent
    ordered = False  # blocks must be stored in order

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def horizon(self, floor: int) -> int:
        """The first block that a receiver cannot take yet, when `floor` is the first that it lacks."""
        return self.layout.blocks

    def is_next(self, index: int, floor: int) -> bool:
        """Whether a decoded block can be stored now."""
        return True

    def offset(self, index: int, stored_bytes: int) -> int:
        return self.layout.span(index)[0]

    def allows_length(self, index: int, length: int, full_length: int) -> bool:
        """Whether a block may have this length, in bytes or in packets, when the layout gives the other."""
        return length == full_length

    def is_whole(self, stored_bytes: int) -> bool:
        return stored_bytes == self.layout.size


class OrderedMode(TransferMode):
    """A file into a pipe: blocks wait in memory for their turn, so only a window of them is taken."""

    ordered = True

    def horizon(self, floor: int) -> int:
        return min(self.layout.blocks, max(floor, self.layout.manifest_blocks) + self.layout.window)

    def is_next(self, index: int, floor: int) -> bool:
        return index == floor

    def offset(self, index: int, stored_bytes: int) -> int:
        return stored_bytes


class StreamMode(OrderedMode):
    """From a pipe: each block is read once, may be short, and is the last only if the sender says so."""

    can_catch_up = can_skip_zeros = False

    def allows_length(self, index: int, length: int, full_length: int) -> bool:
        return length == full_length or (length < full_length and index >= self.layout.manifest_blocks)

    def is_whole(self, stored_bytes: int) -> bool:
        return True


def mode_of(layout: Layout, *, ordered_sink: bool = False) -> TransferMode:
    if layout.size is None:
        return StreamMode(layout)
    return OrderedMode(layout) if ordered_sink else TransferMode(layout)
