"""The messages whose bytes are in golden.json. Those bytes are version 1: they never change."""

import json
from pathlib import Path
from typing import NamedTuple

from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.format.manifest import TOP, Entry
from ncbroadcast.wire import header, index_set
from ncbroadcast.wire.block.ids import BlockId, BlockSet
from ncbroadcast.wire.datagrams import Writer
from ncbroadcast.wire.messages import (
    HELLO,
    Ask,
    Beat,
    ChangesLabel,
    ChangesPart,
    Close,
    Digests,
    Fetch,
    Health,
    Join,
    Needs,
    Offer,
    Poll,
    Report,
    Roster,
    Tune,
    Welcome,
    Zeros,
)
from tests.wire.support import data_of

GOLDEN = json.loads(Path(__file__).with_name("golden.json").read_text())

KEY = bytes(range(32))
TRANSFER, PARTY, SEQUENCE = b"transfer", b"receiver", 0x010203040506
PAYLOAD = bytes(range(64))
OFFER = Offer(1408, 1024, 57, b"original", "alpha", "caf\xe9.iso", 90.0)

MESSAGES = {
    "source": data_of(7, 1024, 64, [(300, PAYLOAD)]),
    "xor of a list": data_of(7, 1024, 64, [(1 << 5 | 1 << 300, None, PAYLOAD)]),
    "mix of a bitmap": data_of(7, 1024, 64, [(0x0135, 0xBEEF, PAYLOAD)]),
    "mix of all": data_of(0x01020304, 9, 64, [(0x01FF, 1, PAYLOAD)]),
    "offer of a stream": OFFER,
    "offer": OFFER._replace(size=5 << 30, spread=0.0008, end=(3725, bytes(range(32))), cookie=b"a cookie"),
    "offer of short sets": OFFER._replace(set_bytes=21),
    "roster": Roster(((PARTY, 4095),), ((b"finished", "verified"),)),
    "poll": Poll(0b101, (BlockId(7), BlockId(70_000)), 0.004, 0.02),
    "poll of all": Poll(index_set.ALL),
    "digests": Digests(3, PAYLOAD),
    "close": Close("source-changed", "a.iso changed"),
    "hello": HELLO,
    "zeros": Zeros(Ranges([(3, 5), (9, 70_000)])),
    "probe": OFFER._replace(
        cookie=b"a cookie", answers=3, level=1, host="10.0.0.1", padding=bytes(4), annex_size=30
    ),
    "join of level 1": Join("beta", b"identity", None, b"hardware", b"an place", 1, 2),
    "report of an update": Report(
        9,
        0.0,
        9,
        BlockSet([(4, 5), (2**31 + 6, 2**31 + 8)]),
        echo=(b"a cookie", 40, 0.002),
        primed=(4,),
        undecided=6,
        zeros=10,
        reused=20,
        untouched=1,
    ),
    "join": Join("beta", b"identity", b"a cookie"),
    "beat": Beat(4_000_000_000, (70_000, 65_000), 1490, 0.25, b"a cookie", "10.0.0.1"),
    "welcome": Welcome(PARTY, 3, 0.1, (70_000, 65_000), 4_000_000_000, "alpha", "udp://127.0.0.1:5000"),
    "join with a version": Join("beta", b"identity", level=1, version="0.3.0", capabilities=7),
    "tune with a version": Tune("beta", 1472, version="0.3.0"),
    "beat after answers": Beat(1, (2, 3), 1000, 0.25, answers=4),
    "welcome after answers": Welcome(PARTY, 3, 0.1, (2, 3), 1, "alpha", "", 4),
    "offer that may be skipped": OFFER._replace(quick=1, dry_run=1, checked=1),
    "report of changes": Report(
        9, 0.0, 9, BlockSet(), status="planned", changes=ChangesLabel.of(b"list"), short_changes=b"list"
    ),
    "fetch": Fetch(3, Ranges([(0, 2), (5, 9)])),
    "part of the changes": ChangesPart(5, PAYLOAD),
    "ask": Ask(0b101, 70_000, 36, 4_000_000_000, 2),
    "tune": Tune("beta", 1472, b"a cookie"),
    "needs": Needs(4_000_000_000, 70_000, 0b1001),
    "health": Health(
        4_000_000_000, 0.02, 900, 720, 1_000_000, 140, 600, 1, 120, 0.04, 0.0002, b"a cookie", 1, 0.003
    ),
    "first report": Report(2, 0.0, 1, BlockSet([(0, 1)])),
    "report": Report(
        seen=70_000,
        held=0.00025,
        heard=56_000,
        wanted=BlockSet([(7, 9), (40, 3725)]),
        floor=7,
        stored=5 << 30,
        backlog=2,
        progress=55_000,
        overflows=3,
        poll=69_990,
        needs=((BlockId(7), 1 << 5 | 1 << 300), (BlockId(8), index_set.ALL), (BlockId(9), 0)),
        check=12,
        status="no-space",
        reason="free some space",
        cookie=b"a cookie",
    ),
}

ENTRIES = [
    Entry(TOP, b"docs", 0o040755, 0, 1_700_000_000_000_000_000),
    Entry(0, b"caf\xe9", 0o100644, 3000, -1),
    Entry(0, b"latest", 0o120777, 0, 1_700_000_000_000_000_001, b"caf\xe9"),
]
CONTENT = bytes(index % 251 for index in range(3000))


class Vector(NamedTuple):
    name: str
    message: tuple
    plain: bytes
    sealed: bytes


VECTORS = [
    Vector(name, MESSAGES[name], bytes.fromhex(forms["plain"]), bytes.fromhex(forms["sealed"]))
    for name, forms in GOLDEN["datagrams"].items()
]


def speaker_of(message):
    """The transfer and the party that a vector's header names."""
    if message == HELLO:
        return header.NO_TRANSFER, PARTY
    return TRANSFER, PARTY if isinstance(
        message, Join | Report | ChangesPart | Tune | Needs | Health
    ) else header.SENDER


def write(message, key=None):
    writer = Writer(*speaker_of(message), key)
    writer.sequence = SEQUENCE - 1
    return writer.write(message)
