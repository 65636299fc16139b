"""Encoding and decoding of one block of equal-sized packets, over GF(2^8).

A set of packets is an int in which bit k stands for packet k, counted from 0. A coded packet, or
mix, is described by its set of members and the seed of its coefficients.

>>> encoder, decoder = Encoder(b"networkcoding!", 7), Decoder(2, 7)
>>> first, second = encoder.encode(0b11, [None, 5])
>>> decoder.add_mix(0b11, None, first)
0
>>> bin(decoder.add_mix(0b11, 5, second))
'0b11'
>>> decoder.packet(1)
b'coding!'
"""

from collections.abc import Sequence

from ncbroadcast.batch import Batch
from ncbroadcast.bit_sets import run_mask
from ncbroadcast.coding import batches
from ncbroadcast.field import MAX_UNKNOWNS

MAX_PACKETS = MAX_UNKNOWNS  # A receiver may miss every packet of a block.
SEEDS = 1 << 16  # A seed is two bytes on the wire.


def _seed_bytes(seed: int | None) -> bytes:
    if seed is not None and not 0 <= seed < SEEDS:
        raise ValueError(f"a seed must be from 0 to {SEEDS - 1}, not {seed}")
    return b"" if seed is None else seed.to_bytes(2)


def _flat(payload: bytes | memoryview) -> bytes | memoryview:
    view = memoryview(payload)
    if view.ndim != 1 or view.itemsize != 1:
        raise ValueError("a payload is one row of single bytes")
    return payload if view.c_contiguous else bytes(view)


def _check_members(members: int, packets: int) -> None:
    if members <= 0 or members.bit_length() > packets:
        raise ValueError(f"a mix must have members, all among the block's {packets} packets")


class Encoder:
    """Makes mixes of the packets of one block.

    `block` is one or more whole packets, end to end. It is not copied, so it must not change while
    the encoder is in use. Bad arguments raise ValueError.
    """

    def __init__(self, block: bytes | bytearray | memoryview, packet_size: int) -> None:
        view = memoryview(block)
        if packet_size < 1 or not view.nbytes or view.nbytes % packet_size:
            raise ValueError(f"a block of {view.nbytes} bytes is not one or more packets of {packet_size}")
        if not view.c_contiguous:
            raise ValueError("a block must be contiguous")
        self._block = view
        self._packet_size = packet_size
        self._packets = view.nbytes // packet_size

    def encode(self, members: int, seeds: Sequence[int | None]) -> list[bytes]:
        """One mix of `members` for each seed. They share one matrix product, so ask for many at once."""
        _check_members(members, self._packets)
        return self.encode_each([(members, seed) for seed in seeds])

    def encode_each(self, mixes: Sequence[tuple[int, int | None]]) -> list[bytes]:
        """As `encode`, for pairs of members and a seed."""
        for members, _ in mixes:
            _check_members(members, self._packets)
        recipes = [(members, _seed_bytes(seed)) for members, seed in mixes]
        return list(batches.encode(self._block, self._packet_size, recipes))


class Decoder:
    """Recovers a block of up to 4,096 packets from uncoded packets and mixes, in any order.

    It keeps every useful equation, drops the rest, and reports each packet as soon as it is
    determined, whatever scheme chose the mixes. Adding works on coefficients only and copies the
    payload; the arithmetic on payloads waits for `packet` or `block`.

    Bad arguments raise ValueError and change nothing. A decoder is for one thread at a time, except
    that once it is complete, one thread may run `block` while another still adds.
    """

    def __init__(self, packets: int, packet_size: int) -> None:
        if not 1 <= packets <= MAX_PACKETS:
            raise ValueError(f"a block has 1 to {MAX_PACKETS} packets, not {packets}")
        if packet_size < 1:
            raise ValueError(f"a packet has at least one byte, not {packet_size}")
        self._packets, self._packet_size = packets, packet_size
        self._decoder = batches.BatchDecoder(packets, packet_size)

    @property
    def decoded(self) -> int:
        """The packets that are determined."""
        return self._decoder.decoded

    @property
    def wants(self) -> int:
        """The packets that are neither decoded nor the lowest unknown of a held, reduced equation.

        Their number is the number of equations still needed, and receiving exactly them would
        complete the block. While no equation is held, they are simply the missing packets.
        """
        return self._decoder.wants

    @property
    def complete(self) -> bool:
        """Whether every packet is determined."""
        return self._decoder.complete

    def add_sources(self, first: int, payload: bytes | memoryview) -> int:
        """Take consecutive uncoded packets, from packet `first` on. Returns the packets newly determined.

        Packets that are already decoded are left as they are.
        """
        size = self._packet_size
        count, ragged = divmod(len(payload), size)
        if ragged or not 0 <= first <= self._packets - count:
            raise ValueError(f"{len(payload)} bytes from packet {first} are not whole packets of this block")
        return self._decoder.take_sources(run_mask(first, count), Batch.rows(_flat(payload), size))

    def add_mix(self, members: int, seed: int | None, payload: bytes | memoryview) -> int:
        """Take a mix as `Encoder.encode` made it. Returns the packets newly determined."""
        _check_members(members, self._packets)
        if len(payload) != self._packet_size:
            raise ValueError(f"a mix has {self._packet_size} bytes, not {len(payload)}")
        return self._decoder.take_mixes(members, _seed_bytes(seed), Batch.single(_flat(payload)))

    def packet(self, k: int) -> bytes:
        """A copy of packet `k`, which must be decoded."""
        if not (0 <= k < self._packets and self.decoded >> k & 1):
            raise ValueError(f"packet {k} is not decoded")
        return self._decoder.run_of_payloads(k, 1)[0]

    def block(self) -> bytearray:
        """The whole block, which must be complete. This is the decoder's own buffer, not a copy.

        The first call does the deferred arithmetic, and releases the GIL for the large products.
        """
        return self._decoder.block()
