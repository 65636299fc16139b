"""Sizes, round trips, and what the parser refuses."""

import random
from io import BytesIO

import msgpack
import pytest

from ncbroadcast import limits
from ncbroadcast.coding import indices, mask_of
from ncbroadcast.wire import frames as framing
from ncbroadcast.wire import header, index_set, messages
from ncbroadcast.wire.block.ids import BlockId, BlockSet
from ncbroadcast.wire.bodies import Kind
from ncbroadcast.wire.datagrams import Reader, overhead
from ncbroadcast.wire.messages import (
    HELLO,
    ChangesLabel,
    ChangesPart,
    Close,
    Digests,
    Join,
    Offer,
    Poll,
    Report,
    Roster,
)
from tests.wire import reference
from tests.wire.support import data_of, packets_of
from tests.wire.vectors import KEY, PARTY, PAYLOAD, TRANSFER, VECTORS, write

BLOCK, COUNT, EVERYONE = messages.BLOCK_NUMBERS, (1 << 63) - 1, (1 << index_set.UNIVERSE) - 1
LABEL, STATUS, REASON = "l" * limits.MAX_LABEL_BYTES, "s" * 20, "r" * limits.MAX_REASON_BYTES
WANTED = BlockSet((BLOCK - 2 * run - 1, BLOCK - 2 * run) for run in range(messages.MAX_WANTED_RUNS))
BUSY_REPORT = Report(COUNT, 60.0, COUNT, WANTED, BLOCK, *[COUNT] * 5, check=BLOCK, cookie=PARTY)
LARGEST_OFFER = Offer(
    *(limits.MAX_PACKET_SIZE, limits.MAX_BLOCK_PACKETS, limits.MAX_MANIFEST_BYTES, PARTY, LABEL, LABEL),
    *(limits.MAX_TIMEOUT_SECONDS, COUNT, 60.0, (BLOCK, bytes(32)), PARTY, 1024),
)
LARGEST = [
    LARGEST_OFFER,
    Roster(((PARTY, 4095),) * messages.MAX_WELCOMES, ((PARTY, STATUS),) * messages.MAX_DISMISSALS),
    Poll(EVERYONE, (BlockId.unpack(BLOCK),) * messages.MAX_POLLED_BLOCKS, 60.0, 1.0),
    Digests(BLOCK, bytes(32 * messages.MAX_DIGESTS)),
    Close(STATUS, REASON),
    Join(LABEL, PARTY, PARTY),
    BUSY_REPORT._replace(
        status=STATUS,
        reason=REASON,
        changes=ChangesLabel(bytes(16), BLOCK),
        short_changes=bytes(messages.SHORT_CHANGES_BYTES),
    ),
    ChangesPart(BLOCK, bytes(messages.CHANGES_PART_BYTES)),
    BUSY_REPORT._replace(needs=((BlockId.unpack(BLOCK), EVERYONE),)),
    BUSY_REPORT._replace(needs=((BlockId.unpack(BLOCK), 1 << 4095),) * messages.MAX_POLLED_BLOCKS),
]
REPORT = {0: 1, 1: 0, 2: 1, 3: []}
OFFER = {0: 64, 1: 1, 2: 1, 3: PARTY, 4: "", 5: "", 6: 1}


def read(kind, body):
    """The message in a datagram with a true checksum, or the kind of error."""
    party = PARTY if kind & header.FROM_RECEIVER else header.SENDER
    frame = header.build(kind, TRANSFER, 1, party) + (
        body if isinstance(body, bytes) else msgpack.packb(body)
    )
    packets, errors = Reader(None).read([framing.with_checksum(frame)])
    return packets[0].message if packets else errors[0].kind


def random_sets(size):
    rng = random.Random(size)
    counts = {
        min(size, count) for count in (1, 2, 63, 64, size // 17 + 1, size // 9 + 1, size - 1 or 1, size)
    }
    return [1 << size - 1, *(mask_of(rng.sample(range(size), count)) for count in counts for _ in range(3))]


@pytest.mark.parametrize("message", LARGEST, ids=lambda message: type(message).__name__)
def test_the_largest_control_messages_fit_and_survive(message):
    [datagram] = write(message, KEY)
    assert len(datagram) <= limits.MAX_CONTROL_BYTES
    assert Reader(KEY).read([datagram])[0][0].message == message


def test_no_answer_to_a_hello_is_larger_than_the_hello():
    assert len(write(LARGEST_OFFER)[0]) <= len(write(HELLO)[0])


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "sealed"])
@pytest.mark.parametrize("packets", [1, 2, 8, 9, 504, 505, 1024, limits.MAX_BLOCK_PACKETS])
def test_data_survives_and_its_overhead_is_bounded(packets, key):
    mixes = [(members, seed, PAYLOAD) for members in random_sets(packets) for seed in (None, 0xFFFF)]
    parts = [(packets - 1, PAYLOAD), *mixes]
    datagrams = write(data_of(BLOCK, packets, len(PAYLOAD), parts), key)
    spare = len(PAYLOAD) + overhead(packets, sealed=key is not None) - max(map(len, datagrams))
    assert 0 <= spare <= 2
    assert [part for packet in Reader(key).read(datagrams)[0] for part in packets_of(packet.message)] == parts


