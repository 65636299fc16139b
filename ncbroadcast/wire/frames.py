"""Runs of payloads to frames, and the checksum that ends a frame unless it is sealed."""

import zlib

from ncbroadcast.batch import Batch
from ncbroadcast.wire import header, native
from ncbroadcast.wire.bodies import NUMBER_BYTES, Run

CHECKSUM_BYTES = 4


def with_checksum(frame: bytes) -> bytes:
    return frame + zlib.crc32(frame).to_bytes(CHECKSUM_BYTES)


def write_plain(first_header: bytes, runs: list[Run]) -> Batch:
    if native.frames:
        return Batch(*native.frames.write(first_header, runs, None))
    return Batch.of(map(with_checksum, build(first_header, runs)))


def build(first_header: bytes, runs: list[Run]) -> list[bytes]:
    """A frame for each payload, numbered from `first_header`, which has only flags for a kind."""
    flags, transfer = first_header[header.KIND], first_header[header.TRANSFER]
    bodies = (
        (kind, prefix + numbers[NUMBER_BYTES * n : NUMBER_BYTES * (n + 1)] + payload)
        for kind, prefix, numbers, payloads in runs
        for n, payload in enumerate(payloads)
    )
    return [
        header.build(kind | flags, transfer, sequence, first_header[header.SIZE :]) + body
        for sequence, (kind, body) in enumerate(bodies, int.from_bytes(first_header[header.SEQUENCE]))
    ]
