"""Sparse files: reads around their holes, and finds the runs of zeros that can be left as holes."""

import os
from collections.abc import Iterator

from ncbroadcast.platform.filesystems import data_runs

_PAGE = 4096
_ZERO_PAGE = bytes(_PAGE)
LEAST_HOLE = 4 * _PAGE  # smaller ones would scatter a file for little gain
CHUNK_BYTES = 1 << 20


def data_chunks(descriptor: int, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
    """Reads the parts of a range that are not holes, a chunk at a time, each with its offset."""
    for first, end in data_runs(descriptor, start, stop):
        for offset in range(first, end, CHUNK_BYTES):
            yield offset, os.pread(descriptor, min(CHUNK_BYTES, end - offset), offset)


def is_zeros(data: bytes | bytearray) -> bool:
    return data == bytes(len(data))


def nonzero_runs(data: memoryview, offset: int) -> Iterator[tuple[int, int]]:
    """The parts of `data` that need writing, if it lies at `offset` in a file that reads as zeros."""
    first = -offset % _PAGE
    probes = bytes(data[first : len(data) - _PAGE + 1 : _PAGE]) if len(data) >= LEAST_HOLE else b""
    pending = page = 0
    # `probes` has the first byte of each page. Only where several in a row are zero are the pages compared.
    while (page := probes.find(bytes(LEAST_HOLE // _PAGE), page)) >= 0:
        start = stop = first + page * _PAGE
        while _ZERO_PAGE.startswith(part := data[stop : stop + _PAGE]) and part:
            stop += len(part)
        if stop - start >= LEAST_HOLE:
            start = 0 if start == first and _ZERO_PAGE.startswith(data[:first]) else start
            if start > pending:
                yield pending, start
            pending = stop
        page = (stop - first) // _PAGE + 1
    if pending < len(data):
        yield pending, len(data)
