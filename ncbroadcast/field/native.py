"""The kernels of the C extension. Importing this fails where the extension was not built."""

from collections.abc import Sequence

from ncbroadcast.batch import Batch
from ncbroadcast.field._native import accumulate, blank, coefficients, eliminate, kernels, place
from ncbroadcast.field.kernel import Readable, Writable, mask_bytes


class NativeKernel:
    """A `Kernel` on one of the CPU's instruction sets."""

    def __init__(self, name: str) -> None:
        self.name = name

    @staticmethod
    def names() -> list[str]:
        return kernels()

    def accumulate(
        self,
        dest: Writable,
        dest_rows: Sequence[int],
        coefficients: Readable,
        source: Readable,
        row_bytes: int,
    ) -> None:
        accumulate(self.name, dest, dest_rows, coefficients, source, row_bytes)

    def blank(self, size: int) -> bytearray:
        return blank(size)

    def place(self, dest: Writable, row_bytes: int, rows: int, batch: Batch) -> None:
        place(dest, row_bytes, mask_bytes(rows), batch)

    def coefficients(self, members: int, seeds: bytes, packets: int) -> bytearray:
        return coefficients(mask_bytes(members), seeds, packets)

    def eliminate(
        self,
        matrix: Writable,
        states: Writable,
        columns: int,
        equations: Writable,
        packets: int,
        unknown: int,
    ) -> tuple[bytes, int, int]:
        return eliminate(
            self.name, matrix, states, mask_bytes(columns), equations, packets, mask_bytes(unknown)
        )
