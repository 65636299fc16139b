"""Every message of the protocol. docs/protocol.md gives the meaning of each field.

A control message is a msgpack map keyed by each field's position here, so fields are only ever
added at the end, with a default.
"""

import hashlib
from typing import Annotated, NamedTuple

from ncbroadcast import limits
from ncbroadcast.batch import Batch
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block.ids import BlockId, BlockSet
from ncbroadcast.wire.fields import INDEX_SET, Field, array, binary, integer, record, runs, seconds, text

ID_BYTES = 8
DIGEST_BYTES = 32
BLOCK_NUMBERS = (1 << 32) - 1

# As many of each as keep a message within MAX_CONTROL_BYTES.
MAX_POLLED_BLOCKS = 64
MAX_WANTED_RUNS = 16
MAX_DIGESTS = 32
MAX_ZERO_RUNS = 64
MAX_PRIMED = 16
MAX_WELCOMES = 40
MAX_DISMISSALS = 16
CHANGES_PART_BYTES = 1024
SHORT_CHANGES_BYTES = 400

MAX_FETCHED_PARTS = 32  # the most that one request is answered with

_ID = binary(ID_BYTES)
_BLOCK = integer(0, BLOCK_NUMBERS)
_BLOCK_ID = Field(lambda value: BlockId.unpack(_BLOCK.read(value)), BlockId.pack)
_COUNT = integer(0, (1 << 63) - 1)
_LABEL = text(limits.MAX_LABEL_BYTES)
_STATUS = _VERSION = text(20)
_REASON = text(limits.MAX_REASON_BYTES)
_DELAY = seconds(60)
_FLAG = integer(0, 1)


class Sources(NamedTuple):
    """Uncoded packets: a payload for each of a set, lowest first."""

    packets: int
    payloads: Batch


class Mixes(NamedTuple):
    """Coded packets with the same members. Each has two bytes of `seeds`; with none, it is one XOR."""

    members: int
    seeds: bytes
    payloads: Batch


Part = Sources | Mixes


class Data(NamedTuple):
    """Packets of one block, in order, one datagram each. They travel together to spare work per packet."""

    block: int  # a packed BlockId or, in a live stream, the number of the block's first piece
    packets: int
    packet_size: int  # a live stream's source packets may be sent shorter
    parts: list[Part]

    @property
    def length(self) -> int:
        return sum([len(part.payloads) for part in self.parts])


class Offer(NamedTuple):
    """The sender's standing invitation. `size` is None for a stream."""

    packet_size: Annotated[int, integer(limits.MIN_PACKET_SIZE, limits.MAX_PACKET_SIZE)]
    block_packets: Annotated[int, integer(1, limits.MAX_BLOCK_PACKETS)]
    manifest_size: Annotated[int, integer(1, limits.MAX_MANIFEST_BYTES)]
    origin: Annotated[bytes, _ID]
    sender: Annotated[str, _LABEL]
    title: Annotated[str, _LABEL]
    timeout: Annotated[float, seconds(limits.MAX_TIMEOUT_SECONDS)]
    size: Annotated[int | None, _COUNT] = None
    spread: Annotated[float, _DELAY] = 0.0
    end: Annotated[tuple[int, bytes] | None, record(_BLOCK, binary(DIGEST_BYTES))] = None
    cookie: Annotated[bytes | None, _ID] = None
    set_bytes: Annotated[int | None, integer(1, 1024)] = None
    answers: Annotated[int, _COUNT] = 0
    level: Annotated[int, _COUNT] = 0
    host: Annotated[str, text(45)] = ""
    padding: Annotated[bytes, binary(0, limits.MAX_CONTROL_BYTES)] = b""
    annex_size: Annotated[int, integer(0, limits.MAX_ANNEX_BYTES)] = 0
    annex_digest: Annotated[bytes | None, binary(DIGEST_BYTES)] = None
    quick: Annotated[int, _FLAG] = 0
    dry_run: Annotated[int, _FLAG] = 0
    checked: Annotated[int, _FLAG] = 0


