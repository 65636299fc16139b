import doctest
import random
import tracemalloc

import numpy as np
import pytest

from ncbroadcast.coding import codec
from ncbroadcast.coding.bits import indices, mask_of
from ncbroadcast.coding.codec import MAX_PACKETS, Decoder, Encoder
from ncbroadcast.field import active_kernel, usable_kernels
from tests.field.support import coefficients, matrix, multiply, row_reduce


@pytest.fixture(params=sorted({usable_kernels()[0], "numpy"}))
def each_kernel(request, monkeypatch):
    monkeypatch.setenv("NCB_KERNEL", request.param)
    active_kernel.cache_clear()
    yield
    active_kernel.cache_clear()


class Block:
    """Random packets, with an encoder for them and a decoder that starts empty."""

    def __init__(self, packets, size, seed=0):
        self.packets, self.size = packets, size
        self.data = random.Random(seed).randbytes(packets * size)
        self.encoder, self.decoder = Encoder(self.data, size), Decoder(packets, size)

    def source(self, first, count=1):
        return self.data[first * self.size : (first + count) * self.size]

    def send_sources(self, first, count=1):
        return self.decoder.add_sources(first, memoryview(self.source(first, count)))

    def send_mix(self, members, seed=None):
        return self.decoder.add_mix(members, seed, *self.encoder.encode(members, [seed]))

    def equation(self, members, seed=None):
        row = np.zeros(self.packets, np.uint8)
        row[list(indices(members))] = list(coefficients(members, seed))
        return row


def test_the_module_example_runs():
    result = doctest.testmod(codec)
    assert result.attempted
    assert not result.failed


def test_golden_coefficients():
    # From `printf '\x01\x02' | openssl dgst -shake128 -xoflen 8`, and likewise.
    assert coefficients(0xFF, 0x0102).hex() == "6250e36959011d1f"
    assert coefficients(0b1001 << 900, 0x0102).hex() == "6250"
    assert coefficients(0xFF, 101).hex() == "21098001010f21d5"  # SHAKE gives 21098001000f21d5
    assert coefficients(0b10110, None) == b"\1\1\1"


@pytest.mark.usefixtures("each_kernel")
class TestCoding:
    def test_mixes_agree_with_galois(self):
        block, seeds = Block(150, 77), [None, 0, 1, 2, 3, 65535]
        for members in (1, 1 << 149, (1 << 150) - 1, random.Random(1).getrandbits(150)):
            equations = np.array([block.equation(members, seed) for seed in seeds])
            expected = multiply(equations, matrix(block.data, 150))
            assert block.encoder.encode(members, seeds) == [row.tobytes() for row in expected]
        assert block.encoder.encode(1, []) == []

    @pytest.mark.parametrize("seed", range(30))
    def test_any_traffic_releases_each_packet_as_soon_as_it_is_determined(self, seed):
        rng = random.Random(seed)
        packets = rng.choice([1, 2, 5, 12, 18, 24])
        block = Block(packets, rng.choice([1, 33, 131]), seed)
        decoder, reduced, decoded, mixes = block.decoder, {}, 0, []
        source_share, xor_share, peek_share = rng.random() / 2, rng.random(), rng.choice([0, 0.3])
        widest = min(packets, rng.choice([2, 4, packets]))

        for _ in range(100 * packets):
            if rng.random() < source_share:
                first = rng.randrange(packets)
                count = rng.randint(1, min(3, packets - first))
                released = block.send_sources(first, count)
                equations = [block.equation(1 << k) for k in range(first, first + count)]
            else:
                members = mask_of(rng.sample(range(packets), rng.randint(1, widest)))
                mixes.append((members, None if rng.random() < xor_share else rng.randrange(65536)))
                mix = rng.choice(mixes) if rng.random() < 0.2 else mixes[-1]
                released, equations = block.send_mix(*mix), [block.equation(*mix)]

            reduced = row_reduce([*reduced.values(), *equations])
            determined = mask_of(pivot for pivot, row in reduced.items() if np.count_nonzero(row) == 1)
            assert released == determined & ~decoded
            assert decoder.decoded == (decoded := determined)
            assert decoder.wants == mask_of(set(range(packets)) - reduced.keys())
            assert decoder.complete == (len(reduced) == packets)
            if rng.random() < peek_share:
                assert all(decoder.packet(k) == block.source(k) for k in indices(decoded))
            if decoder.complete:
                break
        assert decoder.block() == block.data

    @pytest.mark.parametrize(("packets", "generation"), [(1024, 1024), (1024, 16), (MAX_PACKETS, 64)])
    def test_large_blocks_with_interleaved_sub_generations(self, packets, generation):
        rng, block = random.Random(5), Block(packets, 100)
        for k in rng.sample(range(packets), packets - 200):
            block.send_sources(k)
        order = rng.sample(range(packets), packets)
        groups = [mask_of(order[start : start + generation]) for start in range(0, packets, generation)]
        for seed in range(generation):
            for members in groups:
                if members & block.decoder.wants:
                    block.send_mix(members, seed)
        assert block.decoder.block() == block.data

    def test_the_wanted_packets_complete_the_block(self):
        rng, block = random.Random(6), Block(50, 70)
        for seed in range(30):
            block.send_mix(rng.getrandbits(50), seed)
        assert block.decoder.wants.bit_count() == 20
        for k in indices(block.decoder.wants):
            block.send_sources(k)
        assert block.decoder.block() == block.data


