"""Sets of integers that come in long runs, such as the blocks that a receiver holds."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import islice


class Ranges:
    """A set of integers, stored as the sorted edges of its half-open runs."""

    __slots__ = ("_edges",)

    def __init__(self, runs: Iterable[tuple[int, int]] = ()) -> None:
        self._edges: list[int] = []
        for start, stop in runs:
            self.add(start, stop)

    def add(self, start: int, stop: int) -> None:
        self._set(start, stop, inside=True)

    def remove(self, start: int, stop: int) -> None:
        self._set(start, stop, inside=False)

    def first_from(self, start: int) -> int | None:
        """The least member that is `start` or more."""
        position = bisect_right(self._edges, start)
        if position % 2:
            return start
        return self._edges[position] if position < len(self._edges) else None

    def first_gap_from(self, start: int) -> int:
        """The least integer that is `start` or more, and no member."""
        position = bisect_right(self._edges, start)
        return self._edges[position] if position % 2 else start

    def within(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """The runs between two bounds, cut to them. The set may be changed meanwhile."""
        while (first := self.first_from(start)) is not None and first < stop:
            start = min(stop, self.first_gap_from(first))
            yield first, start

    def members(self) -> Iterator[int]:
        return (member for run in self for member in range(*run))

    def covers(self, start: int, stop: int) -> bool:
        position = bisect_right(self._edges, start)
        return start >= stop or (position % 2 == 1 and stop <= self._edges[position])

    def first_runs(self, count: int, stop: int) -> "Ranges":
        """At most `count` runs, cut off at `stop`. The cost does not depend on how many there are."""
        return Ranges((start, min(end, stop)) for start, end in islice(self, count))

    def __contains__(self, value: int) -> bool:
        return bisect_right(self._edges, value) % 2 == 1

    def __iter__(self) -> Iterator[tuple[int, int]]:
        edges = iter(self._edges)
        return zip(edges, edges, strict=True)

    def __bool__(self) -> bool:
        return bool(self._edges)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ranges) and self._edges == other._edges

    def __repr__(self) -> str:
        return f"Ranges({list(self)})"

    def _set(self, start: int, stop: int, *, inside: bool) -> None:
        if start >= stop:
            return
        left = bisect_left(self._edges, start)
        right = bisect_right(self._edges, stop)
        # An odd position lies within a run. An edge is needed only where membership changes.
        ends = (start, left), (stop, right)
        self._edges[left:right] = [edge for edge, at in ends if (at % 2 == 1) != inside]