class Roster(NamedTuple):
    """Parties that are given a number, and parties whose outcome the sender has settled."""

    welcomed: Annotated[
        tuple[tuple[bytes, int], ...], array(record(_ID, integer(0, limits.MAX_RECEIVERS - 1)), MAX_WELCOMES)
    ] = ()
    dismissed: Annotated[tuple[tuple[bytes, str], ...], array(record(_ID, _STATUS), MAX_DISMISSALS)] = ()


class Poll(NamedTuple):
    """Asks some receivers for a report, with what they need of `blocks`, within `spread`."""

    receivers: Annotated[int, INDEX_SET]
    blocks: Annotated[tuple[BlockId, ...], array(_BLOCK_ID, MAX_POLLED_BLOCKS)] = ()
    spread: Annotated[float, _DELAY] = 0.0
    read_delay: Annotated[float, seconds(1)] = 0.0


class Digests(NamedTuple):
    """The digests of consecutive blocks, for receivers that may hold them already."""

    first: Annotated[int, _BLOCK]
    digests: Annotated[bytes, binary(DIGEST_BYTES, MAX_DIGESTS * DIGEST_BYTES, DIGEST_BYTES)]


class Zeros(NamedTuple):
    """Blocks that hold only zeros. They are listed, and not sent."""

    blocks: Annotated[Ranges, runs(_BLOCK, MAX_ZERO_RUNS, Ranges)]


class Close(NamedTuple):
    """The sender's last message."""

    status: Annotated[str, _STATUS]
    reason: Annotated[str, _REASON] = ""


class Hello(NamedTuple):
    """Asks a known host for its offer. The padding keeps the answer smaller than the question."""

    padding: Annotated[bytes, binary(320)]


class Join(NamedTuple):
    """Asks to take part in a transfer of files."""

    name: Annotated[str, _LABEL]
    identity: Annotated[bytes, _ID]
    cookie: Annotated[bytes | None, _ID] = None
    hardware: Annotated[bytes | None, _ID] = None
    place: Annotated[bytes | None, _ID] = None
    level: Annotated[int, _COUNT] = 0
    width: Annotated[int, integer(0, 3)] = 0
    version: Annotated[str, _VERSION] = ""
    capabilities: Annotated[int, _COUNT] = 0


