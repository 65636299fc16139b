"""An older or partial copy of a file, as in rsync. Storage offers it, and the protocol searches it."""

from collections.abc import Callable, Hashable
from typing import NamedTuple


class BasisFile(NamedTuple):
    """An old file that may hold one part of a block, at the same offset or at another."""

    start: int  # of the part, in the block
    stop: int
    offset: int  # of the part, in the new file
    file: Hashable  # identifies the old file from one block to the next
    size: int  # of the old file
    growth: int  # the new file's size less the old one's
    read: Callable[[int, int], bytes]  # by offset and length; short at the end, and empty if it fails
