"""Packed blocks, sketches and the rolling hash."""

import random
import tracemalloc

import pytest

from ncbroadcast.wire.block import _rolling, blocks, rolling_numpy
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.compression import Compressor, decompress
from ncbroadcast.wire.block.digest import digest_of, digest_of_zeros
from ncbroadcast.wire.block.sketch import MOST_SOUGHT, Sketch, hash_packets, search
from tests.wire import reference
from tests.wire.vectors import CONTENT, GOLDEN


@pytest.mark.parametrize("length", [1, 1023, 1024, 70_001])
def test_the_digest_of_zeros_needs_no_zeros(length):
    assert digest_of_zeros(7, length) == digest_of(7, bytes(length))


def test_a_stored_packed_block_opens():
    block = bytearray.fromhex(GOLDEN["packed block"])
    assert blocks.verified_data(block, 1, len(CONTENT)) == CONTENT
    assert blocks.verified_data(block, 1, len(CONTENT) - 1) is None
    assert blocks.verified_data(block, 2, len(CONTENT)) is None


def test_a_frame_that_expands_too_far_is_refused_without_expanding():
    bomb = memoryview(Compressor().compress(bytes(200_000_000)))
    tracemalloc.start()
    refused, peak = decompress(bomb, 100_000) == b"", tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refused and peak < 1_000_000


def test_only_one_whole_frame_is_taken():
    frame = Compressor().compress(CONTENT)
    assert [decompress(memoryview(each), 9000) for each in (frame, frame[:-1], frame + frame)] == [
        CONTENT,
        b"",
        b"",
    ]


def test_the_stored_sketch_is_what_the_page_says():
    data = random.Random(0).randbytes(1000)
    encoded = Sketch.of(memoryview(data), digest_of(1, data), 999, Layout(64, 17, 9, 1000)).encode()
    assert encoded.hex() == GOLDEN["sketch"] == reference.sketch(1, data, 999, 64, 17).hex()
    assert Sketch.decode(encoded, 15).encode() == encoded and Sketch.decode(encoded, 15).anchors
    assert Sketch.decode(encoded, 14) is Sketch.decode(encoded[:30], 15) is None


@pytest.mark.parametrize("seed", range(10))
def test_c_and_numpy_roll_alike(seed):
    chance = random.Random(seed)
    size, data = chance.choice([64, 100, 1408]), chance.randbytes(chance.randrange(6000)) + bytes(3000)
    hashes = _rolling.hash_packets(data[chance.randrange(99) :], size) + chance.randbytes(16)
    for call, *arguments in ("hash_packets",), ("search", hashes), ("anchors", 7, 20):
        for each in data, data[: size - 1], data[:size]:
            assert getattr(_rolling, call)(each, size, *arguments) == getattr(rolling_numpy, call)(
                each, size, *arguments
            )


def test_packets_are_found_at_any_offset():
    data = random.Random(1).randbytes(640)
    sketch = Sketch.of(memoryview(data), bytes(32), 0, Layout(64, 11, 9, 640))
    assert search(b"abc" + data[:100] + b"!" + data[100:], 64, sketch.hashes) == {
        0: 3,
        **dict(enumerate(range(132, 644, 64), 2)),
    }


def test_many_blocks_are_sought_at_once():
    data = random.Random(2).randbytes(64 * MOST_SOUGHT)
    assert search(data[-1000:], 64, hash_packets(data, 64)) == {
        MOST_SOUGHT - back: 1000 - 64 * back for back in range(1, 16)
    }