class ChangesLabel(NamedTuple):
    """Names a receiver's list of changes, so that equal lists are fetched once."""

    digest: bytes
    size: int

    @classmethod
    def of(cls, changes: bytes) -> "ChangesLabel":
        return cls(hashlib.sha256(changes).digest()[:16], len(changes))

    @property
    def parts(self) -> int:
        return -(-self.size // CHANGES_PART_BYTES)


_PAIR = record(binary(16), integer(1, (1 << 32) - 1))
_CHANGES_LABEL = Field(lambda value: ChangesLabel(*_PAIR.read(value)), _PAIR.write)


class Report(NamedTuple):
    """A receiver's whole state, so that any report may be lost, repeated or reordered."""

    seen: Annotated[int, _COUNT]
    held: Annotated[float, _DELAY]
    heard: Annotated[int, _COUNT]
    wanted: Annotated[BlockSet, runs(_BLOCK, MAX_WANTED_RUNS, BlockSet)]
    floor: Annotated[int, _BLOCK] = 0
    stored: Annotated[int, _COUNT] = 0
    backlog: Annotated[int, _COUNT] = 0
    progress: Annotated[int, _COUNT] = 0
    overflows: Annotated[int, _COUNT] = 0
    poll: Annotated[int, _COUNT] = 0
    needs: Annotated[
        tuple[tuple[BlockId, int], ...], array(record(_BLOCK_ID, INDEX_SET), MAX_POLLED_BLOCKS)
    ] = ()
    check: Annotated[int | None, _BLOCK] = None
    status: Annotated[str | None, _STATUS] = None
    reason: Annotated[str, _REASON] = ""
    cookie: Annotated[bytes | None, _ID] = None
    echo: Annotated[tuple[bytes, int, float] | None, record(_ID, _COUNT, _DELAY)] = None
    primed: Annotated[tuple[int, ...], array(_BLOCK, MAX_PRIMED)] = ()
    undecided: Annotated[int | None, _BLOCK] = None
    zeros: Annotated[int, _COUNT] = 0
    reused: Annotated[int, _COUNT] = 0
    untouched: Annotated[int, _FLAG] = 0
    unsigned: Annotated[int | None, _BLOCK] = None
    changes: Annotated[ChangesLabel | None, _CHANGES_LABEL] = None
    short_changes: Annotated[bytes, binary(0, SHORT_CHANGES_BYTES)] = b""
    computing: Annotated[int, _FLAG] = 0


class Fetch(NamedTuple):
    """Asks one receiver for parts of its list of changes."""

    receiver: Annotated[int, integer(0, limits.MAX_RECEIVERS - 1)]
    parts: Annotated[Ranges, runs(_BLOCK, MAX_WANTED_RUNS, Ranges)]


class ChangesPart(NamedTuple):
    """The answer to a `Fetch`."""

    number: Annotated[int, _BLOCK]
    data: Annotated[bytes, binary(1, CHANGES_PART_BYTES)]


_MARK = record(_BLOCK, _COUNT)  # a place in a live stream: a piece's number, and the datagrams before it
_STAMP = _BLOCK
_LIVE_PACKETS = integer(1, limits.MAX_LIVE_PACKETS)


class Beat(NamedTuple):
    """A live stream's standing invitation. Nothing before `floor` will be repaired any more."""

    stamp: Annotated[int, _STAMP]
    floor: Annotated[tuple[int, int], _MARK]
    airtime: Annotated[int, _COUNT]
    interval: Annotated[float, _DELAY]
    cookie: Annotated[bytes | None, _ID] = None
    host: Annotated[str, text(45)] = ""
    answers: Annotated[int, _COUNT] = 0


class Welcome(NamedTuple):
    """Admits one party to a live stream."""

    party: Annotated[bytes, _ID]
    number: Annotated[int, integer(0, limits.MAX_RECEIVERS - 1)]
    latency: Annotated[float, seconds(limits.MAX_LATENCY_SECONDS)]
    start: Annotated[tuple[int, int], _MARK]
    stamp: Annotated[int, _STAMP]
    sender: Annotated[str, _LABEL]
    title: Annotated[str, _LABEL]
    answers: Annotated[int, _COUNT] = 0


class Ask(NamedTuple):
    """Asks some receivers what they need of one block of a live stream."""

    receivers: Annotated[int, INDEX_SET]
    block: Annotated[int, _BLOCK]
    packets: Annotated[int, _LIVE_PACKETS]
    stamp: Annotated[int, _STAMP]
    copies: Annotated[int, integer(1, 4)] = 1


class Tune(NamedTuple):
    """Asks to join a live stream."""

    name: Annotated[str, _LABEL]
    largest: Annotated[int, integer(512, 65_535)]
    cookie: Annotated[bytes | None, _ID] = None
    version: Annotated[str, _VERSION] = ""


class Needs(NamedTuple):
    """The answer to an `Ask`."""

    stamp: Annotated[int, _STAMP]
    block: Annotated[int, _BLOCK]
    wants: Annotated[int, INDEX_SET]


class Health(NamedTuple):
    """A live receiver's counts since its welcome."""

    stamp: Annotated[int, _STAMP]
    held: Annotated[float, _DELAY]
    seen: Annotated[int, _COUNT]
    heard: Annotated[int, _COUNT]
    heard_bytes: Annotated[int, _COUNT]
    gaps: Annotated[int, _COUNT]
    passed: Annotated[int, _COUNT]
    missed: Annotated[int, _COUNT]
    repaired: Annotated[int, _COUNT]
    repair_delay: Annotated[float, _DELAY]
    lag: Annotated[float, _DELAY]
    cookie: Annotated[bytes | None, _ID] = None
    leaving: Annotated[int, _FLAG] = 0
    longest_wait: Annotated[float, _DELAY] = 0.0
    overflows: Annotated[int, _COUNT] = 0


HELLO = Hello(bytes(320))

Signed = Offer | Roster | Digests | Zeros  # by a sender that has a signing key
Live = Beat | Welcome | Ask | Tune | Needs | Health
Control = Offer | Roster | Poll | Digests | Zeros | Close | Hello | Join | Report | Fetch | ChangesPart | Live
Message = Data | Control
