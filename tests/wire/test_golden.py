"""The library, the stored bytes and the protocol page all agree."""

import os
import random
import zlib
from functools import reduce
from itertools import chain

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ncbroadcast.batch import Batch
from ncbroadcast.coding import Encoder, indices
from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.wire import index_set, pieces
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.bodies import Kind
from ncbroadcast.wire.datagrams import Packet, Reader, Writer
from ncbroadcast.wire.messages import Ask, Data, Fetch, Needs, Poll, Report, Zeros
from tests.field.support import coefficients
from tests.wire import reference
from tests.wire.support import packets_of
from tests.wire.vectors import CONTENT, ENTRIES, GOLDEN, KEY, MESSAGES, SEQUENCE, VECTORS, speaker_of, write

each_vector = pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector.name)
plain_and_sealed = pytest.mark.parametrize("key", [None, KEY], ids=["plain", "sealed"])
TRANSFER = GOLDEN["transfer"]
MANIFEST = bytes.fromhex(TRANSFER["manifest"])


def as_set(members):
    return reference.ALL if members == index_set.ALL else set(indices(members))


def as_documented(message):
    """A message's name and fields, as the reference gives them."""
    if isinstance(message, Data):
        [part] = packets_of(message)
        fields = {"block": message.block, "packets": message.packets, "payload": part[-1]}
        if len(part) == 2:
            return "Source", fields | {"index": part[0]}
        return "Xor" if part[1] is None else "Mix", fields | {"members": as_set(part[0]), "seed": part[1]}
    fields = message._asdict()
    if isinstance(message, Needs):
        fields["wants"] = as_set(message.wants)
    if isinstance(message, Poll | Ask):
        fields["receivers"] = as_set(message.receivers)
    if isinstance(message, Poll):
        fields["blocks"] = tuple(block.pack() for block in message.blocks)
    if isinstance(message, Fetch):
        fields["parts"] = tuple(chain(*message.parts))
    if isinstance(message, Zeros):
        fields["blocks"] = tuple(chain(*message.blocks))
    if isinstance(message, Report):
        fields["wanted"] = tuple(chain(*message.wanted))
        fields["needs"] = tuple((block.pack(), as_set(wants)) for block, wants in message.needs)
    return type(message).__name__, fields


@each_vector
@plain_and_sealed
def test_the_library_writes_and_reads_the_stored_bytes(vector, key):
    datagram = vector.sealed if key else vector.plain
    assert write(vector.message, key) == [datagram]
    [packet], errors = Reader(key).read([datagram])
    assert (packet, errors) == (Packet(*speaker_of(vector.message), SEQUENCE, vector.message), [])
    assert type(packet.message) is type(vector.message)


@each_vector
@plain_and_sealed
def test_the_page_explains_the_stored_bytes(vector, key):
    name, fields = as_documented(vector.message)
    parsed = reference.parse(vector.sealed if key else vector.plain, key)
    assert parsed == (name, *speaker_of(vector.message), SEQUENCE, fields)


def test_every_kind_and_status_is_covered():
    assert {vector.name for vector in VECTORS} == set(MESSAGES)
    assert {vector.plain[3] for vector in VECTORS} == set(Kind) == set(reference.KINDS)
    assert [status for status in Status if f"`{status}`" not in reference.PAGE] == []


def test_coefficients_and_the_field():
    assert (
        coefficients((1 << 32) - 1, GOLDEN["coefficients"]["seed"]).hex() == GOLDEN["coefficients"]["first"]
    )
    rng = random.Random(0)
    packets = [rng.randbytes(8) for _ in range(600)]  # enough that some coefficient comes out as 0
    members, seeds = rng.getrandbits(600), [None, 0, 1, 2, 3, 0xBEEF]
    mixes = Encoder(b"".join(packets), 8).encode(members, seeds)
    assert mixes == [reference.mix(packets, as_set(members), seed) for seed in seeds]


