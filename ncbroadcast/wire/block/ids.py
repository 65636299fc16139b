"""How blocks are named. One block can travel in several forms, and its number on the wire says which."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

from ncbroadcast.ranges import Ranges

INDEX_LIMIT = 1 << 28
_WIDTHS = 4


class Form(IntEnum):
    PLAIN = 0
    COMPRESSED = 1  # a zstd frame of the same data
    SKETCH = 2  # hashes of that data
    ANNEX = 3  # what the manifest has no room for; its index is 0


_FORMS = tuple(Form)


class BlockId(NamedTuple):
    """A block in one form. `width` selects the size of its packets; see `widths_of`."""

    position: int  # the block's index in the transfer
    form: Form = Form.PLAIN
    width: int = 0

    @classmethod
    def unpack(cls, number: int) -> "BlockId":
        variant, index = divmod(number, INDEX_LIMIT)
        return cls(index, _FORMS[variant // _WIDTHS], variant % _WIDTHS)

    def pack(self) -> int:
        return (_WIDTHS * self.form + self.width) * INDEX_LIMIT + self.position

    @property
    def is_data(self) -> bool:
        """Whether it holds the block's own bytes, compressed or not."""
        return self.form < Form.SKETCH

    @property
    def is_basic(self) -> bool:
        """Whether it has the one form that every receiver takes."""
        return self.form is Form.PLAIN and not self.width


ANNEX = BlockId(0, Form.ANNEX)


class BlockSet:
    """Blocks as a receiver asks for them: at width 0, and never compressed. The sender chooses the form."""

    __slots__ = ("_numbers",)

    def __init__(self, runs: Iterable[tuple[int, int]] = ()) -> None:
        """`runs` are of packed numbers, which for plain blocks are their indices."""
        self._numbers = Ranges(runs)

    @classmethod
    def union(cls, sets: Iterable["BlockSet"]) -> "BlockSet":
        return cls(sorted({run for each in sets for run in each}))

    def add(self, first: BlockId, count: int = 1) -> None:
        self._numbers.add(first.pack(), first.pack() + count)

    def remove(self, block: BlockId) -> None:
        self._numbers.remove(block.pack(), block.pack() + 1)

    def first_index(self, start: int = 0, form: Form = Form.PLAIN) -> int | None:
        """The least index from `start` on, among the members of that form."""
        base = BlockId(0, form).pack()
        number = self._numbers.first_from(base + start)
        return None if number is None or number - base >= INDEX_LIMIT else number - base

    def index_runs(self) -> Iterator[tuple[int, int]]:
        """The runs of the members' indices, whatever their form."""
        return ((start % INDEX_LIMIT, (stop - 1) % INDEX_LIMIT + 1) for start, stop in self)

    def __and__(self, other: "BlockSet") -> "BlockSet":
        return BlockSet(common for run in self for common in other._numbers.within(*run))

    def __contains__(self, block: BlockId) -> bool:
        return block.pack() in self._numbers

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return iter(self._numbers)

    def __bool__(self) -> bool:
        return bool(self._numbers)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BlockSet) and self._numbers == other._numbers

    def __repr__(self) -> str:
        return f"BlockSet({list(self)})"