def test_repeats_do_not_overwrite():
    block = Block(6, 10)
    block.send_sources(1)
    block.send_mix(0b00110)
    block.send_mix(0b11000, 1)
    block.send_mix(0b11000, 2)
    junk = b"\xff" * 10
    assert block.decoder.add_mix(0b00110, None, junk) == 0
    assert block.decoder.add_sources(0, block.source(0) + 4 * junk + block.source(5)) == 0b100001
    assert block.decoder.block() == block.data
    assert block.decoder.add_sources(0, junk) == block.decoder.add_mix(0b11, 7, junk) == 0
    assert block.decoder.block() == block.data


def test_the_caller_may_reuse_its_receive_buffer():
    block, buffer = Block(3, 10), bytearray(10)
    for members, seed in [(0b001, None), (0b111, 1), (0b111, 2)]:
        (buffer[:],) = block.encoder.encode(members, [seed])
        block.decoder.add_mix(members, seed, memoryview(buffer))
    buffer[:] = bytes(10)
    assert block.decoder.block() == block.data


def test_blocks_are_not_copied():
    data = bytearray(b"aabb")
    encoder, decoder = Encoder(data, 2), Decoder(2, 2)
    data[:2] = b"cc"
    assert encoder.encode(0b01, [None]) == [b"cc"]
    decoder.add_sources(0, b"abc\0")
    del decoder.block()[3:]
    assert decoder.block() == b"abc"


def test_memory_is_bounded_in_the_worst_case():
    packets, size = 512, 400
    block, everything = Block(packets, size), (1 << packets) - 1
    seeds = range(packets + 5)
    mixes = list(zip(seeds, block.encoder.encode(everything, seeds), strict=True))
    tracemalloc.start()
    try:
        decoder = Decoder(packets, size)
        decoder.add_sources(0, block.source(0))
        for seed, payload in 3 * mixes[:300] + mixes:
            decoder.add_mix(everything, seed, payload)
        assert decoder.block() == block.data
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2 * packets * size + 3 * packets**2 + 600 * packets  # The last is Python's objects.


@pytest.mark.parametrize(
    "mistake",
    [
        lambda _: Encoder(b"ab", 2).encode(-1, [None]),
        lambda _: Encoder(b"ab", 2).encode(1, [-1]),
        lambda _: Encoder(b"ab", 2).encode(1, [65536]),
        lambda _: Encoder(b"", 2),
        lambda _: Encoder(b"abc", 2),
        lambda _: Encoder(b"ab", 0),
        lambda _: Encoder(memoryview(b"abcd")[::2], 2),
        lambda block: block.encoder.encode(0, [1]),
        lambda block: block.encoder.encode(0b10000, [1]),
        lambda block: block.encoder.encode(0b11, [1, 65536]),
        lambda _: Decoder(0, 2),
        lambda _: Decoder(MAX_PACKETS + 1, 2),
        lambda _: Decoder(4, 0),
        lambda block: block.decoder.add_sources(-1, b"ab"),
        lambda block: block.decoder.add_sources(3, b"abcd"),
        lambda block: block.decoder.add_sources(1, b"abc"),
        lambda block: block.decoder.add_sources(1, memoryview(b"abcd").cast("H")),
        lambda block: block.decoder.add_mix(0, None, b"ab"),
        lambda block: block.decoder.add_mix(-1, None, b"ab"),
        lambda block: block.decoder.add_mix(0b10001, None, b"ab"),
        lambda block: block.decoder.add_mix(0b1, 65536, b"ab"),
        lambda block: block.decoder.add_mix(0b110, 1, b"a"),
        lambda block: block.decoder.add_mix(0b110, 1, memoryview(b"abcd").cast("H")),
        lambda block: block.decoder.packet(1),
        lambda block: block.decoder.packet(4),
        lambda block: block.decoder.packet(-1),
        lambda block: block.decoder.block(),
    ],
)
def test_bad_arguments_raise_and_change_nothing(mistake):
    block = Block(4, 2)
    block.send_sources(0)
    with pytest.raises(ValueError):
        mistake(block)
    assert (block.decoder.decoded, block.decoder.wants) == (0b0001, 0b1110)
    for seed in range(3):
        block.send_mix(0b1111, seed)
    assert block.decoder.block() == block.data


def test_an_encoder_takes_more_packets_than_a_decoder():
    block = random.Random(0).randbytes(MAX_PACKETS + 9)
    assert Encoder(block, 1).encode(1 | 1 << MAX_PACKETS + 8, [None]) == [bytes([block[0] ^ block[-1]])]
