"""The C of the data path against Python, zlib and hashlib, and with bad arguments."""

import hashlib
import random
import socket
import sys

import pytest

from ncbroadcast.coding import mask_of
from ncbroadcast.net.endpoint import _sockaddr
from ncbroadcast.wire import header, runs
from ncbroadcast.wire.block import digest
from ncbroadcast.wire.datagrams import Reader, Writer
from ncbroadcast.wire.messages import Close, Data
from tests.wire import reference
from tests.wire.support import extension, one_by_one
from tests.wire.vectors import KEY, TRANSFER


def head(sequence=0, packets=4096):
    return header.build(0, TRANSFER, sequence, header.SENDER) + b"\0\0\0\7" + packets.to_bytes(2)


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
        datagrams += writer.write(Data(rng.randrange(2), packets, size, rng.choices(parts, k=3)))
        datagrams += rng.choice([[], [], datagrams[-2:], writer.write(Close("done"))])
    return [datagram for datagram in datagrams if rng.random() > 0.1]


def assert_parsed_as_in_python(datagrams, key, monkeypatch):
    packets, errors = Reader(key).read(datagrams)
    with monkeypatch.context() as patch:
        patch.setattr(runs, "merge", runs.merge_in_python)
        expected, expected_errors = Reader(key).read(datagrams)
    assert one_by_one(packets) == expected
    assert list(map(str, errors)) == list(map(str, expected_errors))
    return packets


