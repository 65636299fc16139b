"""The boundary: messages are numbered and protected going out, checked and parsed coming in."""

from collections.abc import Sequence
from typing import NamedTuple

from ncbroadcast.batch import Batch
from ncbroadcast.wire import bodies, frames, header, index_set, native
from ncbroadcast.wire.errors import ParseError
from ncbroadcast.wire.messages import Data, Message, Mixes, Signed, Sources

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
    check = TAG_BYTES if sealed else frames.CHECKSUM_BYTES
    return header.SIZE + bodies.BLOCK_HEAD.size + members + bodies.NUMBER_BYTES + check


class Writer:
    """Makes the datagrams of one party in one transfer."""

    def __init__(
        self, transfer: bytes, party: bytes, key: bytes | None, signing_key: bytes | None = None
    ) -> None:
        self.sequence = 0  # of the last datagram made
        self._transfer = transfer
        self._party = party
        self._flags = 0 if key is None else header.SEALED
        self._cipher = None
        if key is not None:
            from ncbroadcast.wire.crypto.sealing import Cipher  # slow to import, and often unused

            self._cipher = Cipher(key, transfer, party)
        self._sign = None
        if signing_key is not None:
            from ncbroadcast.wire.crypto.signing import signer

            self._sign = signer(signing_key, transfer)

    def write(self, *messages: Message) -> Batch:
        runs: list[bodies.Run] = []
        for message in messages:
            if isinstance(message, Data):
                runs += bodies.encode_data(message)
            else:
                kind, body = bodies.encode(message, self._sign)
                runs.append((kind, b"", b"", Batch.single(body)))
        first = header.build(self._flags, self._transfer, self.sequence + 1, self._party)
        datagrams = self._cipher.write(first, runs) if self._cipher else frames.write_plain(first, runs)
        self.sequence += len(datagrams)
        return datagrams


class Reader:
    """Parses datagrams from anyone. With a key it takes only sealed ones, and without only plain ones."""

    def __init__(self, key: bytes | None) -> None:
        self._opener = None
        if key is not None:
            from ncbroadcast.wire.crypto.sealing import Opener

            self._opener = Opener(key)

    def read(self, datagrams: Sequence[bytes]) -> tuple[list[Packet], list[ParseError]]:
        """The payloads of data are not copied, so they last only as long as `datagrams`."""
        packets: list[Packet] = []
        errors: list[ParseError] = []
        batch = Batch.of(datagrams)
        for run in self._opener.open(batch, errors) if self._opener else (batch,):
            # Merging is optional: frames that are left alone are parsed one at a time.
            for item in native.frames.merge(run, not self._opener) if native.frames else run:
                if isinstance(item, tuple):
                    transfer, sequence, sequences, block, count, size, parts = item
                    data = Data(block, count, size, [_part_of(run, *part) for part in parts])
                    packets.append(Packet(transfer, header.SENDER, sequence, data, sequences))
                    continue
                try:
                    packets.append(self._parse(item))
                except ParseError as error:
                    errors.append(error)
        return packets, errors

    def _parse(self, item: bytes) -> Packet:
        size = header.measure(item)
        frame = item if self._opener else _without_checksum(item, size)
        kind = frame[header.KIND] & ~header.SEALED
        body = frame[size:]
        message = bodies.decode(kind, body)
        sequence = int.from_bytes(frame[header.SEQUENCE])
        signed = bodies.signed_part(kind, body) if isinstance(message, Signed) else b""
        return Packet(frame[header.TRANSFER], frame[header.SIZE : size], sequence, message, 1, signed)


def _part_of(within: Batch, members: int, seeds: bytes | None, spans: bytes) -> Sources | Mixes:
    payloads = Batch(within.buffer, spans)
    return Sources(members, payloads) if seeds is None else Mixes(members, seeds, payloads)


def _without_checksum(datagram: bytes, header_size: int) -> bytes:
    if datagram[header.KIND] & header.SEALED:
        raise ParseError("a datagram is sealed", "sealed")
    frame = datagram[: -frames.CHECKSUM_BYTES]
    if len(frame) < header_size or frames.with_checksum(frame) != datagram:
        raise ParseError("a checksum does not match", "corrupt")
    return frame
