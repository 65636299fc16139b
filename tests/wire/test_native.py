"""The C of the data path against Python, zlib and hashlib, and with bad arguments."""

import hashlib
import random
import socket
import struct
import sys

import pytest

from ncbroadcast.batch import Batch
from ncbroadcast.coding import mask_of
from ncbroadcast.net.endpoint import _sockaddr
from ncbroadcast.wire import frames as framing
from ncbroadcast.wire import header, pieces
from ncbroadcast.wire.block import digest
from ncbroadcast.wire.datagrams import Reader, Writer
from ncbroadcast.wire.messages import Close
from tests.wire import reference
from tests.wire.support import data_of, extension, in_python, one_by_one
from tests.wire.vectors import KEY, TRANSFER


def head(sequence=0):
    return header.build(0, TRANSFER, sequence, header.SENDER)


def spans(*numbers):
    return struct.pack(f"{len(numbers)}I", *numbers)


BAD_BATCHES = [
    *((Batch(b"abcd", spans(*span)), ValueError) for span in ((0, 5), (5, 0), (2**32 - 1, 2), (0, 1, 0))),
    (Batch(b"abcd", bytearray(8)), TypeError),
    (Batch("abcd", b""), TypeError),
    (Batch(memoryview(b"abcd")[::2], b""), BufferError),
    ([b"abcd"], AttributeError),
]


def traffic(rng, key):
    """Data of two transfers, with loss, repeats, disorder, gaps in the sequence and control between."""
    writers, datagrams = [Writer(name, header.SENDER, key) for name in (TRANSFER, b"another!")], []
    for _ in range(30):
        writer, packets, size = rng.choice(writers), rng.choice([9, 9, 9, 300, 4096]), rng.choice([1, 70, 70])
        writer.sequence += rng.choice([0, 0, 0, 4085, 5000])
        members = rng.choice([rng.getrandbits(packets) | 1, 1 << packets - 1 | 2, (1 << packets) - 1])
        parts = [
            (rng.randrange(5), rng.randbytes(4 * size)),
            (members, rng.choice([None, 9]), rng.randbytes(size)),
        ]
        datagrams += writer.write(data_of(rng.randrange(2), packets, size, rng.choices(parts, k=3)))
        datagrams += rng.choice([[], [], datagrams[-2:], writer.write(Close("done"))])
    return [datagram for datagram in datagrams if rng.random() > 0.1]


def assert_parsed_as_in_python(datagrams, key):
    packets, errors = Reader(key).read(datagrams)
    with in_python():
        expected, expected_errors = Reader(key).read(datagrams)
    assert one_by_one(packets) == expected
    assert sorted(map(str, errors)) == sorted(map(str, expected_errors))
    return packets


