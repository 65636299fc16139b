"""The kernel for an install without a C compiler: the same arithmetic in numpy."""

from collections.abc import Sequence
from hashlib import shake_128

import numpy as np
from numpy.typing import NDArray

from ncbroadcast.batch import Batch
from ncbroadcast.field.kernel import MAX_UNKNOWNS, POLYNOMIAL, Readable, Writable, mask_bytes

Elements = NDArray[np.uint8]

_FREE, _PIVOT, _SOLVED = range(3)


def _multiplication_table() -> Elements:
    table = np.zeros((256, 256), np.uint16)
    elements = shifted = np.arange(256, dtype=np.uint16)
    for bit in range(8):
        table ^= np.outer(elements >> bit & 1, shifted)
        shifted = shifted << 1 ^ (shifted >> 7) * POLYNOMIAL
    return table.astype(np.uint8)


_PRODUCT = _multiplication_table()
_INVERSE = np.argmax(_PRODUCT == 1, axis=1)


def _elements(buffer: Readable) -> Elements:
    return np.frombuffer(buffer, np.uint8)


def _combine(factors: Elements, rows: Elements) -> Elements:
    """The sum of factors[j] * rows[j]."""
    # Horner's rule on the bits of the factors, since numpy XORs much faster than it looks up.
    total = np.zeros(rows.shape[1], np.uint8)
    for bit in reversed(range(int(factors.max(initial=0)).bit_length())):
        total = _PRODUCT[2].take(total) ^ np.bitwise_xor.reduce(
            rows[(factors >> bit & 1).view(np.bool_)], axis=0
        )
    return total


def _members(mask: int) -> NDArray[np.intp]:
    return np.flatnonzero(np.unpackbits(_elements(mask_bytes(mask)), bitorder="little"))


def _eliminate(rows: Elements, state: Elements, factors: Elements) -> tuple[int, list[int]] | None:
    """Gives the pivot of one equation and the columns that it solves, unless it is dependent."""
    width = state.size
    rows = rows[:, : width + np.count_nonzero(state) + 1]
    reduced = _combine(factors * (state != _FREE), rows)
    reduced[:width] ^= factors
    if not reduced[:width].any():
        return None
    reduced[-1] = 1
    pivot = int(np.flatnonzero(reduced)[0])
    reduced = _PRODUCT[_INVERSE[reduced[pivot]]].take(reduced)

    above = np.flatnonzero(rows[:pivot, pivot])
    rows[above] ^= _PRODUCT[rows[above, pivot]].take(reduced, axis=1)
    rows[pivot] = reduced
    changed = np.append(above, pivot)
    solved = changed[np.count_nonzero(rows[changed, :width], axis=1) == 1]
    state[pivot] = _PIVOT
    state[solved] = _SOLVED
    return pivot, solved.tolist()


class NumpyKernel:
    """A `Kernel` that needs no extension."""

    name = "numpy"

    def accumulate(
        self,
        dest: Writable,
        dest_rows: Sequence[int],
        coefficients: Readable,
        source: Readable,
        row_bytes: int,
    ) -> None:
        targets, factors, sources = _elements(dest), _elements(coefficients), _elements(source)
        if row_bytes <= 0 or targets.size % row_bytes or sources.size % row_bytes:
            raise ValueError("dest and source must be whole rows of at least one byte")
        targets, sources = targets.reshape(-1, row_bytes), sources.reshape(-1, row_bytes)
        if factors.size != len(dest_rows) * len(sources):
            raise ValueError("there must be one coefficient for each dest row and source row")
        if not all(0 <= row < len(targets) for row in dest_rows):
            raise ValueError("dest_rows names a row outside dest")
        for row, row_factors in zip(dest_rows, factors.reshape(len(dest_rows), len(sources)), strict=True):
            targets[row] ^= _combine(row_factors, sources)

    def blank(self, size: int) -> bytearray:
        return bytearray(size)

    def place(self, dest: Writable, row_bytes: int, rows: int, batch: Batch) -> None:
        numbers, view = _members(rows).tolist(), memoryview(dest)
        fit = max(batch.sizes, default=1) <= row_bytes and rows.bit_length() * row_bytes <= len(view)
        if not fit or row_bytes < 1 or len(numbers) != len(batch):
            raise ValueError("each item needs a row of dest that holds it")
        for row, item in zip(numbers, batch, strict=True):
            view[row * row_bytes : (row + 1) * row_bytes] = item.ljust(row_bytes, b"\0")

    def coefficients(self, members: int, seeds: bytes, packets: int) -> bytearray:
        if len(seeds) % 2 or packets < max(1, members.bit_length()):
            raise ValueError("seeds are two bytes each, and members lie within a row")
        columns, rows = _members(members), np.zeros((len(seeds) // 2 or 1, packets), np.uint8)
        rows[:, columns] = 1
        for row, at in zip(rows, range(0, len(seeds), 2), strict=False):
            row[columns] = _elements(shake_128(seeds[at : at + 2]).digest(columns.size)).clip(1)
        return bytearray(rows)

    def eliminate(
        self,
        matrix: Writable,
        states: Writable,
        columns: int,
        equations: Writable,
        packets: int,
        unknown: int,
    ) -> tuple[bytes, int, int]:
        system, state, rows = _elements(matrix), _elements(states), _elements(equations)
        packet_of = _members(columns)
        width = packet_of.size
        if max(columns, unknown) >> MAX_UNKNOWNS:
            raise ValueError("a set has too many rows")
        if not width or state.size != width or system.size != 2 * width * width:
            raise ValueError("W unknowns, at least one, need W states and a matrix of W x 2W")
        if packets < columns.bit_length() or rows.size % packets:
            raise ValueError("equations must be whole rows, which hold all the unknowns")
        is_unknown = np.isin(packet_of, _members(unknown))
        kept, pivots, solved = [], 0, 0
        for row in rows.reshape(-1, packets):
            factors = row[packet_of] * is_unknown
            row[packet_of] ^= factors
            outcome = _eliminate(system.reshape(width, -1), state, factors)
            kept.append(outcome is not None)
            if outcome:
                pivots |= 1 << int(packet_of[outcome[0]])
                solved |= sum(1 << packet for packet in packet_of[outcome[1]].tolist())
        return bytes(kept), pivots, solved
