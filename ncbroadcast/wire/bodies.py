"""Messages to the bodies of datagrams, and back."""

import struct
from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import lru_cache
from typing import Any

import msgpack

from ncbroadcast import limits
from ncbroadcast.batch import Batch
from ncbroadcast.bit_sets import numbers_from, runs_of
from ncbroadcast.wire import index_set, messages
from ncbroadcast.wire.errors import ParseError
from ncbroadcast.wire.fields import Field
from ncbroadcast.wire.messages import Control, Data, Message, Mixes, Signed, Sources


class Kind(IntEnum):
    SOURCE = 1
    XOR = 2
    MIX = 3
    OFFER = 4
    ROSTER = 5
    POLL = 6
    DIGESTS = 7
    CLOSE = 8
    ZEROS = 9
    BEAT = 10
    WELCOME = 11
    ASK = 12
    FETCH = 13
    HELLO = 0x40  # from here on, receivers speak
    JOIN = 0x41
    REPORT = 0x42
    TUNE = 0x43
    NEEDS = 0x44
    HEALTH = 0x45
    CHANGES_PART = 0x46


BLOCK_HEAD = struct.Struct("!IH")  # block, its packets
NUMBER_BYTES = 2  # a source packet's index, or a mix's seed
SIGNATURE_BYTES = 64
_SIGNATURE_KEY = 127  # last in the map, so that a signature ends its body and covers the bytes before it
_SIGNATURE_HEAD = msgpack.packb({_SIGNATURE_KEY: bytes(SIGNATURE_BYTES)})[1:-SIGNATURE_BYTES]

# Datagrams that differ only in a number and a payload: their kind, the start of the body, and those two.
Run = tuple[int, bytes, bytes, Batch]

_CONTROL: dict[int, Any] = {
    Kind.OFFER: messages.Offer,
    Kind.ROSTER: messages.Roster,
    Kind.POLL: messages.Poll,
    Kind.DIGESTS: messages.Digests,
    Kind.CLOSE: messages.Close,
    Kind.ZEROS: messages.Zeros,
    Kind.HELLO: messages.Hello,
    Kind.JOIN: messages.Join,
    Kind.REPORT: messages.Report,
    Kind.FETCH: messages.Fetch,
    Kind.CHANGES_PART: messages.ChangesPart,
    Kind.BEAT: messages.Beat,
    Kind.WELCOME: messages.Welcome,
    Kind.ASK: messages.Ask,
    Kind.TUNE: messages.Tune,
    Kind.NEEDS: messages.Needs,
    Kind.HEALTH: messages.Health,
}
_KINDS = {cls: kind for kind, cls in _CONTROL.items()}
_REQUIRED = object()
_SCHEMAS: dict[Any, list[tuple[Field, Any]]] = {
    cls: [
        (hint.__metadata__[0], cls._field_defaults.get(name, _REQUIRED))
        for name, hint in cls.__annotations__.items()
    ]
    for cls in _KINDS
}


def encode(message: Control, sign: Callable[[bytes], bytes] | None = None) -> tuple[int, bytes]:
    """The kind and the body of one datagram."""
    fields = enumerate(zip(_SCHEMAS[type(message)], message, strict=True))
    written = {key: field.write(value) for key, ((field, default), value) in fields if value != default}
    kind = _KINDS[type(message)]
    if sign is None or not isinstance(message, Signed):
        return kind, msgpack.packb(written)
    start = msgpack.packb(written | {_SIGNATURE_KEY: bytes(SIGNATURE_BYTES)})[:-SIGNATURE_BYTES]
    return kind, start + sign(bytes([kind]) + start)


def signed_part(kind: int, body: bytes) -> bytes:
    """The kind and the body, if that ends as a signed one does."""
    return bytes([kind]) + body if body.endswith(_SIGNATURE_HEAD, 0, -SIGNATURE_BYTES) else b""


def encode_data(data: Data) -> Iterator[Run]:
    head = BLOCK_HEAD.pack(data.block, data.packets)
    for part in data.parts:
        if isinstance(part, Sources):
            indices = b"".join([numbers_from(*run) for run in runs_of(part.packets)])
            yield Kind.SOURCE, head, indices, part.payloads
        else:
            named = index_set.ALL if part.members.bit_count() == data.packets else part.members
            yield (
                Kind.MIX if part.seeds else Kind.XOR,
                head + index_set.encode(named),
                part.seeds,
                part.payloads,
            )


def decode(kind: int, body: bytes) -> Message:
    if kind in _CONTROL:
        return _decode_control(_CONTROL[kind], body)
    if kind not in (Kind.SOURCE, Kind.XOR, Kind.MIX):
        raise ParseError(f"kind {kind} is unknown", "unknown-kind")
    if len(body) < BLOCK_HEAD.size:
        raise ParseError("a data packet is cut short")
    block, packets = BLOCK_HEAD.unpack_from(body)
    if not 0 < packets <= limits.MAX_BLOCK_PACKETS:
        raise ParseError("a block has an impossible size")
    rest = body[BLOCK_HEAD.size :]
    part = _decode_source(rest, packets) if kind == Kind.SOURCE else _decode_coded(rest, packets, kind)
    if not (size := part.payloads.nbytes):
        raise ParseError("a data packet has no payload")
    return Data(block, packets, size, [part])


def _decode_source(rest: bytes, packets: int) -> Sources:
    index = int.from_bytes(rest[:NUMBER_BYTES])
    if index >= packets:
        raise ParseError("a source packet lies outside its block")
    return Sources(1 << index, Batch.single(rest[NUMBER_BYTES:]))


def _decode_coded(rest: bytes, packets: int, kind: int) -> Mixes:
    members, offset = index_set.decode(rest)
    if members == index_set.ALL:
        members = (1 << packets) - 1
    if not 0 < members.bit_length() <= packets:
        raise ParseError("a coded packet's members lie outside its block")
    start = offset if kind == Kind.XOR else offset + NUMBER_BYTES
    return Mixes(members, rest[offset:start], Batch.single(rest[start:]))


@lru_cache(maxsize=8)  # offers and polls are repeated byte for byte
def _decode_control(cls: Any, body: bytes) -> Message:
    if len(body) > limits.MAX_CONTROL_BYTES:
        raise ParseError("a control message is too long")
    try:
        given = msgpack.unpackb(body, use_list=False, strict_map_key=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise ParseError("a control message is not msgpack") from None
    if type(given) is not dict:
        raise ParseError("a control message is not a map")
    values = []
    for key, (field, default) in enumerate(_SCHEMAS[cls]):
        if key in given:
            values.append(field.read(given.pop(key)))
        elif default is _REQUIRED:
            raise ParseError(f"{cls.__name__} lacks its {cls._fields[key]}")
        else:
            values.append(default)
    if given:
        _check_depth(given, limits.MAX_MSGPACK_DEPTH)  # what is left belongs to later versions
    message: Message = cls._make(values)
    return message


def _check_depth(value: Any, depth: int) -> None:
    if type(value) not in (dict, tuple):
        return
    if depth == 0:
        raise ParseError("a control message is nested too deeply")
    for child in (*value, *value.values()) if type(value) is dict else value:
        _check_depth(child, depth - 1)
