"""The rolling hash of sketches, for where _rolling.c is not built."""

import numpy as np
from numpy.typing import NDArray

_FACTOR = 0x9E3779B97F4A7C15

Data = bytes | bytearray | memoryview


def hash_packets(data: Data, size: int, /) -> bytes:
    packets = np.frombuffer(data, np.uint8, len(data) // size * size).reshape(-1, size)
    return bytes((packets * _powers(_FACTOR, size)[::-1]).sum(axis=1, dtype=np.uint64).tobytes())


def search(data: Data, size: int, hashes: bytes, /) -> bytes:
    windows = _windows(data, size)
    wanted = np.frombuffer(hashes, np.uint64)
    starts = np.flatnonzero(np.isin(windows, wanted))
    found, firsts = np.unique(windows[starts], return_index=True)
    ends = dict(zip(found.tolist(), (starts[firsts] + size).tolist(), strict=True))
    return np.array([ends.get(each, 0) for each in wanted.tolist()], np.uint64).tobytes()


def anchors(data: Data, size: int, bits: int, most: int, /) -> bytes:
    windows = _windows(data, size)
    starts = np.flatnonzero(windows >> np.uint64(64 - bits) == 1)[:most]
    return np.stack((starts.astype(np.uint64), windows[starts]), axis=1).tobytes()


def _powers(factor: int, count: int) -> NDArray[np.uint64]:
    return np.cumprod(np.full(count, factor, np.uint64), dtype=np.uint64)


def _windows(data: Data, size: int) -> NDArray[np.uint64]:
    """The hash at every offset, as differences of one running sum."""
    if len(data) < size:
        return np.zeros(0, np.uint64)
    sums = np.zeros(len(data) + 1, np.uint64)
    np.cumsum(np.frombuffer(data, np.uint8) * _powers(pow(_FACTOR, -1, 2**64), len(data)), out=sums[1:])
    hashes: NDArray[np.uint64] = (sums[size:] - sums[:-size]) * _powers(_FACTOR, len(data) + 1)[size:]
    return hashes
