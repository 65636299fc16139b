"""Encoding and decoding a batch of packets at a time. codec.py checks arguments, and is the public face."""

from collections.abc import Sequence
from itertools import compress

from ncbroadcast.batch import Batch
from ncbroadcast.bit_sets import flags_of, run_mask
from ncbroadcast.coding.bits import indices
from ncbroadcast.coding.equations import EquationSystem
from ncbroadcast.field import active_kernel

Recipe = tuple[int, bytes]  # members, and two bytes of seed for each mix of them, or none for one XOR


def encode(block: bytes | bytearray | memoryview, packet_size: int, recipes: Sequence[Recipe]) -> Batch:
    """The payloads of all the mixes, from one matrix product."""
    kernel, packets = active_kernel(), memoryview(block).nbytes // packet_size
    matrix = b"".join([kernel.coefficients(members, seeds, packets) for members, seeds in recipes])
    payloads = bytearray(len(matrix) // packets * packet_size)
    kernel.accumulate(payloads, range(len(matrix) // packets), matrix, block, packet_size)
    return Batch.rows(payloads, packet_size)


class BatchDecoder:
    """Holds one block's packets and equations. `Decoder` documents what it shares with this."""

    def __init__(self, packets: int, packet_size: int) -> None:
        self._kernel = active_kernel()
        self._packets = packets
        self._packet_size = packet_size
        self._block = self._kernel.blank(packets * packet_size)
        self._whole_block = self._missing = self._wants = (1 << packets) - 1

        # A packet comes either directly (uncoded, or by an XOR with other direct packets) or, once a
        # held equation has it as an unknown, through the system. So direct packets never wait for it.
        self._system: EquationSystem | None = None
        self._entangled = 0
        self._xors: list[tuple[int, int]] = []  # (packet, the others still mixed into it), oldest first
        self._deferred = 0  # decoded, but not yet computed

    @property
    def decoded(self) -> int:
        return self._whole_block ^ self._missing

    @property
    def wants(self) -> int:
        return self._wants

    @property
    def complete(self) -> bool:
        return not self._missing

    def take_sources(self, packets: int, payloads: Batch) -> int:
        """A payload for each of a set of packets; a short one is padded. Returns those newly determined."""
        if not (new := packets & self._missing):
            return 0
        determined = direct = new & ~self._entangled
        self._kernel.place(self._block, self._packet_size, direct, subset(payloads, packets, direct))
        self._missing ^= direct
        self._wants ^= direct
        for packet in indices(new ^ direct):
            position = (packets & (1 << packet) - 1).bit_count()
            determined |= self.take_mixes(1 << packet, b"", payloads[position : position + 1])
        return determined

    def take_mixes(self, members: int, seeds: bytes, payloads: Batch) -> int:
        """Returns the packets newly determined."""
        if not (missing := members & self._missing):
            return 0
        entangled = members & self._entangled
        if not seeds and not entangled and missing.bit_count() == 1:
            self._kernel.place(self._block, self._packet_size, missing, payloads)
            if others := members ^ missing:
                self._xors.append((missing.bit_length() - 1, others))
            pivots = determined = missing
        else:
            if self._system is None:
                self._system = EquationSystem(self._kernel, self._packets, self._packet_size, self._missing)
            pivots, determined = self._system.add(members, missing | entangled, seeds, payloads)
            self._entangled |= missing
        self._wants ^= pivots
        self._missing ^= determined
        self._deferred |= determined
        return determined

    def payloads(self, packets: int) -> Batch:
        """Those of a set of decoded packets, in the decoder's own buffer."""
        if self._deferred & packets:
            self._compute_deferred()
        return subset(Batch.rows(self._block, self._packet_size), self._whole_block, packets)

    def run_of_payloads(self, first: int, count: int) -> Batch:
        """As `payloads`, for consecutive packets."""
        if self._deferred & run_mask(first, count):
            self._compute_deferred()
        return Batch.rows(self._block, self._packet_size)[first : first + count]

    def block(self) -> bytearray:
        if self._missing:
            raise ValueError(f"the block needs {self._wants.bit_count()} more packets")
        self._compute_deferred()
        self._system = None
        return self._block

    def _compute_deferred(self) -> None:
        kernel, block = self._kernel, self._block
        for packet, others in self._xors:  # In order: each may build on those before it.
            ones = kernel.coefficients(others, b"", self._packets)
            kernel.accumulate(block, (packet,), ones, block, self._packet_size)
        self._xors.clear()
        if self._system is not None:
            self._system.write_solved(block)
        self._deferred = 0


def subset(payloads: Batch, packets: int, chosen: int) -> Batch:
    """Of the payloads of a set of packets, those of a part of it."""
    if chosen == packets:
        return payloads
    size = packets.bit_length()
    return payloads.select(compress(flags_of(chosen, size), flags_of(packets, size)))