class TestRuns:
    @pytest.fixture
    def native(self):
        return extension("wire._runs")

    @pytest.mark.parametrize("checksum", [True, False])
    def test_split_agrees_with_python_and_zlib_at_every_length(self, native, checksum):
        data = memoryview(random.Random(0).randbytes(30_000))
        for size in *range(1, 300), 1408, 8960:
            arguments = head(0xFFFF_FFFE), [(255, data[size % 16 :][: 3 * size])], size, checksum
            assert native.split(*arguments) == runs.split_in_python(*arguments)

    @pytest.mark.parametrize("packets", [1, 8, 9, 130, 1024, 4096])
    def test_split_names_members_as_python_does(self, native, packets):
        rng = random.Random(packets)
        counts = {*range(1, 40), *range(packets // 8 - 9, packets // 8 + 9), packets - 1, packets}
        sets = [mask_of(rng.sample(range(packets), count)) for count in counts if 0 < count <= packets]
        parts = [(members, seed, b"payload") for members in sets for seed in (None, 0xFFFF)]
        arguments = head(packets=packets), parts, 7, True
        assert native.split(*arguments) == runs.split_in_python(*arguments)

    @pytest.mark.parametrize("key", [None, KEY], ids=["plain", "sealed"])
    @pytest.mark.parametrize("seed", range(8))
    def test_merging_changes_nothing_but_the_grouping(self, native, monkeypatch, seed, key):
        datagrams = traffic(random.Random(seed), key)
        assert len(assert_parsed_as_in_python(datagrams, key, monkeypatch)) < len(datagrams) / 2

    @pytest.mark.parametrize("seed", range(8))
    def test_garbage_with_a_true_checksum_is_judged_as_in_python(self, native, monkeypatch, seed):
        rng, datagrams = random.Random(seed), []
        for datagram in traffic(rng, None) * 3:
            frame = bytearray(datagram[: -runs.CHECKSUM_BYTES])
            frame[rng.choice([3, *range(22, min(len(frame), 30))])] = rng.choice(
                [0, 1, 2, 3, 5, 16, 128, 255]
            )
            datagrams.append(runs.with_checksum(bytes(frame[: rng.choice([None, rng.randrange(40)])])))
        assert_parsed_as_in_python(datagrams, None, monkeypatch)

    @pytest.mark.parametrize(
        ("arguments", "error"),
        [
            *(((bad, [], 2), ValueError) for bad in (head()[:-1], head() + b"\0", head(0, 0), head(0, 4097))),
            *(((head(), [(0, b"ab")], size), ValueError) for size in (0, -1, 3, sys.maxsize)),
            *(((head(), [(first, b"ab")], 1), ValueError) for first in (-1, 4095, sys.maxsize)),
            *(((head(), [(3, seed, b"ab")], 2), ValueError) for seed in (-1, 0x10000)),
            *(((head(), [(members, 0, b"ab")], 2), OverflowError) for members in (-1, 1 << 4096)),
            ((head(), [(3, 0, b"ab")], 3), ValueError),
            ((head(), [], 1 << 64), OverflowError),
            ((head(sequence=(1 << 48) - 1), [(0, b"ab")], 1), OverflowError),
            ((head(), [(0, memoryview(b"abcd")[::2])], 1), BufferError),
            *(((head(), [part], 2), TypeError) for part in ((0, "ab"), (), ("3", 0, b"ab"), [0, b"ab"])),
        ],
    )
    def test_split_refuses_bad_arguments(self, native, arguments, error):
        with pytest.raises(error):
            native.split(*arguments, True)

    @pytest.mark.parametrize("checksum", [True, False])
    def test_merge_passes_over_what_is_not_a_data_packet(self, native, checksum):
        [frame] = native.split(head(), [(0, b"payload")], 7, checksum)
        others = [None, 5, bytearray(frame), *(frame[:length] for length in range(27))]
        assert native.merge(others, checksum) == others
        assert native.merge([], checksum) == []
        with pytest.raises(TypeError):
            native.merge(b"not a list", checksum)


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
class TestBatch:
    @pytest.fixture
    def batch(self):
        return extension("platform._batch")

    def test_datagrams_of_any_length_stay_within_the_arena(self, batch):
        arena, received = bytearray(batch.ARENA_BYTES), []
        sent = [*(bytes([length]) * length for length in range(1, 64)), bytes(65_507), b"next batch"]
        with socket.socket(type=socket.SOCK_DGRAM) as ours:
            ours.bind(("127.0.0.1", 0))
            assert batch.receive(ours.fileno(), arena, 1) == ([], 0, 0)
            for datagram in sent:
                ours.sendto(datagram, ours.getsockname())
            ours.settimeout(10)
            while len(received) < len(sent) and ours.recv(1, socket.MSG_PEEK):
                [(_, datagrams, _)], count, _ = batch.receive(ours.fileno(), arena, 1)
                assert count == len(datagrams) <= 64
                received += datagrams
        assert received == sent

    def test_receive_groups_by_source_across_system_calls(self, batch):
        with socket.socket(type=socket.SOCK_DGRAM) as ours, socket.socket(type=socket.SOCK_DGRAM) as other:
            ours.bind(("127.0.0.1", 0))
            sent = [[bytes([number]) for number in range(count)] for count in (70, 3, 60)]
            for source, datagrams in zip((ours, other, ours), sent, strict=True):
                for datagram in datagrams:
                    source.sendto(datagram, ours.getsockname())
            groups, count, _ = batch.receive(ours.fileno(), bytearray(batch.ARENA_BYTES), 1000)
        assert [datagrams for _, datagrams, _ in groups] == sent and count == 133

    @pytest.mark.parametrize("segmenting", [True, False])
    def test_send_keeps_the_order_and_the_length_of_every_datagram(self, batch, segmenting):
        lengths = [*[5] * 70, 4, 4, 5, 6, 0, 0, 3, *[9000] * 8, *range(1, 70), 65_507]
        unsent = sent = [bytes([number]) * length for number, length in enumerate(lengths)]
        received = []
        with socket.socket(type=socket.SOCK_DGRAM) as ours:
            ours.bind(("127.0.0.1", 0))
            ours.settimeout(10)
            sockaddr = _sockaddr(socket.AF_INET, *ours.getsockname())
            while unsent:
                count, size = batch.send(ours.fileno(), unsent, sockaddr, segmenting)
                assert count and size == sum(map(len, unsent[:count]))
                received += [ours.recv(65_535) for _ in range(count)]
                unsent = unsent[count:]
        assert received == sent

    def test_send_refuses_bad_arguments(self, batch):
        for datagrams, sockaddr, error in (
            ([b"a", bytearray(1)], bytes(16), TypeError),
            ((b"a",), bytes(16), TypeError),
            ([b"a"], bytes(129), ValueError),
            ([b"a"] * 9999, bytes(16), OSError),
        ):
            with pytest.raises(error):
                batch.send(-1, datagrams, sockaddr, True)

    def test_receive_refuses_bad_arguments(self, batch):
        size = batch.ARENA_BYTES
        for arena, error in (
            (bytearray(), ValueError),
            (bytearray(size - 1), ValueError),
            (bytes(size), TypeError),
            (bytearray(size), OSError),
        ):
            with pytest.raises(error):
                batch.receive(-1, arena, 1)
