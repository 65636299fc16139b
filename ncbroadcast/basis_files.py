"""An old file that may hold wanted data, as in rsync. Storage offers it, and the protocol searches it."""

from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple


class BasisFile(NamedTuple):
    """An old file that may hold one part of a block, at the same offset or at another.

    It has the new file's name, and is empty if there is none yet. Files of other names are costly to
    list, so they are asked for only once this one has fallen short.
    """

    start: int  # of the part, in the block
    stop: int
    offset: int  # of the part, in the new file
    file: Hashable  # identifies the old file from one block to the next
    size: int  # of the old file
    growth: int  # the new file's size less the old one's
    read: Callable[[int, int], bytes]  # by offset and length; short at the end, and empty if it fails
    matches: Callable[[], Iterable["BasisFile"]] = tuple  # the few whose name, size or time fits, best first
    others: Callable[[], Iterable["BasisFile"]] = tuple  # all the rest, the nearest in size first
    in_place: bool = False  # whether the transfer overwrites it as it goes

    @property
    def new_size(self) -> int:
        return self.size + self.growth

    @property
    def bytes_after(self) -> int:
        """How much of the new file follows the part."""
        return self.new_size - self.offset - (self.stop - self.start)
