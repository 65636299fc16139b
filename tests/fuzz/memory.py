"""A source and a sink in memory, which assert that they are used as the storage interface promises."""

import stat

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.errors import Status, TransferError
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.format.manifest import TOP, Entry, Manifest


class MemorySource:
    title, origin, activity = "file", b"original", 0
    annex, holes = b"", Ranges()

    def __init__(self, content, *, stream):
        self.content, self.size = content, None if stream else len(content)
        self.manifest = Manifest([Entry(TOP, b"file", stat.S_IFREG | 0o644, self.size or 0, 0)]).encode()
        self.broken = False

    def read(self, offset, buffer):
        self.find_doubtful()
        assert self.size is None or 0 <= offset <= self.size - len(buffer)
        data = self.content[offset : offset + len(buffer)]
        buffer[: len(data)] = data
        return len(data)

    def find_doubtful(self):
        if self.broken:
            raise TransferError(Status.SOURCE_CHANGED, "the source changed")
        return Ranges()


class MemorySink:
    changes, warning, dry_run, unneeded = b"changes", "", False, Ranges()
    notices = ()

    def __init__(self, earlier, *, ordered):
        self.ordered, self.activity = ordered, 0
        self.content = bytearray()
        self.prepared = self.committed = self.closed = self.broken = False
        self._earlier = b"" if ordered else earlier

    def prepare(self, manifest, size, annex, quick):
        assert not (self.prepared or self.closed)
        Manifest.decode(manifest).require_offered(size)
        self.prepared, self._size = True, size
        self.content = bytearray(self._earlier[: size or 0])
        self.similar = Ranges([(0, size or 0)] if self._earlier else [])
        return Ranges([(0, len(self.content))])

    def basis_files(self, offset, length):
        self._check_usable()
        assert length > 0 and 0 <= offset <= self._size - length
        old = self._earlier
        return [
            BasisFile(
                0, length, offset, "old", len(old), self._size - len(old), lambda at, n: old[at : at + n]
            )
        ]

    def write_zeros(self, offset, length):
        self.write(offset, bytes(length))

    def adopt(self, offset, length, is_right):
        self._check_usable()
        assert length > 0 and 0 <= offset <= self._size - length
        return is_right(self.content[offset : offset + length])

    def write(self, offset, data):
        self._check_usable()
        assert self._size is None or 0 <= offset <= self._size - len(data)
        assert offset == len(self.content) or not (self.ordered or self._size is None)
        self.content = self.content.ljust(offset, b"\0")
        self.content[offset : offset + len(data)] = data

    def commit(self):
        self._check_usable()
        self.committed = True
        return ("file",)

    def close(self, *, resumable):
        self.closed = True

    def _check_usable(self):
        assert self.prepared and not (self.committed or self.closed)
        if self.broken:
            raise TransferError(Status.NO_SPACE, "the disk is full")