class TestFrames:
    @pytest.fixture(autouse=True)
    def native(self):
        return extension("wire.native._frames")

    @pytest.mark.parametrize("key", [None, KEY], ids=["plain", "sealed"])
    def test_writing_agrees_with_python_and_its_libraries_at_every_length(self, key):
        data = memoryview(random.Random(0).randbytes(30_000))
        sizes = *range(1, 300), 1408, 8960
        messages = [data_of(7, 4096, size, [(255, data[size % 16 :][: 3 * size])]) for size in sizes]
        written = Writer(TRANSFER, header.SENDER, key).write(*messages)
        with in_python():
            assert Writer(TRANSFER, header.SENDER, key).write(*messages) == written

    @pytest.mark.parametrize("packets", [1, 8, 9, 130, 1024, 4096])
    def test_members_are_read_as_python_names_them(self, packets):
        rng = random.Random(packets)
        counts = {*range(1, 40), *range(packets // 8 - 9, packets // 8 + 9), packets - 1, packets}
        sets = [mask_of(rng.sample(range(packets), count)) for count in counts if 0 < count <= packets]
        parts = [(members, seed, b"payload") for members in sets for seed in (None, 0, 0xFFFF)]
        datagrams = Writer(TRANSFER, header.SENDER, None).write(data_of(7, packets, 7, parts))
        assert len(assert_parsed_as_in_python(datagrams, None)) == 1

    @pytest.mark.parametrize("key", [None, KEY], ids=["plain", "sealed"])
    @pytest.mark.parametrize("seed", range(8))
    def test_merging_changes_nothing_but_the_grouping(self, seed, key):
        datagrams = traffic(random.Random(seed), key)
        assert len(assert_parsed_as_in_python(datagrams, key)) < len(datagrams) / 2

    @pytest.mark.parametrize("seed", range(8))
    def test_garbage_with_a_true_checksum_is_judged_as_in_python(self, seed):
        rng, datagrams = random.Random(seed), []
        for datagram in traffic(rng, None) * 3:
            frame = bytearray(datagram[: -framing.CHECKSUM_BYTES])
            frame[rng.choice([3, *range(22, min(len(frame), 30))])] = rng.choice(
                [0, 1, 2, 3, 5, 16, 128, 255]
            )
            datagrams.append(framing.with_checksum(bytes(frame[: rng.choice([None, rng.randrange(40)])])))
        assert_parsed_as_in_python(datagrams, None)

    def test_pieces_are_cut_and_parsed_as_in_python(self):
        rng = random.Random(0)
        datagrams = Batch.of(rng.randbytes(size) for size in (*range(30), 65_535, 0))

        def cut_and_parsed(size):
            packets = [*pieces.cut(datagrams, 0xFFFF_FFFE, size)[:300], b"", b"\0\2stamp", b"\xc0\1stamped"]
            return packets, pieces.parse(Batch.of(packets))

        for size in 7, 16, 1400:
            in_c = cut_and_parsed(size)
            with in_python():
                assert cut_and_parsed(size) == in_c

    @pytest.mark.parametrize(
        ("arguments", "error"),
        [
            *(((bad, [], None), ValueError) for bad in (head()[:-1], head() + b"\0", b"")),
            ((head(), [], bytes(31)), ValueError),
            ((head(), [(1, b"", b"\0", Batch.single(b"a"))], None), ValueError),
            ((head(), [(1, b"", bytes(4), Batch.single(b"a"))], None), ValueError),
            ((head(), [(1, bytes(65_536), b"", Batch.single(b"a"))], None), ValueError),
            ((head((1 << 48) - 1), [(1, b"", b"", Batch.rows(b"ab", 1))], None), OverflowError),
            ((head(), [(256, b"", b"", Batch.single(b"a"))], None), OverflowError),
            *(((head(), [run], None), TypeError) for run in ((), [1, b"", b"", Batch.single(b"a")])),
        ],
    )
    def test_write_refuses_bad_arguments(self, native, arguments, error):
        with pytest.raises(error):
            native.write(*arguments)

    @pytest.mark.parametrize(("batch", "error"), BAD_BATCHES, ids=lambda each: type(each).__name__)
    def test_nothing_reads_outside_a_batch(self, native, batch, error):
        good = 1, b"", b"", Batch.single(b"a")
        for call in (
            lambda: native.write(head(), [good, (1, b"", b"", batch)], None),
            lambda: native.open_run(batch, KEY),
            lambda: native.merge(batch, True),
            lambda: native.cut_pieces(batch, 0, 100),
            lambda: native.parse_pieces(batch),
        ):
            with pytest.raises(error):
                call()

    @pytest.mark.parametrize("checksum", [True, False])
    def test_merge_passes_over_what_is_not_a_data_packet(self, native, checksum):
        [frame] = Writer(TRANSFER, header.SENDER, None).write(data_of(0, 1, 7, [(0, b"payload")]))
        others = [frame[:length] for length in range(27)]
        assert native.merge(Batch.of(others), checksum) == others


class TestLanes:
    @pytest.fixture
    def lanes(self):
        return extension("wire.block._lanes")

    @pytest.mark.parametrize("width", [2, 8, 16])
    def test_it_agrees_with_hashlib(self, lanes, width, monkeypatch):
        if not lanes.has_width(width):
            pytest.skip(f"this CPU cannot hash {width} slices at a time")
        monkeypatch.setattr(digest, "_WIDTH", width)
        for size in 0, 64, 128, 192, 8192, 83_904:
            data = random.Random(size).randbytes(16 * size + 3)
            slices = (data[3 + i * size :][:size] for i in range(16))
            expected = b"".join(hashlib.sha256(each).digest() for each in slices)
            assert lanes.hash_slices(memoryview(data)[3:], width) == expected
            assert digest.digest_of(size, data) == reference.digest(size, data)

    def test_it_refuses_bad_arguments(self, lanes):
        lengths = [(length, digest._WIDTH) for length in (1, 64, 1023, 1025, 1040)]
        for length, width in *lengths, *((1024, width) for width in (-8, 0, 1, 4, 32)):
            with pytest.raises(ValueError, match="a multiple of 1024 bytes"):
                lanes.hash_slices(bytes(length), width)


@pytest.mark.skipif(sys.platform != "linux", reason="recvmmsg and sendmmsg are Linux's")
class TestSockets:
    @pytest.fixture
    def mmsg(self):
        return extension("platform._mmsg")

    @pytest.fixture
    def arena(self, mmsg):
        return bytearray(mmsg.ARENA_BYTES)

    def test_datagrams_of_any_length_stay_within_the_arena(self, mmsg, arena):
        sent = [*(bytes([length]) * length for length in range(64)), bytes(65_507), b"next batch"]
        received = []
        with socket.socket(type=socket.SOCK_DGRAM) as ours:
            ours.bind(("127.0.0.1", 0))
            assert mmsg.receive(ours.fileno(), arena, 1) == ([], 0, 0, False)
            for datagram in sent:
                ours.sendto(datagram, ours.getsockname())
            for _ in range(5):
                [(_, table, size, *_)], count, _, more = mmsg.receive(ours.fileno(), arena, 1)
                datagrams = Batch(arena, table)
                received += datagrams
                assert (count, size, more) == (len(datagrams), datagrams.nbytes, len(received) < len(sent))
        assert received == sent

    def test_receive_groups_by_source_across_system_calls(self, mmsg, arena):
        with socket.socket(type=socket.SOCK_DGRAM) as ours, socket.socket(type=socket.SOCK_DGRAM) as other:
            ours.bind(("127.0.0.1", 0))
            sent = [[bytes([number]) for number in range(count)] for count in (70, 3, 60)]
            for source, datagrams in zip((ours, other, ours), sent, strict=True):
                for datagram in datagrams:
                    source.sendto(datagram, ours.getsockname())
            groups, count, _, _ = mmsg.receive(ours.fileno(), arena, 1000)
        assert [Batch(arena, table) for _, table, *_ in groups] == sent and count == 133

    @pytest.mark.parametrize("scattered", [True, False])
    @pytest.mark.parametrize("segmenting", [True, False])
    def test_send_keeps_the_order_and_the_length_of_every_datagram(self, mmsg, segmenting, scattered):
        lengths = [*[5] * 70, 4, 4, 5, 6, 0, 0, 3, *[9000] * 8, *range(1, 70), 65_507]
        sent = [bytes([number]) * length for number, length in enumerate(lengths)]
        with_gaps = Batch.of(item for datagram in sent for item in (datagram, b"gap"))
        unsent = with_gaps.select([1, 0] * len(sent)) if scattered else Batch.of(sent)
        received = []
        with socket.socket(type=socket.SOCK_DGRAM) as ours:
            ours.bind(("127.0.0.1", 0))
            ours.settimeout(10)
            sockaddr = _sockaddr(socket.AF_INET, *ours.getsockname())
            while unsent:
                count, size = mmsg.send(ours.fileno(), unsent[:80], sockaddr, segmenting)
                assert count and size == unsent[:count].nbytes
                received += [ours.recv(65_535) for _ in range(count)]
                unsent = unsent[count:]
        assert received == sent

    def test_send_takes_only_as_many_scattered_datagrams_as_it_has_room_for(self, mmsg):
        scattered = Batch.strided(bytes(10_000), range(0, 10_000, 2), 1)
        with socket.socket(type=socket.SOCK_DGRAM) as ours:
            ours.bind(("127.0.0.1", 0))
            sockaddr = _sockaddr(socket.AF_INET, *ours.getsockname())
            assert mmsg.send(ours.fileno(), scattered, sockaddr, True) == (1024, 1024)

    def test_send_refuses_bad_arguments(self, mmsg):
        for datagrams, sockaddr, error in (
            *((batch, bytes(16), error) for batch, error in BAD_BATCHES),
            (Batch.single(b"a"), bytes(129), ValueError),
            (Batch.rows(bytes(9999), 1), bytes(16), OSError),
        ):
            with pytest.raises(error):
                mmsg.send(-1, datagrams, sockaddr, True)

    def test_receive_refuses_bad_arguments(self, mmsg):
        size = mmsg.ARENA_BYTES
        for arena, error in (
            (bytearray(), ValueError),
            (bytearray(size - 1), ValueError),
            (bytes(size), TypeError),
            (bytearray(size), OSError),
        ):
            with pytest.raises(error):
                mmsg.receive(-1, arena, 1)
