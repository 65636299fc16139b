"""What every kernel does. A wrong length or index raises ValueError before anything is written."""

from collections.abc import Sequence
from typing import Protocol

from ncbroadcast.batch import Batch

Readable = bytes | bytearray | memoryview
Writable = bytearray | memoryview

POLYNOMIAL = 0x11D  # x^8 + x^4 + x^3 + x^2 + 1, the default of galois and of ISA-L
MAX_UNKNOWNS = 4096  # The matrix for this many is 32 MiB. elimination.h has the same limit.


class Kernel(Protocol):
    """Arithmetic in GF(2^8) on matrices that lie row after row in plain buffers.

    A set of rows or packets is an integer. A decoder's have at most MAX_UNKNOWNS bits.
    """

    name: str

    def accumulate(
        self,
        dest: Writable,
        dest_rows: Sequence[int],
        coefficients: Readable,
        source: Readable,
        row_bytes: int,
    ) -> None:
        """Add a matrix product: dest[dest_rows[i]] += sum over j of coefficients[i][j] * source[j].

        Only non-zero coefficients cost a pass over a row. `dest` may be `source` itself, if the rows
        that are written have only zero coefficients.
        """

    def blank(self, size: int) -> bytearray:
        """A buffer that may hold anything, which spares a pass over rows that will all be written."""

    def place(self, dest: Writable, row_bytes: int, rows: int, batch: Batch) -> None:
        """Copy a batch's items to a set of rows, lowest first, and pad each with zeros."""

    def coefficients(self, members: int, seeds: bytes, packets: int) -> bytearray:
        """A row of `packets` for each seed of two bytes. It is zero but for the members, which never are.

        They take, lowest first, the output of SHAKE-128 on the seed, with each zero replaced by 1.
        With no seeds there is one row, in which all are 1: an XOR.
        """

    def eliminate(
        self,
        matrix: Writable,
        states: Writable,
        columns: int,
        equations: Writable,
        packets: int,
        unknown: int,
    ) -> tuple[bytes, int, int]:
        """Add equations, each a row of `packets`, to a system in reduced row echelon form.

        The system's W unknowns are the set `columns`. An equation's coefficients for those of them that are
        in `unknown` are moved into the system, which leaves the row with its known part.

        `matrix` (W rows of 2W bytes) and `states` (W bytes) start as zeros, and only this function
        writes to them. The row whose lowest column is p is row p. Its left half holds its coefficients,
        and its right half the combination of accepted equations, in order of arrival, that gives it.

        Returns a flag for each equation that was independent, the new pivots, and the packets newly solved.
        """


def mask_bytes(mask: int) -> bytes:
    """A bit mask as little-endian bytes."""
    if mask < 0:
        raise ValueError("a mask cannot be negative")
    return mask.to_bytes((mask.bit_length() + 7) // 8, "little")