def test_the_manifest():
    assert Manifest.decode(MANIFEST).entries == ENTRIES == reference.manifest(MANIFEST)
    encoded = Manifest(ENTRIES).encode()  # another zlib may compress it otherwise
    assert (encoded[:5], zlib.decompress(encoded[5:])) == (MANIFEST[:5], zlib.decompress(MANIFEST[5:]))


def test_the_manifest_with_sections():
    stored = bytes.fromhex(GOLDEN["manifest with sections"])
    listed = Manifest.decode(stored)
    device = (0, b"null", 0o020666, 0, 0, b"")
    assert listed.entries == reference.manifest(stored) == [*ENTRIES, device]
    assert reference.manifest_sections(stored) == {
        0x81: [0b110],
        0x82: [[b"*.tmp", b"/logs/"]],
        0x83: [(0, b"socket")],
        0x84: [(0, 0), (1000, 100), (0, 0), (0, 6)],
        0x85: [(3, 1, 3)],
        0x86: [(1, b"user.note", b"text")],
    }
    assert (listed.options, listed.exclusions.patterns) == ((False, True, True), ("*.tmp", "/logs/"))
    assert (listed.skipped, listed.owner(1)) == ({(0, b"socket")}, (1000, 100))
    assert (listed.devices, listed.xattrs) == ({3: os.makedev(1, 3)}, {1: {b"user.note": b"text"}})
    encoded = listed.encode()
    assert (encoded[:5], zlib.decompress(encoded[5:])) == (stored[:5], zlib.decompress(stored[5:]))


def test_the_pieces_of_a_live_stream():
    cut = pieces.cut(Batch.single(b"abcdefg"), 0x01020304, 9)
    assert [each.hex() for each in cut] == ["400301020304616263", "c00301020304646566", "80010102030467"]
    data, shapes = pieces.parse(Batch.of([cut[2] + bytes(2), cut[0][:-1]]))
    assert (data[0], pieces.stamp_in(cut[2]), list(shapes)) == (
        b"g",
        0x01020304,
        [pieces.HAS_EARLIER, pieces.MALFORMED],
    )


def test_a_signature_is_as_the_page_says():
    [datagram] = Writer(b"transfer", b"", None, KEY).write(MESSAGES["zeros"])
    assert datagram.hex() == GOLDEN["signed"] and datagram[-71:-68] == b"\x7f\xc4\x40"
    signed = b"ncbroadcast v1 signed message\0transfer\x09" + datagram[18:-68]
    Ed25519PrivateKey.from_private_bytes(KEY).public_key().verify(datagram[-68:-4], signed)


def test_the_annex():
    listed = Manifest([*ENTRIES, ENTRIES[1]._replace(name=b"again")])
    annex, stored = Annex({3: 1}, {1: 500}), bytes.fromhex(GOLDEN["annex"])
    assert Annex.decode(stored, listed) == Annex.decode(annex.encode(), listed) == annex
    assert zlib.decompress(stored[9:]).hex() == "0000000300000001" + "0000000100000000000001f4"
    for links in {1: 3}, {3: 2}, {9: 1}, {3: 3}:
        with pytest.raises(TransferError, match="malformed"):
            Annex.decode(Annex(links, {}).encode(), listed)


def test_blocks_trailers_and_the_fingerprint():
    layout = Layout(TRANSFER["packet_size"], TRANSFER["block_packets"], len(MANIFEST), len(CONTENT))
    made = []
    for index in range(layout.blocks):
        offset, length = layout.span(index)
        data = (MANIFEST if index < layout.manifest_blocks else CONTENT)[offset : offset + length]
        made.append(bytearray(data.ljust(layout.packets_for(length) * layout.packet_size, b"\0")))
        blocks.finish(made[-1], index, length)
    assert made == reference.blocks(MANIFEST, CONTENT, *layout[:2])
    assert [block[-blocks.TRAILER_BYTES :].hex() for block in made] == TRANSFER["trailers"]
    fingerprint = reduce(blocks.fold, map(blocks.stated_digest, made))
    assert fingerprint.hex() == reference.fingerprint(made).hex() == TRANSFER["fingerprint"]
