"""Fuzz targets for everything that reads bytes from outside. Each allows its one documented error."""

import os
import stat
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

from ncbroadcast.cli.sfm_file import read_sfm
from ncbroadcast.errors import TransferError, UsageError
from ncbroadcast.keys.shared import KEY_BYTES, read_key_file
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.format.options import MirrorOptions
from ncbroadcast.wire import frames as framing
from ncbroadcast.wire import header
from ncbroadcast.wire.block.blocks import stated_data
from ncbroadcast.wire.block.compression import decompress
from ncbroadcast.wire.block.sketch import Sketch, hash_packets, search
from ncbroadcast.wire.crypto.sealing import Cipher
from ncbroadcast.wire.datagrams import Reader, Writer
from tests.wire.support import data_of, in_python, one_by_one
from tests.wire.vectors import ENTRIES, GOLDEN, KEY, VECTORS, write

_PLAIN_KINDS = stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK
_FRAME_SEPARATOR = b"\xff\xfe\xfd"


def datagrams(data):
    """A batch of frames: as they are, and then with a true checksum or seal to get past those."""
    frames = data.split(_FRAME_SEPARATOR)[:8]
    Reader(None).read(frames)
    assert Reader(KEY).read(frames)[0] == [], "a forgery opened"
    plain = [frame for frame in frames if len(frame) >= header.SIZE and frame[header.KIND] < header.SEALED]
    packets, _ = Reader(None).read(list(map(framing.with_checksum, plain)))
    opened, _ = Reader(KEY).read(list(map(_sealed, plain)))
    with in_python():
        alone, _ = Reader(None).read(list(map(framing.with_checksum, plain)))
    assert one_by_one(packets) == one_by_one(opened) == alone, "the ways of parsing disagree"
    for packet in alone:
        writer = Writer(packet.transfer, packet.party, None)
        writer.sequence = packet.sequence - 1
        assert Reader(None).read(writer.write(packet.message)) == ([packet], [])


def _sealed(frame):
    kind = frame[header.KIND]
    party = frame[header.PARTY] if kind & header.FROM_RECEIVER else header.SENDER
    flagged = frame[: header.KIND] + bytes([kind | header.SEALED]) + frame[header.KIND + 1 :]
    return Cipher(KEY, frame[header.TRANSFER], party).seal(flagged)


def manifest(data):
    """As it is, and with its body compressed, which no mutation would survive."""
    for encoded in data, data[:5] + zlib.compress(data[5:], 1):
        try:
            listed = Manifest.decode(encoded)
        except TransferError:
            continue
        assert _contents(Manifest.decode(listed.encode())) == _contents(listed)
        assert listed.options.archive or all(entry.mode & ~0o777 in _PLAIN_KINDS for entry in listed.entries)
        paths = {listed.path(index): entry for index, entry in enumerate(listed.entries)}
        assert len(paths) == len(listed.entries), "two entries share a path"
        for path in paths:
            listed.exclusions.match(path, folder=True)
            assert os.path.normpath(b"/out/" + path) == b"/out/" + path, "a path leaves its place"
            assert b"/" not in path or stat.S_ISDIR(paths[os.path.dirname(path)].mode)
        length = min(listed.size, 1 << 20)
        pieces = listed.extents(listed.size - length, length)
        assert sum(piece.within.stop - piece.within.start for piece in pieces) == length


def _contents(listed):
    owners = list(map(listed.owner, range(len(listed.entries)))) if listed.options.archive else None
    spared = listed.exclusions.patterns, listed.skipped
    return listed.entries, listed.options, spared, owners, listed.devices, listed.xattrs


def annex(data):
    entries = [*ENTRIES, *(ENTRIES[number % 3]._replace(name=b"%d" % number) for number in range(1, 6))]
    listed = Manifest(entries, MirrorOptions(archive=len(data) % 2 == 1), owners=[(0, 0)] * len(entries))
    for encoded in data, data[:9] + zlib.compress(data[9:], 1):
        with suppress(TransferError):
            links = Annex.decode(encoded, listed).links
            for link, original in links.items():
                assert original < link and original not in links and not stat.S_ISDIR(entries[link].mode)
                assert entries[original][2:] == entries[link][2:]


def side_data(data):
    """A packed block's frame, a sketch, and what the rolling hash is given."""
    assert len(decompress(memoryview(data), 3000)) <= 3000
    for packets in range(20):
        assert (sketch := Sketch.decode(data, packets)) is None or sketch.encode() == data
    hashes = hash_packets(data, 8)[:4096]
    assert all(at is not None and at <= 8 * packet for packet, at in enumerate(search(data, 8, hashes)))


def key_file(data):
    with suppress(UsageError):
        assert len(read_key_file(_saved(data))) == KEY_BYTES


def sfm_file(data):
    with suppress(UsageError):
        sfm = read_sfm(_saved(data))
        assert sfm.wants and all(0 <= wants < 1 << sfm.packets for wants in sfm.wants)


@cache
def _scratch():
    return tempfile.TemporaryDirectory(prefix="ncb-fuzz-")


def _saved(data):
    path = Path(_scratch().name, "input")
    path.unlink(missing_ok=True)  # truncating makes some file systems flush
    path.write_bytes(data)
    return path


_FRAMES = [vector.plain[: -framing.CHECKSUM_BYTES] for vector in VECTORS]
_RUN = [
    datagram[: -framing.CHECKSUM_BYTES]
    for datagram in write(data_of(1, 9, 4, [(2, b"run of 2"), (6, 1, b"mix!")]))
]
_MANIFEST = Manifest(ENTRIES).encode()
_KEY_LINE = f"ncb-key-v1:{KEY.hex()}\r\n"

DATAGRAM_SEEDS = [*_FRAMES, _FRAME_SEPARATOR.join(_RUN), _FRAME_SEPARATOR.join(_FRAMES[:5])]
_MANIFESTS = [_MANIFEST, bytes.fromhex(GOLDEN["manifest with sections"])]
MANIFEST_SEEDS = [*_MANIFESTS, *(each[:5] + zlib.decompress(each[5:]) for each in _MANIFESTS)]
_ANNEX = bytes.fromhex(GOLDEN["annex"])
ANNEX_SEEDS = [_ANNEX, _ANNEX[:9] + zlib.decompress(_ANNEX[9:])]
SIDE_SEEDS = [bytes.fromhex(GOLDEN["sketch"]), bytes(stated_data(bytearray.fromhex(GOLDEN["packed block"])))]
KEY_SEEDS = [_KEY_LINE.encode(encoding) for encoding in ("ascii", "utf-8-sig", "utf-16")]
SFM_SEEDS = [
    b"1,0,1\n0,1,1\n",
    b"Title\r\n\r\n;p1;p2;p3\r\nrx 1;1;0;1\r\nrx 2;0;1,0;1\r\n",
    b"[[1. 0.]\n [0. 1.]]\n# note\n",
    b"| id | 1 | 2 |\n|--|--|--|\n| 1 | yes | no |\n| 2 | 0 | 1 |\n",
    '"a"\t0110\n"b"\t1001\n'.encode("utf-16"),
]
