import random

import pytest

from ncbroadcast import limits
from ncbroadcast.wire.block import blocks, digest
from ncbroadcast.wire.block.blocks import Layout
from tests.wire import reference


def finished(data, index):
    block = bytearray(data.ljust(128, b"\0"))
    blocks.finish(block, index, len(data))
    return block


@pytest.mark.parametrize("manifest_size", [1, 92, 93])
@pytest.mark.parametrize("size", [0, 1, 28, 29, 91, 92, 93, 184, 1000])
def test_the_layout_cuts_as_documented(manifest_size, size):
    layout = Layout(64, 2, manifest_size, size)
    expected = reference.blocks(bytes(manifest_size), bytes(size), 64, 2)
    lengths = [layout.span(index)[1] for index in range(layout.blocks)]
    assert lengths == [int.from_bytes(block[-36:-32]) for block in expected]
    assert [64 * layout.packets_for(length) for length in lengths] == list(map(len, expected))
    offsets = [layout.span(index)[0] for index in range(layout.manifest_blocks, layout.blocks)]
    assert offsets == list(range(0, size, 92))


@pytest.mark.parametrize(
    ("packet_size", "packets", "window"), [(64, 1, 256), (1312, 1024, 37), (64, 4096, 5), (4096, 4096, 3)]
)
def test_the_window(packet_size, packets, window):
    assert Layout(packet_size, packets, 1, None).window == window


def test_layouts_at_and_past_the_limits():
    assert Layout(4096, 4096, 1, 0).objection() is None
    assert "lower --block-packets" in Layout(4097, 4096, 1, 0).objection()
    most = 28 * (limits.MAX_BLOCKS - 1)
    assert Layout(64, 1, 1, most).objection() is Layout(64, 1, 1, None).objection() is None
    assert "raise --block-packets" in Layout(64, 1, 1, most + 1).objection()


def test_a_block_is_right_only_whole_and_in_its_place():
    data = random.Random(0).randbytes(92)
    assert blocks.verified_data(finished(data, 5), 5) == data
    assert blocks.verified_data(finished(data, 5), 6) is None
    assert blocks.verified_data(finished(b"", 5), 5) is None
    for at in range(128):
        block = finished(data, 5)
        block[at] ^= 1
        assert blocks.verified_data(block, 5) is None


@pytest.mark.parametrize("length", [0, 1, 1023, 1024, 1025, 2047, 70_001])
def test_the_digest_is_the_same_with_and_without_c(monkeypatch, length):
    data = random.Random(length).randbytes(length)
    assert digest.digest_of(7, data) == reference.digest(7, data)
    monkeypatch.setattr(digest, "_WIDTH", 0)
    assert digest.digest_of(7, data) == reference.digest(7, data)
