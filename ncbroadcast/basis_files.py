"""What is left of an older or damaged copy. Storage offers it, and the protocol searches it."""

from collections.abc import Callable, Hashable
from typing import NamedTuple


class BasisFile(NamedTuple):
    """An old file that may hold one part of a block, at the same offset or at another."""

    start: int  # of the part, in the block
    stop: int
    offset: int  # of the part, in the new file
    file: Hashable
    size: int  # of the old file
    growth: int  # from the old file to the new
    read: Callable[[int, int], bytes]  # by offset and length; short at the end, and empty if it fails
