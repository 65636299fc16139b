"""Finds zeros, in files without reading them and in memory without looking at every byte."""

import errno
import os
from collections.abc import Iterator

_PAGE = 4096
_ZERO_PAGE = bytes(_PAGE)
_LEAST_HOLE = 4 * _PAGE  # smaller ones would scatter a file for little gain
CHUNK_BYTES = 1 << 20


def data_runs(descriptor: int, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """The parts of a range that are not holes. Where the system cannot tell, that is all of it."""
    while start < stop:
        try:
            start = os.lseek(descriptor, start, os.SEEK_DATA)
            end = min(stop, os.lseek(descriptor, start, os.SEEK_HOLE))
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            end = stop
        if start >= end:
            return
        yield start, end
        start = end


def data_chunks(descriptor: int, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
    """The same parts, read a chunk at a time, each with its offset."""
    for first, end in data_runs(descriptor, start, stop):
        for offset in range(first, end, CHUNK_BYTES):
            yield offset, os.pread(descriptor, min(CHUNK_BYTES, end - offset), offset)


def is_zeros(data: bytes) -> bool:
    return data == bytes(len(data))


def solid_runs(data: memoryview, offset: int) -> Iterator[tuple[int, int]]:
    """The parts of `data` that need writing, if it lies at `offset` in a file that reads as zeros."""
    first = -offset % _PAGE
    probes = bytes(data[first : len(data) - _PAGE + 1 : _PAGE]) if len(data) >= _LEAST_HOLE else b""
    solid = page = 0
    while (page := probes.find(bytes(_LEAST_HOLE // _PAGE), page)) >= 0:
        start = stop = first + page * _PAGE
        while _ZERO_PAGE.startswith(part := data[stop : stop + _PAGE]) and part:
            stop += len(part)
        if stop - start >= _LEAST_HOLE:
            start = 0 if start == first and _ZERO_PAGE.startswith(data[:first]) else start
            if start > solid:
                yield solid, start
            solid = stop
        page = (stop - first) // _PAGE + 1
    if solid < len(data):
        yield solid, len(data)


def write_all(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    done = 0
    while done < len(data):
        done += os.pwrite(descriptor, data[done:], offset + done)
