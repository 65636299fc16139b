"""The work done in Python does not grow with the packets in a batch."""

import random
import sys

import pytest

from ncbroadcast.batch import Batch
from ncbroadcast.coding import Mix
from ncbroadcast.coding.batches import encode
from ncbroadcast.protocol.live.receiver.stream import LiveStream
from ncbroadcast.protocol.machine import Outbox
from ncbroadcast.protocol.receiver.decoders import Decoders
from ncbroadcast.protocol.sender.repair.repairs import Repairs
from ncbroadcast.wire import header, pieces
from ncbroadcast.wire.block.ids import BlockId
from ncbroadcast.wire.crypto import sealing
from ncbroadcast.wire.datagrams import Packet, Reader, Writer
from ncbroadcast.wire.messages import Data, Sources, Welcome
from tests.support.tools import unavailable
from tests.wire.support import packets_of
from tests.wire.vectors import KEY, TRANSFER

SIZE = 70


def lines_run(action, *arguments):
    lines = []

    def trace(frame, event, _):
        lines.append(event)
        return trace

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        action(*arguments)
    finally:
        sys.settrace(earlier)
    return len(lines)


def across_a_lossy_link(rows, key):
    """Every other packet is lost, and mixes make up for that."""
    repairs, everything = Repairs(bytearray(rows.buffer), SIZE, Outbox()), (1 << len(rows)) - 1
    repairs.extend([Mix(everything, len(rows) // 2 + 2)])
    data = Data(0, len(rows), SIZE, [Sources(everything, rows), *repairs.take(1000)])
    datagrams = Writer(TRANSFER, header.SENDER, key).write(data)
    [packet], _ = Reader(key).read(datagrams.select(b"\0\1" * (len(rows) // 2) + b"\1" * len(rows)))
    return packet.message


def a_block_of_a_file(packets, key):
    block, decoders = random.Random(0).randbytes(packets * SIZE), Decoders()
    decoders.start(BlockId(0), packets, SIZE, 1)
    assert decoders.feed(BlockId(0), across_a_lossy_link(Batch.rows(block, SIZE), key)).block() == block


def a_block_of_a_stream(packets, key):
    size = SIZE - pieces.HEAD_BYTES
    cut = pieces.cut(Batch.rows(random.Random(0).randbytes(packets * size), size), 0, SIZE)
    output, welcome = [], Welcome(bytes(8), 0, 1.0, (0, 0), 0, "", "")
    packet = Packet(TRANSFER, header.SENDER, 1, welcome)
    stream = LiveStream(None, welcome, packet, output.append, 0.0, ordered=True)
    stream.handle_data(across_a_lossy_link(cut, key), 0.0, 0.0)
    assert sum(map(len, output)) == packets


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "sealed"])
@pytest.mark.parametrize("carry", [a_block_of_a_file, a_block_of_a_stream])
def test_ten_times_the_packets_take_no_more_python(carry, key):
    if not sealing.is_native():
        unavailable("the batched path needs the C extensions and OpenSSL 3")
    for packets in 20, 200:
        carry(packets, key)  # fills the caches
    assert lines_run(carry, 200, key) <= lines_run(carry, 20, key) + 20


def test_large_rounds_are_encoded_in_jobs_and_only_a_little_ahead():
    block, outbox, everything = bytearray(random.Random(0).randbytes(1024 * 1408)), Outbox(), (1 << 1024) - 1
    repairs = Repairs(block, 1408, outbox)
    repairs.extend([Mix(everything, 1000), Mix(0b100, 1, True)])
    assert not repairs.ready and len(outbox.jobs) == 2
    sent = []
    for _ in range(100):
        while outbox.jobs:
            outbox.jobs.popleft().run()()
        sent += packets_of(Data(0, 1024, 1408, repairs.take(50)))
    assert [seed for _, seed, _ in sent[:-1]] == list(range(1, 1001)) and not repairs.packets
    assert sent[777][2] == encode(block, 1408, [(everything, (778).to_bytes(2))])[0]
    assert sent[-1] == (2, block[2 * 1408 : 3 * 1408])


def test_batches_slice_select_and_join_as_lists_do():
    rng = random.Random(0)
    items = [rng.randbytes(rng.randrange(5)) for _ in range(30)]
    batch, flags = Batch.of(items), [rng.random() < 0.5 for _ in items]
    chosen = [item for item, flag in zip(items, flags, strict=True) if flag]
    assert (batch[3:9], batch[-1], batch[9:3], batch.select(flags)) == (items[3:9], items[-1], [], chosen)
    joined = Batch.join([batch[20:], batch[:0], batch.select(flags)])
    assert joined == items[20:] + chosen and joined.nbytes == len(b"".join(joined))
