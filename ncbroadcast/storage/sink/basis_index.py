"""Guesses, from names, sizes and times alone, which old files a new one comes from."""

from bisect import bisect_left
from collections.abc import Iterator
from heapq import merge
from operator import attrgetter

from ncbroadcast.storage.sink.basis_tree import OldFile, ReversedPath

_LEAST_MATCHED_BY_SIZE = 4096  # smaller files have the same size too often by chance
_MOST_MATCHES = 3

_path = attrgetter("path")
_size_and_path = attrgetter("size", "path")


class OldFileIndex:
    """Keeps old files in three orders. In each, a file's best match is a neighbour of where it would go."""

    def __init__(self, files: list[OldFile]) -> None:
        self._by_path = sorted(files, key=_path)
        self._by_size = sorted(self._by_path, key=attrgetter("size"))
        self._by_size_and_time = sorted(self._by_path, key=attrgetter("size", "mtime_ns"))

    def __bool__(self) -> bool:
        return bool(self._by_path)

    def matches(self, size: int, mtime_ns: int, path: ReversedPath) -> list[OldFile]:
        """A few files of other paths, the likeliest first. A move keeps the time, and most of the path."""
        near = {
            *_around(self._by_size_and_time, bisect_left(self._by_size_and_time, (size, mtime_ns, path))),
            *_around(self._by_size, bisect_left(self._by_size, (size, path), key=_size_and_path)),
            *_around(self._by_path, bisect_left(self._by_path, path, key=_path)),
        }
        ranked = []
        for old in near:
            names = _names_in_common(old.path, path)
            same_size = old.size == size
            same_time = same_size and old.mtime_ns == mtime_ns
            if old.path != path and (names or same_time or (same_size and size >= _LEAST_MATCHED_BY_SIZE)):
                ranked.append((same_time and names > 0, names, same_time, same_size, old))
        return [each[-1] for each in sorted(ranked, reverse=True)[:_MOST_MATCHES]]

    def nearest_in_size(self, size: int) -> Iterator[OldFile]:
        files = self._by_size
        at = bisect_left(files, size, key=attrgetter("size"))
        larger = map(files.__getitem__, range(at, len(files)))
        smaller = map(files.__getitem__, reversed(range(at)))
        return merge(larger, smaller, key=lambda old: max(old.size / size, size / old.size))


def _around(files: list[OldFile], at: int) -> list[OldFile]:
    """The neighbours on both sides, even if the file's own older copy is at that place."""
    return files[max(0, at - 1) : at + 2]


def _names_in_common(one: ReversedPath, other: ReversedPath) -> int:
    count = 0
    while one and other and one[0] == other[0]:
        count += 1
        one, other = one[1], other[1]
    return count
