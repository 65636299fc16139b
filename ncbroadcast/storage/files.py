"""Files and folder trees as a transfer's source."""

import hashlib
import os
import socket
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ncbroadcast import limits
from ncbroadcast.errors import Status, TransferError, UsageError
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.caveats import Caveats
from ncbroadcast.storage.failures import failing_to, shown
from ncbroadcast.storage.manifest import PERMISSIONS, TOP, Entry, Manifest, find_objection

Signature = tuple[int, int, int, int]


def signature(status: os.stat_result) -> Signature:
    """Changes whenever a file's content does, since nobody can set a ctime back, and at other times too."""
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class FileSource:
    """A symlink that is named is followed; one inside a folder is sent as a symlink, or followed."""

    def __init__(self, paths: Sequence[str | os.PathLike[str]], *, follow_links: bool = False) -> None:
        if not paths:
            raise UsageError("there is nothing to send: name a file or folder")
        self.activity = 0
        self._follow_links, self._caveats = follow_links, Caveats()
        self._folders: dict[int, tuple[int, int]] = {}  # device and inode, to find loops of symlinks
        self._doubtful: set[int] = set()
        self._entries: list[Entry] = []
        self._files: dict[int, tuple[bytes, Signature]] = {}
        roots = [os.fsencode(path) for path in paths]
        for root in roots:
            self._scan(root)
        if objection := find_objection(self._entries):
            raise UsageError(f"what is to be sent {objection}: rename it or leave it out")
        self._manifest = Manifest(self._entries)
        self.manifest = self._manifest.encode()
        self.notices = list(self._caveats.notices(self._manifest))
        self.size: int | None = self._manifest.size
        first = self._entries[0].name.decode(errors="backslashreplace")
        self.title = first + (f" and {len(roots) - 1} more" if len(roots) > 1 else "")
        whereabouts = b"\0".join((os.fsencode(socket.gethostname()), *map(os.path.abspath, roots)))
        self.origin = hashlib.sha256(whereabouts).digest()[:8]

    def read(self, offset: int, buffer: memoryview) -> int:
        for piece in self._manifest.pieces(offset, len(buffer)):
            path, part = self._files[piece.entry][0], buffer[piece.within]
            with failing_to(f"read {shown(path)}"):
                try:
                    with _opened(path) as descriptor:
                        count = os.preadv(descriptor, [part], piece.offset)
                        self._compare(piece.entry, os.fstat(descriptor))
                except OSError:
                    self._look_again(piece.entry)  # a change is the likelier cause, and explains more
                    raise
            if count != len(part):
                raise self.changed_at(offset + piece.within.start)
        return len(buffer)

    def find_doubtful(self) -> Ranges:
        """The content of files whose metadata has changed, which a chmod or a remount does too."""
        for index, (path, _) in self._files.items():
            self.activity += 1
            with failing_to(f"read {shown(path)}"):
                self._look_again(index)
        offsets = self._manifest.offsets
        return Ranges((offsets[index], offsets[index + 1]) for index in sorted(self._doubtful))

    def changed_at(self, offset: int, length: int = 1) -> TransferError:
        indices = [piece.entry for piece in self._manifest.pieces(offset, length)]
        return _changed(
            self._files[next((each for each in indices if each in self._doubtful), indices[0])][0]
        )

    def _look_again(self, index: int) -> None:
        path = self._files[index][0]
        try:
            self._compare(index, os.stat(path))
        except (FileNotFoundError, NotADirectoryError):
            raise _changed(path) from None

    def _compare(self, index: int, status: os.stat_result) -> None:
        path, expected = self._files[index]
        if not stat.S_ISREG(status.st_mode) or status.st_size != self._entries[index].size:
            raise _changed(path) from None
        if signature(status) != expected:
            self._doubtful.add(index)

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
        followed = self._follow_links and stat.S_ISLNK(status.st_mode)
        if followed and not self._is_ancestor(target := _target_of(path), parent):
            status = target
        elif self._follow_links and self._is_ancestor(status, parent):
            raise UsageError(f"{shown(path)} lies inside itself, by way of a symlink: drop --follow-links")
        kind, index = stat.S_IFMT(status.st_mode), len(self._entries)
        name = os.path.basename(os.path.abspath(path) if parent == TOP else path)
        mtime_ns = max(-(2**63), min(2**63 - 1, status.st_mtime_ns))
        entry = Entry(parent, name, kind | status.st_mode & PERMISSIONS, 0, mtime_ns)
        if kind in (stat.S_IFDIR, stat.S_IFREG):
            self._caveats.note(path, status, followed=followed)
        if kind == stat.S_IFDIR:
            self._folders[index] = status.st_dev, status.st_ino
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
            self._caveats.skip(path)
        return []

    def _is_ancestor(self, status: os.stat_result, parent: int) -> bool:
        while parent != TOP and self._folders[parent] != (status.st_dev, status.st_ino):
            parent = self._entries[parent].parent
        return parent != TOP


@contextmanager
def _opened(path: bytes) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # in case a pipe has taken the file's place
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _target_of(link: bytes) -> os.stat_result:
    try:
        return os.stat(link)
    except OSError as error:
        cure = "mend or remove it, or drop --follow-links"
        raise UsageError(f"cannot follow the symlink {shown(link)}: {error.strerror}; {cure}") from None


def _not_a_file(path: bytes) -> UsageError:
    name = shown(path)
    return UsageError(f"{name} is not an ordinary file or folder: stream it with ncb-send - < {name}")


def _changed(path: bytes) -> TransferError:
    return TransferError(Status.SOURCE_CHANGED, f"{shown(path)} changed while it was sent: send it again")
