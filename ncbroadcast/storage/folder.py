"""A folder as a transfer's destination: each file in it is whole or absent."""

import os
import stat
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, suppress

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.failures import failing_to, shown
from ncbroadcast.storage.files import Signature, signature
from ncbroadcast.storage.manifest import TOP, Manifest, Piece
from ncbroadcast.storage.publish import CHUNK_BYTES, Publisher, restamp
from ncbroadcast.storage.staging import Staging, sync_file_system, syncs_together, write_all
from ncbroadcast.storage.tree import Tree

_WRITE_BEHIND_BYTES = 1 << 18  # a write this large starts for the disk at once, so the last sync is short


class FolderSink:
    ordered = False

    # Set by `prepare`, which comes before everything but `close`.
    _manifest: Manifest
    _tree: Tree
    _staging: Staging

    def __init__(self, path: str, *, overwrite: bool) -> None:
        self.activity = 0
        self._path, self._overwrite = path, overwrite
        self._cleanup = ExitStack()
        self._streaming = self._resumable = False
        self._staged: dict[int, int] = {}  # lengths
        self._existing: dict[int, Signature] = {}  # files already here, of the right name and size
        self._borrowed: defaultdict[int, Ranges] = defaultdict(Ranges)  # parts of those that are right
        self._conflicts: set[int] = set()  # entries whose names something different holds

    def prepare(self, manifest: bytes, size: int | None) -> Ranges:
        self._manifest, self._streaming = Manifest.decode(manifest), size is None
        self._manifest.require_offered(size)
        with failing_to(f"write in {self._path}"):
            out = os.open(self._path, os.O_RDONLY | os.O_DIRECTORY)
            self._cleanup.callback(os.close, out)
            self._tree = Tree(out, self._manifest)
            self._cleanup.callback(self._tree.close)
            self._look_at_existing()
            self._staging = Staging(out, self._manifest)
            self._cleanup.callback(lambda: self._staging.close(keep=self._resumable))
            return self._find_candidates(os.fstatvfs(out))

    def adopt(self, offset: int, length: int, is_right: Callable[[bytearray], bool]) -> bool:
        pieces = list(self._manifest.pieces(offset, length))
        present = [piece for piece in pieces if piece.entry in self._existing]
        unstaged = [piece for piece in present if not self._is_staged(piece)]
        # A staged file has holes where the existing file was right, so that gets a turn even there.
        for borrowed in [unstaged] if unstaged == present else [unstaged, present]:
            try:
                data = self._gather(pieces, {piece.entry for piece in borrowed})
            except OSError:
                return False  # then it is simply sent
            if is_right(data):
                for entry, start, within in borrowed:
                    self._borrowed[entry].add(start, start + within.stop - within.start)
                return True
        if len(pieces) == len(present) == 1 and not self._overwrite:
            self._conflicts.add(pieces[0].entry)
            self._give_up_if_all_conflict()
        return False

    def write(self, offset: int, data: memoryview) -> None:
        pieces = (
            [Piece(0, offset, slice(0, len(data)))]
            if self._streaming
            else self._manifest.pieces(offset, len(data))
        )
        for index, start, within in pieces:
            if index in self._conflicts:
                continue
            part = data[within]
            with (
                failing_to(f"write {shown(self._manifest.path(index))}"),
                self._staging.opened(index) as descriptor,
            ):
                write_all(descriptor, part, start)
                if len(part) >= _WRITE_BEHIND_BYTES and hasattr(os, "posix_fadvise"):
                    os.posix_fadvise(descriptor, start, len(part), os.POSIX_FADV_DONTNEED)
            self._staged[index] = max(self._staged.get(index, 0), start + len(part))

    def commit(self) -> tuple[str, ...]:
        if self._streaming:
            self._manifest = Manifest([self._manifest.entries[0]._replace(size=self._staged.get(0, 0))])
        entries = self._manifest.entries
        unchanged = {
            index for index in self._existing if self._borrowed[index].covers(0, entries[index].size)
        }
        for index, entry in enumerate(entries):
            if stat.S_ISREG(entry.mode) and index not in self._conflicts:
                with failing_to(f"write {shown(self._manifest.path(index))}"):
                    if index not in unchanged:
                        self._complete(index)
                    if index in unchanged or self._borrowed.get(index):
                        self._check_existing(index)
            self._tick()
        if syncs_together(len(entries)):
            with failing_to("sync the files"):
                sync_file_system(self._staging.folder)
        Publisher(self._manifest, self._tree, self._staging, self._overwrite, self._tick).publish(
            self._conflicts, unchanged
        )
        if self._conflicts:
            raise self._conflict()
        self.close(resumable=False)  # whoever hears of the success must find no partial folder
        return tuple(
            os.path.join(self._path, os.fsdecode(entry.name)) for entry in entries if entry.parent == TOP
        )

    def close(self, *, resumable: bool) -> None:
        self._resumable = resumable
        with suppress(OSError):
            self._cleanup.close()

    def _tick(self) -> None:
        self.activity += 1

    def _is_staged(self, piece: Piece) -> bool:
        return self._staged.get(piece.entry, 0) >= piece.offset + piece.within.stop - piece.within.start

    def _gather(self, pieces: list[Piece], from_existing: set[int]) -> bytearray:
        data = bytearray(pieces[-1].within.stop)
        for index, start, within in pieces:
            file = (
                self._tree.opened(index)
                if index in from_existing
                else self._staging.opened(index, os.O_RDONLY)
            )
            with file as descriptor:
                os.preadv(descriptor, [memoryview(data)[within]], start)
        return data

    def _look_at_existing(self) -> None:
        """Looks at what holds each name now, so that no time is spent on files that will not be taken."""
        for index, entry in enumerate(self._manifest.entries):
            self._tick()
            if entry.parent in self._conflicts:
                self._conflicts.add(index)
                continue
            with failing_to(f"look at {shown(self._manifest.path(index))}"):
                existing = self._tree.existing(index)
            if existing:
                same_kind = stat.S_IFMT(existing.st_mode) == stat.S_IFMT(entry.mode)
                if same_kind and (not stat.S_ISREG(entry.mode) or self._streaming):
                    continue
                if same_kind and existing.st_size == entry.size:
                    self._existing[index] = signature(existing)
                elif stat.S_ISDIR(existing.st_mode) or not self._overwrite:
                    self._conflicts.add(index)
        self._give_up_if_all_conflict()

    def _find_candidates(self, disk: os.statvfs_result) -> Ranges:
        begun = self._staging.recover()
        candidates, needed = Ranges(), 0
        for index, entry in enumerate(self._manifest.entries):
            earlier = None if self._streaming else begun.get(index)
            length, allocated = (earlier.st_size, 512 * earlier.st_blocks) if earlier else (0, 0)
            if length:
                self._staged[index] = length
            start = self._manifest.offsets[index]
            candidates.add(
                start, start + (entry.size if index in self._existing else min(length, entry.size))
            )
            if index not in self._existing and index not in self._conflicts:
                needed += max(0, entry.size - allocated)
        free = disk.f_bavail * disk.f_frsize
        if disk.f_blocks and needed > free:
            raise TransferError(
                Status.NO_SPACE, f"{needed:,} bytes are needed and {free:,} are free: free some space"
            )
        return candidates

    def _complete(self, index: int) -> None:
        """Gives a staged file the parts found in the existing file, and its final length, mode and time."""
        entry = self._manifest.entries[index]
        with self._staging.opened(index) as descriptor:
            if self._borrowed.get(index):
                self._copy_borrowed(index, descriptor)
            os.ftruncate(descriptor, entry.size)
            restamp(descriptor, entry)
            if not syncs_together(len(self._manifest.entries)):
                os.fsync(descriptor)

    def _copy_borrowed(self, index: int, staged: int) -> None:
        with self._tree.opened(index) as existing:
            for start, stop in self._borrowed[index]:
                for offset in range(start, stop, CHUNK_BYTES):
                    write_all(staged, os.pread(existing, min(CHUNK_BYTES, stop - offset), offset), offset)
                    self._tick()

    def _check_existing(self, index: int) -> None:
        existing = self._tree.existing(index)
        if existing is None or signature(existing) != self._existing[index]:
            name = shown(self._manifest.path(index))
            raise TransferError(
                Status.IO_ERROR, f"{name} was changed here during the transfer: send it again"
            )

    def _give_up_if_all_conflict(self) -> None:
        if len(self._conflicts) == len(self._manifest.entries):
            raise self._conflict()

    def _conflict(self) -> TransferError:
        roots = [
            index
            for index in sorted(self._conflicts)
            if self._manifest.entries[index].parent not in self._conflicts
        ]
        more = f" (and {len(roots) - 1} more)" if len(roots) > 1 else ""
        kind, cure = "a different", "run ncb-recv with --overwrite to replace it"
        with suppress(OSError):
            if (existing := self._tree.existing(roots[0])) and stat.S_ISDIR(existing.st_mode):
                cure = "remove the folder in its way"  # which not even --overwrite does
            elif self._is_unreadable(roots[0]):
                kind, cure = "an unreadable", f"let ncb-recv read it, or {cure}"
        name = shown(self._manifest.path(roots[0]))
        return TransferError(Status.EXISTS, f"{kind} {name}{more} was kept: {cure}")

    def _is_unreadable(self, index: int) -> bool:
        """Whether what holds the name may be the same, for all that this user can tell."""
        if index in self._existing or self._streaming:
            try:
                with self._tree.opened(index):
                    pass
            except PermissionError:
                return True
        return False
