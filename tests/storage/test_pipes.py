import fcntl
import io
import os
import random
import resource
from concurrent.futures import ThreadPoolExecutor

import pytest

from ncbroadcast.errors import Status, UsageError
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.sink.pipe import PipeSink
from ncbroadcast.storage.source.pipe import PipeSource
from tests.storage.support import fails, file, folder

raw_or_buffered = pytest.mark.parametrize("buffering", [0, -1], ids=["raw", "buffered"])


def read(source, length):
    buffer = bytearray(length)
    count = source.read(0, memoryview(buffer))
    return count and bytes(buffer[:count])


def test_a_stream_fills_whole_blocks_until_its_end(monkeypatch):
    monkeypatch.setattr("ncbroadcast.storage.source.pipe._FLUSH_SECONDS", 60)
    source = PipeSource(io.BytesIO(b"0123456789"), "digits")
    assert [read(source, 4) for _ in range(5)] == [b"0123", b"4567", b"89", 0, 0]
    Manifest.decode(source.manifest).require_offered(source.size)


@pytest.mark.parametrize(("buffering", "blocking"), [(0, True), (0, False), (-1, True), (-1, False)])
def test_a_slow_producer_is_not_waited_for(buffering, blocking):
    reading, writing = os.pipe()
    os.set_blocking(reading, blocking)
    with open(reading, "rb", buffering) as stream:
        source = PipeSource(stream, "slow")
        assert read(source, 100) is None
        os.write(writing, b"early")
        assert read(source, 100) == b"early"
        os.close(writing)
        assert read(source, 100) == 0


@pytest.mark.parametrize("name", ["", "..", "a/b"])
def test_a_stream_needs_a_file_name(name):
    with pytest.raises(UsageError, match=r"--stream-name .* not a file name"):
        PipeSource(io.BytesIO(), name)


@raw_or_buffered
@pytest.mark.parametrize("blocking", [True, False])
def test_a_sink_waits_for_its_reader_and_loses_nothing(buffering, blocking):
    data = random.Random(0).randbytes(1_000_003)
    reading, writing = os.pipe()
    os.set_blocking(writing, blocking)
    with ThreadPoolExecutor(1) as pool, open(reading, "rb", 0) as reader:
        copy = pool.submit(lambda: b"".join(iter(lambda: reader.read(1000), b"")))
        with open(writing, "wb", buffering) as stream:
            sink = PipeSink(stream)
            sink.write(0, memoryview(data))
            assert sink.commit() == () and sink.activity > 10
        assert copy.result(60) == data


def test_descriptors_past_1023():
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limit[0], 2048), limit[1]))
    low = os.pipe()
    reading, writing = (fcntl.fcntl(each, fcntl.F_DUPFD, 1024) for each in low)
    for each in low:
        os.close(each)
    os.set_blocking(writing, False)
    with ThreadPoolExecutor(1) as pool, open(reading, "rb", 0) as reader, open(writing, "wb", 0) as writer:
        written = pool.submit(PipeSink(writer).write, 0, memoryview(bytes(300_000)))
        source = PipeSource(reader, "high")
        assert sum(len(read(source, 300_000) or b"") for _ in range(50) if not written.done()) > 200_000
        written.result(60)


def test_each_block_reaches_the_reader_at_once():
    behind = io.BytesIO()
    sink = PipeSink(io.BufferedWriter(behind))
    sink.write(0, memoryview(b"a line\n"))
    assert behind.getvalue() == b"a line\n"


def test_a_reader_that_has_gone_fails_the_transfer():
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb", 0) as stream, fails(Status.IO_ERROR, "the program that reads it has stopped"):
        PipeSink(stream).write(0, memoryview(b"x"))


@pytest.mark.parametrize("entries", [[folder(b"d")], [file(b"a"), file(b"b")]])
def test_only_one_file_fits_a_pipe(entries):
    with fails(Status.REFUSED, "only one file fits a pipe"):
        PipeSink(io.BytesIO()).prepare(Manifest(entries).encode(), 0)
