"""A source and a sink in memory, for the state machines on a virtual clock."""

import hashlib

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.errors import Status, TransferError
from ncbroadcast.ranges import Ranges

DRY_RUN = b"the manifest of a dry run"


class Slow:
    """`seconds` says how long each call takes, by name. The virtual clock collects what was `spent`."""

    activity = 0

    def __init__(self):
        self.seconds, self.spent = {}, 0.0

    def spend(self, call):
        self.spent += self.seconds.get(call, 0.0)


class MemorySource(Slow):
    """With `chunk`, a stream that gives that many bytes at a time."""

    def __init__(self, content, *, chunk=None, title="file", manifest=b"manifest"):
        super().__init__()
        self.content, self.title, self.manifest = content, title, manifest
        self.size = None if chunk else len(content)
        self.origin = hashlib.sha256(title.encode()).digest()[:8]
        self.annex, self.holes = b"", Ranges()
        self.changed = self.touched = False
        self.unreadable_from = None
        self.bytes_read = 0
        self._chunk = chunk

    def read(self, offset, buffer):
        self.spend("read")
        if self.unreadable_from is not None and offset >= self.unreadable_from:
            raise TransferError(Status.IO_ERROR, "the source cannot be read")
        part = self.content[offset : offset + min(len(buffer), self._chunk or len(buffer))]
        buffer[: len(part)] = part
        self.bytes_read += len(part)
        return len(part)

    def find_doubtful(self):
        self.spend("find_doubtful")
        if self.changed:
            raise self.changed_at(0, 0)
        touched, self.touched = self.touched, False
        return Ranges([(0, self.size)] if touched else [])

    def changed_at(self, offset, length):
        return TransferError(Status.SOURCE_CHANGED, "the source changed")


class Disk(Slow):
    """What outlives a receiver's crash. Equal bytes are held once, however many disks have them."""

    def __init__(self, pool, *, pipe=False, room=None):
        super().__init__()
        self.pipe, self.room = pipe, room
        self.blocks = {}
        self.old = b""  # an older copy
        self.copies = []
        self.changes = b"changes"  # what its sinks say that they changed
        self.trusted = Ranges()  # the part of `old` that is not read if the sender is quick
        self._pool = pool

    def open_sink(self):
        return MemorySink(self)

    def crash(self):
        pass

    def share(self, data):
        known = self._pool.setdefault((len(data), data[:64]), data)  # hashing it whole would be slow
        return known if known == data else data


class MemorySink:
    activity, changes, warning, dry_run = 0, b"changes", "", False
    similar = unneeded = Ranges()
    notices = ()

    def __init__(self, disk):
        self.ordered = disk.pipe
        self._disk = disk
        self._parts = {}
        self.changes = disk.changes

    def prepare(self, manifest, size, annex, quick):
        if size is None or self.ordered:
            return Ranges()
        self._size, old = size, self._disk.old
        self.dry_run = manifest == DRY_RUN
        self.unneeded = self._disk.trusted if quick else Ranges()
        self.similar = Ranges([(0, size)] if old else [])
        held = [(0, old), *self._disk.blocks.items()]
        return Ranges((start, min(size, start + len(data))) for start, data in held)

    def basis_files(self, offset, length):
        self._disk.spend("basis_files")
        old = self._disk.old
        return [
            BasisFile(
                0, length, offset, "old", len(old), self._size - len(old), lambda at, n: old[at : at + n]
            )
        ]

    def write_zeros(self, offset, length):
        self.write(offset, bytes(length))

    def adopt(self, offset, length, is_right):
        data = self._disk.blocks.get(offset) or self._disk.old[offset : offset + length]
        if len(data) != length or not is_right(bytearray(data)):
            return False
        self._parts[offset] = data
        return True

    def write(self, offset, data):
        self._disk.spend("write")
        if self._disk.room is not None and offset + len(data) > self._disk.room:
            raise TransferError(Status.NO_SPACE, "the disk is full")
        assert offset not in self._parts, "a block was written twice"
        assert not self.ordered or offset == sum(map(len, self._parts.values())), (
            "a pipe got a block out of turn"
        )
        self._parts[offset] = self._disk.blocks[offset] = self._disk.share(bytes(data))

    def commit(self):
        self._disk.spend("commit")
        if self.dry_run:
            return ()
        copy = bytearray(self._disk.old[: self._size] if self.unneeded else b"")
        for offset, data in sorted(self._parts.items()):
            copy[offset : offset + len(data)] = data
        self._disk.copies.append(self._disk.share(bytes(copy)))
        return ("copy",)

    def close(self, *, resumable):
        if not resumable:
            self._disk.blocks.clear()
