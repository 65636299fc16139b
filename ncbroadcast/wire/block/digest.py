"""A block's digest: the SHA-256 of the SHA-256s of sixteen slices.

One SHA-256 is serial, and on a CPU without SHA instructions it costs more than all the rest of a
transfer. Sixteen fill the lanes of a vector, or keep those instructions busy, which hashlib cannot do.
"""

import hashlib
from functools import lru_cache

_PREFERRED_WIDTHS = 16, 2, 8  # slices at a time, by AVX-512, SHA instructions and AVX2

try:
    from ncbroadcast.wire.block import _lanes

    _WIDTH = next(filter(_lanes.has_width, _PREFERRED_WIDTHS), 0)
except ImportError:
    _WIDTH = 0

_SLICES = 16
_CHUNK_BYTES = 64  # slices are whole chunks of SHA-256, so that all are padded alike


def digest_of(index: int, data: bytes | bytearray | memoryview) -> bytes:
    return hashlib.sha256(index.to_bytes(4) + _condense(memoryview(data))).digest()


def digest_of_zeros(index: int, length: int) -> bytes:
    return hashlib.sha256(index.to_bytes(4) + _condense_zeros(length)).digest()


@lru_cache(maxsize=8)
def _condense_zeros(length: int) -> bytes:
    return _condense(memoryview(bytes(length)))


def _condense(view: memoryview) -> bytes:
    size = len(view) // (_SLICES * _CHUNK_BYTES) * _CHUNK_BYTES
    if _WIDTH:
        slices = _lanes.hash_slices(view[: _SLICES * size], _WIDTH)
    else:
        slices = b"".join(hashlib.sha256(view[i * size : (i + 1) * size]).digest() for i in range(_SLICES))
    return slices + view[_SLICES * size :]
