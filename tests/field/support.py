"""Test problems, answered from galois's multiplication table and nothing of ours."""

import random
from dataclasses import dataclass
from functools import cache

import numpy as np

from ncbroadcast.field import active_kernel


@cache
def product_table():
    from ncbroadcast.field.reference import multiplication_table

    return np.frombuffer(multiplication_table(), np.uint8).reshape(256, 256)


def matrix(buffer, rows):
    return np.frombuffer(buffer, np.uint8).reshape(rows, -1)


def multiply(left, right):
    return np.bitwise_xor.reduce(product_table()[left[:, :, None], right[None, :, :]], axis=1)


def row_reduce(rows):
    """The non-zero rows of the reduced row echelon form, by pivot. The textbook method."""
    table, rows, pivots = product_table(), np.array(rows, np.uint8), []
    for column in range(rows.shape[1]):
        rank = len(pivots)
        candidates = rank + np.flatnonzero(rows[rank:, column])
        if candidates.size:
            rows[[rank, candidates[0]]] = rows[[candidates[0], rank]]
            inverse = np.argmax(table[rows[rank, column]] == 1)
            pivot_row = table[inverse, rows[rank]]
            rows ^= table[rows[:, column, None], pivot_row]
            rows[rank] = pivot_row
            pivots.append(column)
    return dict(zip(pivots, rows, strict=False))


@dataclass(frozen=True)
class Product:
    rows: int
    columns: int
    row_bytes: int
    misalignment: int
    coefficients: bytes
    source: bytes
    dest: bytes
    expected: bytes

    def __repr__(self):
        return f"{self.rows}x{self.columns} on {self.row_bytes} bytes at +{self.misalignment}"


def _product(rng, rows, columns, row_bytes, coefficients, source=None):
    source, dest = source or rng.randbytes(columns * row_bytes), rng.randbytes(rows * row_bytes)
    expected = matrix(dest, rows) ^ multiply(matrix(coefficients, rows), matrix(source, columns))
    return Product(
        rows, columns, row_bytes, rng.randrange(64), coefficients, source, dest, expected.tobytes()
    )


@cache
def products():
    """Every pair of elements; every length to past two stripes; shapes around the group and tile sizes."""
    rng = random.Random(1)
    patterns = [
        lambda: rng.randrange(256),
        lambda: rng.randrange(2),
        lambda: rng.randrange(256) if rng.random() < 0.1 else 0,
    ]
    shapes = [(5, 3, row_bytes) for row_bytes in [*range(1, 270), 1312, 1408, 8999]]
    shapes += [(rows, columns, 203) for rows in (1, 3, 4, 8, 11) for columns in (1, 63, 64, 65, 200)]
    every_element = bytes(range(256))
    return [
        _product(rng, 256, 1, 256, every_element, every_element),
        *(_product(rng, 1, 1, 256, bytes([factor]), every_element) for factor in range(256)),
        *(
            _product(rng, rows, columns, row_bytes, bytes(pattern() for _ in range(rows * columns)))
            for rows, columns, row_bytes in shapes
            for pattern in patterns
        ),
    ]


def coefficients(members, seed):
    """Those of a mix's members, as the active kernel gives them."""
    row = active_kernel().coefficients(
        members, b"" if seed is None else seed.to_bytes(2), members.bit_length()
    )
    return bytes(row).replace(b"\0", b"")