@pytest.mark.parametrize("size", [1, 8, 9, 128, 129, 1000, index_set.UNIVERSE])
def test_index_sets_survive(size):
    for members in 0, *random_sets(size):
        encoded = index_set.encode(members)
        assert index_set.decode(b"ab" + encoded + b"c", 2) == (members, 2 + len(encoded))
        assert reference.index_set(BytesIO(encoded)) == set(indices(members))
        assert len(encoded) <= min(
            index_set.longest_encoding(size), index_set.longest_list(members.bit_count())
        )


def test_the_index_sets_on_the_page():
    assert [index_set.encode(mask_of(each)).hex() for each in ([0, 2], [5, 300], [])] == [
        "0305",
        "0405a602",
        "01",
    ]


def test_text_and_times_are_cut_to_fit():
    [packet], _ = Reader(None).read(write(Join("x" + "\xe9" * 99, PARTY)))
    assert packet.message.name == "x" + "\xe9" * 31
    [packet], _ = Reader(None).read(write(Close("io-error", "caf\udce9")))
    assert packet.message.reason == "caf\\udce9"
    for spread, expected in (-1.0, 0.0), (1e9, 60.0):
        assert Reader(None).read(write(Poll(1, spread=spread)))[0][0].message.spread == expected


@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector.name)
def test_no_truncation_or_flipped_bit_is_accepted(vector):
    for key, datagram in (None, vector.plain), (KEY, vector.sealed):
        damaged = [datagram[:length] for length in range(len(datagram))] + [datagram + b"\0"]
        damaged += [
            datagram[:at] + bytes([datagram[at] ^ 1 << bit]) + datagram[at + 1 :]
            for at in range(len(datagram))
            for bit in (range(8) if at < header.PARTY.stop else [at % 8])
        ]
        packets, errors = Reader(key).read([datagram, *damaged, datagram])
        assert (len(packets), len(errors)) == (2, len(damaged))


def test_strangers_and_other_versions_are_told_apart():
    plain = VECTORS[0].plain
    _, errors = Reader(None).read([b"", b"GET / HTTP/1.1\r\nHost: x\r\n", b"NC\x09" + plain[3:], plain[:-1]])
    assert [error.kind for error in errors] == ["foreign", "foreign", "version", "corrupt"]
    assert str(errors[2]) == "9"
    assert read(0x3F, b"") == read(0x7F, b"") == "unknown-kind"


def test_fields_of_later_versions_are_ignored():
    assert read(Kind.CLOSE, {0: "new-status", 99: [[[1]]], "key": msgpack.ExtType(5, b"")}) == Close(
        "new-status"
    )
    assert read(Kind.REPORT, REPORT) == Report(1, 0, 1, BlockSet())
    assert read(Kind.OFFER, OFFER) == Offer(64, 1, 1, PARTY, "", "", 1e-6)


@pytest.mark.parametrize(
    ("kind", "body"),
    [
        *(
            (Kind.CLOSE, body)
            for body in (b"", b"\xc1", b"\x81\x00\xa1\xff", b"\x81\x00\xa0\x00", ["done"], {})
        ),
        *((Kind.CLOSE, body) for body in (b"\xdd\xff\xff\xff\xff", b"\x81\x80\x00", b"\x91" * 1100 + b"\0")),
        (Kind.CLOSE, {0: "done", 99: [[[[1]]]]}),
        (Kind.CLOSE, {0: "done", 99: bytes(limits.MAX_CONTROL_BYTES)}),
        *((Kind.CLOSE, {0: status}) for status in (b"done", None, STATUS + "s", "\xe9" * 11)),
        *((Kind.REPORT, REPORT | {0: seen}) for seen in (-1, 1 << 63, True, 1.0, "1")),
        *((Kind.REPORT, REPORT | {3: edges}) for edges in ([1], [2, 1], [1, 2, 2, 3], list(range(34)), 5)),
        *((Kind.REPORT, REPORT | {10: [need]}) for need in ([1], [1, 1], [1, b""], [1, b"\x01\x00"], 1)),
        *((Kind.POLL, {0: members}) for members in (b"\x05\x01", b"\x02\x80\x20", b"\x83\x08" + bytes(513))),
        (Kind.POLL, {0: b"\0", 2: 60_000_001}),
        *(
            (Kind.OFFER, OFFER | change)
            for change in ({0: 63}, {0: 8961}, {1: 0}, {1: 4097}, {2: 0}, {3: b"id"})
        ),
        (Kind.OFFER, OFFER | {2: limits.MAX_MANIFEST_BYTES + 1}),
        (Kind.ROSTER, {0: [[PARTY, limits.MAX_RECEIVERS]]}),
        *((Kind.DIGESTS, {0: 0, 1: bytes(length)}) for length in (0, 33, 33 * 32)),
        (Kind.HELLO, {0: bytes(319)}),
        *(
            (kind, bytes.fromhex(f"00000001 {rest}"))
            for kind, rests in [
                (Kind.SOURCE, ["", "0004 00", "0004 0000", "0004 0004 aa", "0000 0000 aa", "1001 0000 aa"]),
                (
                    Kind.XOR,
                    ["0004", "0004 00", "0004 01 aaaa", "0004 0310 aa", "0004 0204 aa", "0004 0300 aa"],
                ),
                (Kind.MIX, ["0004 00 00", "0004 00 0001", "0004 ff", "0000 00 0001 aa"]),
            ]
            for rest in rests
        ),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_malformed_body_is_refused(kind, body):
    assert read(kind, body) == "malformed"
