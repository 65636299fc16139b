"""Many packets in one buffer: the unit in which data moves between sockets and blocks."""

import mmap
import struct
from array import array
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import accumulate, compress
from operator import add
from typing import overload

Buffer = bytes | bytearray | memoryview | mmap.mmap

_SPAN = struct.Struct("II")  # as in batch.h
_SPAN_BYTES = _SPAN.size


class Batch(Sequence[bytes]):
    """Byte strings that share a buffer. `spans` holds the start and the size of each, as native uint32.

    Slicing and selecting copy no data, so a batch is valid only while its buffer is unchanged. One that was
    read from a socket lasts until the next read. Indexing and iterating do copy, and are for slow paths.
    """

    __slots__ = "_nbytes", "buffer", "spans"

    def __init__(self, buffer: Buffer, spans: bytes, nbytes: int | None = None) -> None:
        self.buffer, self.spans, self._nbytes = buffer, spans, nbytes

    @classmethod
    def of(cls, items: Iterable[bytes]) -> "Batch":
        if type(items) is cls:
            return items
        items = list(items)
        sizes = array("I", map(len, items))
        return cls(b"".join(items), _interleave(array("I", accumulate(sizes, initial=0))[:-1], sizes))

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        """One batch of all their items. It copies what lies between the first and last item of each."""
        if len(batches) == 1:
            return batches[0]
        buffer, starts, sizes = bytearray(), array("I"), array("I")
        for batch in filter(None, batches):
            own = memoryview(batch.spans).cast("I")[::2]
            first, stop = min(own), max(map(add, own, batch.sizes))
            starts.extend(map((len(buffer) - first).__add__, own))
            sizes.extend(batch.sizes)
            buffer += memoryview(batch.buffer)[first:stop]
        return cls(buffer, _interleave(starts, sizes))

    @classmethod
    def single(cls, item: bytes | bytearray | memoryview) -> "Batch":
        return cls(item, _SPAN.pack(0, len(item)), len(item))

    @classmethod
    def rows(cls, buffer: Buffer, size: int) -> "Batch":
        """The whole rows of a buffer."""
        count = len(buffer) // size
        return cls(buffer, _row_spans(size, count), count * size)

    @classmethod
    def strided(cls, buffer: Buffer, starts: range, size: int) -> "Batch":
        return cls(buffer, _interleave(array("I", starts), array("I", [size]) * len(starts)))

    @classmethod
    def empties(cls, count: int) -> "Batch":
        return cls(b"", bytes(count * _SPAN_BYTES), 0)

    @property
    def sizes(self) -> memoryview:
        return memoryview(self.spans).cast("I")[1::2]

    @property
    def nbytes(self) -> int:
        if self._nbytes is None:
            self._nbytes = sum(self.sizes)
        return self._nbytes

    def select(self, flags: Iterable[int]) -> "Batch":
        """The items whose flag is true."""
        return Batch(self.buffer, array("Q", compress(memoryview(self.spans).cast("Q"), flags)).tobytes())

    def __len__(self) -> int:
        return len(self.spans) // _SPAN_BYTES

    @overload
    def __getitem__(self, index: int) -> bytes: ...
    @overload
    def __getitem__(self, index: slice) -> "Batch": ...
    def __getitem__(self, index: int | slice) -> "bytes | Batch":
        if isinstance(index, slice):
            first, stop, step = index.indices(len(self))
            assert step == 1
            spans = self.spans[first * _SPAN_BYTES : stop * _SPAN_BYTES]
            return self if len(spans) == len(self.spans) else Batch(self.buffer, spans)
        start, size = _SPAN.unpack_from(self.spans, range(len(self))[index] * _SPAN_BYTES)
        return bytes(self.buffer[start : start + size])

    def __iter__(self) -> Iterator[bytes]:
        buffer = self.buffer
        return iter([bytes(buffer[start : start + size]) for start, size in _SPAN.iter_unpack(self.spans)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Batch | list) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"Batch.of({list(self)})"

    __hash__ = None  # type: ignore[assignment]


@lru_cache(maxsize=64)
def _row_spans(size: int, count: int) -> bytes:
    return Batch.strided(b"", range(0, count * size, size), size).spans


def _interleave(starts: "array[int]", sizes: "array[int]") -> bytes:
    spans = sizes * 2
    spans[::2], spans[1::2] = starts, sizes
    return spans.tobytes()
