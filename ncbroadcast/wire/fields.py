"""The types of control-message fields: how each is checked coming in and written going out."""

from collections.abc import Callable, Iterable
from itertools import chain, pairwise
from typing import Any, NamedTuple

from ncbroadcast.wire import index_set
from ncbroadcast.wire.errors import ParseError


class Field(NamedTuple):
    read: Callable[[Any], Any]
    write: Callable[[Any], Any] = lambda value: value


def integer(low: int, high: int) -> Field:
    def read(value: Any) -> int:
        if type(value) is not int or not low <= value <= high:
            raise ParseError(f"expected an integer from {low} to {high}")
        return value

    return Field(read)


def seconds(high: float) -> Field:
    """A time: seconds in memory, whole microseconds on the wire."""
    microseconds = integer(0, int(high * 1e6)).read
    return Field(lambda value: microseconds(value) / 1e6, lambda value: round(min(max(value, 0), high) * 1e6))


def binary(shortest: int, longest: int | None = None, step: int = 1) -> Field:
    lengths = range(shortest, (longest or shortest) + 1, step)

    def read(value: Any) -> bytes:
        if type(value) is not bytes or len(value) not in lengths:
            raise ParseError("a byte string has the wrong length")
        return value

    return Field(read)


def text(longest: int) -> Field:
    """UTF-8 of at most `longest` bytes. A longer text is cut when written."""

    def read(value: Any) -> str:
        if type(value) is not str or len(value.encode()) > longest:
            raise ParseError(f"expected text of at most {longest} bytes")
        return value

    return Field(
        read, lambda value: value.encode(errors="backslashreplace")[:longest].decode(errors="ignore")
    )


def array(item: Field, longest: int) -> Field:
    def read(value: Any) -> tuple[Any, ...]:
        if type(value) is not tuple or len(value) > longest:
            raise ParseError(f"expected an array of at most {longest} items")
        return tuple(map(item.read, value))

    return Field(read, lambda value: [item.write(each) for each in value])


def record(*parts: Field) -> Field:
    def read(value: Any) -> tuple[Any, ...]:
        if type(value) is not tuple or len(value) != len(parts):
            raise ParseError(f"expected an array of {len(parts)} items")
        return tuple(part.read(each) for part, each in zip(parts, value, strict=True))

    return Field(read, lambda value: [part.write(each) for part, each in zip(parts, value, strict=True)])


def runs(bound: Field, most: int, make: Callable[[Iterable[tuple[int, int]]], object]) -> Field:
    """Runs of integers, as their edges in ascending order. `make` builds the set that holds them."""
    read_edges = array(bound, 2 * most).read

    def read(value: Any) -> object:
        edges = read_edges(value)
        if len(edges) % 2 or any(left >= right for left, right in pairwise(edges)):
            raise ParseError("the edges of runs must ascend in pairs")
        return make(zip(edges[::2], edges[1::2], strict=True))

    return Field(read, lambda value: list(chain.from_iterable(value)))


def _read_set(value: Any) -> int:
    if type(value) is not bytes:
        raise ParseError("expected a set")
    members, end = index_set.decode(value)
    if end != len(value):
        raise ParseError("a set is followed by stray bytes")
    return members


INDEX_SET = Field(_read_set, index_set.encode)
