"""The equations that a decoder cannot use at once, and their solution."""

from itertools import compress

from ncbroadcast.batch import Batch
from ncbroadcast.bit_sets import flags_of, run_mask
from ncbroadcast.field import Kernel


class EquationSystem:
    """Independent equations in the packets that a block lacked when the first of them came.

    `add` eliminates on coefficients alone, and records which combination of the equations gives each
    packet. `write_solved` then does the payloads in two matrix products.
    """

    def __init__(self, kernel: Kernel, packets: int, packet_size: int, missing: int) -> None:
        self._kernel = kernel
        self._packets = packets
        self._packet_size = packet_size
        self._columns = missing
        self._width = width = missing.bit_count()
        self._matrix = bytearray(2 * width * width)
        self._states = bytearray(width)
        self._payloads = memoryview(kernel.blank(width * packet_size))
        self._rank = 0
        self._unwritten = 0  # solved packets
        # (members, first row, known parts) of equations whose payloads still include known packets.
        self._unreduced: list[tuple[int, int, bytearray]] = []

    def add(self, members: int, unknown: int, seeds: bytes, payloads: Batch) -> tuple[int, int]:
        """Keep the mixes that are independent. Returns two masks: their pivots, and the packets they solve.

        Members outside `unknown` are known, and must be in the block by the next `write_solved`.
        """
        kernel, packets = self._kernel, self._packets
        rows = kernel.coefficients(members, seeds, packets)
        kept, pivots, solved = kernel.eliminate(
            self._matrix, self._states, self._columns, rows, packets, unknown
        )
        if not pivots:
            return 0, 0
        if not all(kept):
            payloads = payloads.select(kept)
            rows = self._gather(Batch.rows(rows, packets).select(kept), packets)
        kernel.place(self._payloads, self._packet_size, run_mask(self._rank, len(payloads)), payloads)
        if members != unknown:
            self._unreduced.append((members, self._rank, rows))
        self._rank += len(payloads)
        self._unwritten |= solved
        return pivots, solved

    def write_solved(self, block: bytearray) -> None:
        """Compute the packets solved since the last call."""
        if not self._unwritten:
            return
        self._subtract_known(block)
        width, rank, size = self._width, self._rank, self._packet_size
        is_unwritten = flags_of(self._unwritten, self._packets)
        right_halves = Batch.strided(self._matrix, range(width, 2 * width * width, 2 * width), rank)
        chosen = right_halves.select(compress(is_unwritten, flags_of(self._columns, self._packets)))
        packets = list(compress(range(self._packets), is_unwritten))
        self._kernel.place(block, size, self._unwritten, Batch.empties(len(packets)))
        self._kernel.accumulate(
            block, packets, self._gather(chosen, rank), self._payloads[: rank * size], size
        )
        self._unwritten = 0

    def _gather(self, rows: Batch, size: int) -> bytearray:
        matrix = self._kernel.blank(len(rows) * size)
        self._kernel.place(matrix, size, run_mask(0, len(rows)), rows)
        return matrix

    def _subtract_known(self, block: bytearray) -> None:
        # Neighbouring rows share their loads, so bring each sub-generation's equations together.
        self._unreduced.sort()
        rows: list[int] = []
        matrix = bytearray()
        while self._unreduced:
            _, first, known_parts = self._unreduced.pop()
            rows += range(first, first + len(known_parts) // self._packets)
            matrix += known_parts
        self._kernel.accumulate(self._payloads, rows, matrix, block, self._packet_size)
