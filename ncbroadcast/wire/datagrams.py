"""The boundary: messages are numbered and protected going out, checked and parsed coming in."""

from typing import NamedTuple

from ncbroadcast.wire import bodies, header, index_set, runs
from ncbroadcast.wire.errors import ParseError
from ncbroadcast.wire.messages import Control, Data, Message, Signed

TAG_BYTES = 16


class Packet(NamedTuple):
    """A message and who sent it. Bit i of `sequences` is set if it includes datagram `sequence` - i."""

    transfer: bytes
    party: bytes
    sequence: int
    message: Message
    sequences: int = 1
    signed: bytes = b""  # what there is to verify, if it has a signature


def overhead(block_packets: int, set_bytes: int | None = None, *, sealed: bool) -> int:
    """The most bytes that a data datagram has besides its payload, if `set_bytes` bounds its members."""
    members = min(index_set.longest_encoding(block_packets), set_bytes or index_set.UNIVERSE)
    check = TAG_BYTES if sealed else runs.CHECKSUM_BYTES
    return header.SIZE + bodies.BLOCK_HEAD.size + members + bodies.SEED_BYTES + check


class Writer:
    """Makes the datagrams of one party in one transfer."""

    def __init__(
        self, transfer: bytes, party: bytes, key: bytes | None, signing_key: bytes | None = None
    ) -> None:
        self.sequence = 0  # of the last datagram made
        self._transfer = transfer
        self._party = party
        self._flags = 0 if key is None else header.SEALED
        self._sealer = None
        if key is not None:
            from ncbroadcast.wire.crypto.sealing import Sealer  # slow to import, and often unused

            self._sealer = Sealer(key, transfer, party)
        self._sign = None
        if signing_key is not None:
            from ncbroadcast.wire.crypto.signing import signer

            self._sign = signer(signing_key, transfer)

    def write(self, message: Message) -> list[bytes]:
        frames = self._frame_data(message) if isinstance(message, Data) else [self._frame_control(message)]
        self.sequence += len(frames)
        return self._sealer.seal(frames) if self._sealer else frames

    def _frame_data(self, data: Data) -> list[bytes]:
        head = header.build(self._flags, self._transfer, self.sequence + 1, header.SENDER)
        head += bodies.BLOCK_HEAD.pack(data.block, data.packets)
        return runs.split(head, data.parts, data.packet_size, not self._sealer)

    def _frame_control(self, message: Control) -> bytes:
        kind, body = bodies.encode(message, self._sign)
        frame = header.build(kind | self._flags, self._transfer, self.sequence + 1, self._party) + body
        return frame if self._sealer else runs.with_checksum(frame)


class Reader:
    """Parses datagrams from anyone. With a key it takes only sealed ones, and without only plain ones."""

    def __init__(self, key: bytes | None) -> None:
        self._opener = None
        if key is not None:
            from ncbroadcast.wire.crypto.sealing import Opener

            self._opener = Opener(key)

    def read(self, datagrams: list[bytes]) -> tuple[list[Packet], list[ParseError]]:
        packets: list[Packet] = []
        errors: list[ParseError] = []
        frames = self._opener.open(datagrams, errors) if self._opener else datagrams
        for item in runs.merge(frames, not self._opener):
            try:
                packets.append(self._parse(item))
            except ParseError as error:
                errors.append(error)
        return packets, errors

    def _parse(self, item: bytes | runs.Merged) -> Packet:
        if isinstance(item, tuple):
            transfer, sequence, sequences, data = item
            return Packet(transfer, header.SENDER, sequence, Data(*data), sequences)
        size = header.measure(item)
        frame = item if self._opener else _without_checksum(item, size)
        kind = frame[header.KIND] & ~header.SEALED
        body = frame[size:]
        message = bodies.decode(kind, body)
        sequence = int.from_bytes(frame[header.SEQUENCE])
        signed = bodies.signed_part(kind, body) if isinstance(message, Signed) else b""
        return Packet(frame[header.TRANSFER], frame[header.SIZE : size], sequence, message, 1, signed)


def _without_checksum(datagram: bytes, header_size: int) -> bytes:
    if datagram[header.KIND] & header.SEALED:
        raise ParseError("a datagram is sealed", "sealed")
    frame = datagram[: -runs.CHECKSUM_BYTES]
    if len(frame) < header_size or runs.with_checksum(frame) != datagram:
        raise ParseError("a checksum does not match", "corrupt")
    return frame
