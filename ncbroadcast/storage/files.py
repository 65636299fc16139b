"""Files and folder trees as a transfer's source."""

import hashlib
import os
import socket
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from ncbroadcast import limits
from ncbroadcast.errors import Status, TransferError, UsageError
from ncbroadcast.storage.failures import failing_to, shown
from ncbroadcast.storage.manifest import PERMISSIONS, TOP, Entry, Manifest, find_objection

Signature = tuple[int, int, int, int]


def signature(status: os.stat_result) -> Signature:
    """Changes whenever a file's content does: nobody can set a ctime back."""
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class FileSource:
    """A symlink that is named is followed; one inside a folder is sent as a symlink."""

    def __init__(self, paths: Sequence[str | os.PathLike[str]]) -> None:
        if not paths:
            raise UsageError("there is nothing to send: name a file or folder")
        self.activity = 0
        self.skipped: list[str] = []  # devices, sockets and pipes inside folders
        self._entries: list[Entry] = []
        self._files: dict[int, tuple[bytes, Signature]] = {}
        roots = [os.fsencode(path) for path in paths]
        for root in roots:
            self._scan(root)
        if objection := find_objection(self._entries):
            raise UsageError(f"what is to be sent {objection}: rename it or leave it out")
        self._manifest = Manifest(self._entries)
        self.manifest = self._manifest.encode()
        self.size: int | None = self._manifest.size
        first = self._entries[0].name.decode(errors="backslashreplace")
        self.title = first + (f" and {len(roots) - 1} more" if len(roots) > 1 else "")
        whereabouts = b"\0".join((os.fsencode(socket.gethostname()), *map(os.path.abspath, roots)))
        self.origin = hashlib.sha256(whereabouts).digest()[:8]

    def read(self, offset: int, buffer: memoryview) -> int:
        for piece in self._manifest.pieces(offset, len(buffer)):
            path, expected = self._files[piece.entry]
            part = buffer[piece.within]
            with failing_to(f"read {shown(path)}"):
                try:
                    with _opened(path) as descriptor:
                        count = os.preadv(descriptor, [part], piece.offset)
                        if count != len(part) or signature(os.fstat(descriptor)) != expected:
                            raise _changed(path)
                except OSError:
                    _confirm(path, expected)  # a change is the likelier cause, and the better explanation
                    raise
        return len(buffer)

    def confirm_unchanged(self) -> None:
        for path, expected in self._files.values():
            self.activity += 1
            with failing_to(f"read {shown(path)}"):
                _confirm(path, expected)

    def _scan(self, root: bytes) -> None:
        pending = [(TOP, root)]
        while pending:
            parent, path = pending.pop()
            try:
                pending += self._add(parent, path)
            except OSError as error:
                raise UsageError(
                    f"cannot read {shown(path)}: {error.strerror}; check the path and its permissions"
                ) from None
            if len(self._entries) > limits.MAX_FILES:
                raise UsageError(
                    f"there are over {limits.MAX_FILES:,} files: send them in parts, or pipe a tar"
                )

    def _add(self, parent: int, path: bytes) -> list[tuple[int, bytes]]:
        """Lists one entry, and gives its children, last first."""
        status = os.stat(path, follow_symlinks=parent == TOP)
        kind, index = stat.S_IFMT(status.st_mode), len(self._entries)
        name = os.path.basename(os.path.abspath(path) if parent == TOP else path)
        mtime_ns = max(-(2**63), min(2**63 - 1, status.st_mtime_ns))
        entry = Entry(parent, name, kind | status.st_mode & PERMISSIONS, 0, mtime_ns)
        if kind == stat.S_IFDIR:
            self._entries.append(entry)
            return [(index, os.path.join(path, child)) for child in sorted(os.listdir(path), reverse=True)]
        if kind == stat.S_IFREG:
            with _opened(path) as descriptor:  # so that an unreadable file is refused now
                if not status.st_size and os.read(descriptor, 1) and not os.fstat(descriptor).st_size:
                    raise _not_a_file(path)  # as in /proc: it would arrive empty
            self._entries.append(entry._replace(size=status.st_size))
            self._files[index] = path, signature(status)
        elif kind == stat.S_IFLNK:
            self._entries.append(entry._replace(target=os.readlink(path)))
        elif parent == TOP:
            raise _not_a_file(path)
        else:
            self.skipped.append(shown(path))
        return []


@contextmanager
def _opened(path: bytes) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # in case a pipe has taken the file's place
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _confirm(path: bytes, expected: Signature) -> None:
    with suppress(FileNotFoundError, NotADirectoryError):
        if signature(os.stat(path)) == expected:
            return
    raise _changed(path) from None


def _not_a_file(path: bytes) -> UsageError:
    name = shown(path)
    return UsageError(f"{name} is not an ordinary file or folder: stream it with ncb-send - < {name}")


def _changed(path: bytes) -> TransferError:
    return TransferError(Status.SOURCE_CHANGED, f"{shown(path)} changed while it was sent: send it again")
