"""Files and folder trees as a transfer's source."""

import hashlib
import os
import socket
import stat
from collections.abc import Sequence

from ncbroadcast import limits
from ncbroadcast.errors import Status, TransferError, UsageError
from ncbroadcast.events import Notice
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.exclusions import Exclusions
from ncbroadcast.storage.failures import failing_to, shown
from ncbroadcast.storage.fingerprint import fingerprint
from ncbroadcast.storage.format.manifest import TOP, Manifest, find_problem
from ncbroadcast.storage.format.options import MirrorOptions
from ncbroadcast.storage.source.file_list import FileList, opened

_NO_OPTIONS = MirrorOptions()


class FileSource:
    """Reads files as one run of bytes, in the order of the manifest, and notices those that change."""

    def __init__(
        self,
        paths: Sequence[str | os.PathLike[str]],
        *,
        follow_links: bool = False,
        exclude: Sequence[str] = (),
        options: MirrorOptions = _NO_OPTIONS,
        quick: bool = False,
    ) -> None:
        if not paths:
            raise UsageError("there is nothing to send: name a file or folder")
        self.activity = 0
        self._quick = quick
        self._doubtful: set[int] = set()  # files whose fingerprint has changed
        roots = [os.fsencode(path) for path in paths]
        exclusions = Exclusions(exclude)
        file_list = FileList(roots, exclusions, follow_links=follow_links, archive=options.archive)
        self._entries = file_list.entries
        self._files = file_list.files
        if not self._entries:
            raise UsageError("--exclude leaves nothing to send: narrow its pattern")
        if problem := find_problem(self._entries, archive=options.archive):
            raise UsageError(f"what is to be sent {problem}: rename it or leave it out")
        self.listed = Manifest(
            self._entries,
            options,
            exclusions=exclusions,
            skipped=file_list.skipped,
            owners=file_list.owners,
            devices=file_list.devices,
            xattrs=file_list.xattrs,
        )
        self.manifest = self.listed.encode()
        self.annex = file_list.annex.encode()
        if len(self.annex) > limits.MAX_ANNEX_BYTES:
            raise UsageError(
                "there are too many hard links and sparse files: send them in parts, or pipe a tar"
            )
        unmatched = (Notice("unmatched", f"--exclude '{each}' matches nothing") for each in exclusions.unused)
        self.notices = [*file_list.warnings.notices(self.listed), *unmatched]
        offsets = self.listed.offsets
        originals = {index: index for index in file_list.holes} | file_list.annex.links
        self.holes = Ranges(
            (offsets[index] + start, offsets[index] + stop)
            for index, original in originals.items()
            for start, stop in file_list.holes.get(original, ())
        )
        self.size: int | None = self.listed.size
        first, *others = (entry.name for entry in self._entries if entry.parent == TOP)
        self.title = first.decode(errors="backslashreplace") + (f" and {len(others)} more" if others else "")
        location = b"\0".join((os.fsencode(socket.gethostname()), *map(os.path.abspath, roots)))
        self.origin = hashlib.sha256(location).digest()[:8]

    def read(self, offset: int, buffer: memoryview) -> int:
        for extent in self.listed.extents(offset, len(buffer)):
            path, _ = self._files[extent.entry]
            part = buffer[extent.within]
            with failing_to(f"read {shown(path)}"):
                try:
                    with opened(path) as descriptor:
                        count = os.preadv(descriptor, [part], extent.offset)
                        self._check_status(extent.entry, os.fstat(descriptor))
                except OSError:
                    self._stat_again(extent.entry)  # a change is the likelier cause, and explains more
                    raise
            if count != len(part):
                raise self.changed_at(offset + extent.within.start)
        return len(buffer)

    def find_doubtful(self) -> Ranges:
        """The content of files whose metadata has changed, which a chmod or a remount does too."""
        for index, (path, _) in self._files.items():
            self.activity += 1
            with failing_to(f"read {shown(path)}"):
                self._stat_again(index)
        offsets = self.listed.offsets
        return Ranges((offsets[index], offsets[index + 1]) for index in sorted(self._doubtful))

    def changed_at(self, offset: int, length: int = 1) -> TransferError:
        indices = [extent.entry for extent in self.listed.extents(offset, length)]
        index = next((each for each in indices if each in self._doubtful), indices[0])
        return _changed(self._files[index][0])

    def _stat_again(self, index: int) -> None:
        path = self._files[index][0]
        try:
            self._check_status(index, os.stat(path))
        except (FileNotFoundError, NotADirectoryError):
            raise _changed(path) from None

    def _check_status(self, index: int, status: os.stat_result) -> None:
        path, expected = self._files[index]
        same_size = stat.S_ISREG(status.st_mode) and status.st_size == self._entries[index].size
        if not (same_size or stat.S_ISBLK(status.st_mode)):
            raise _changed(path) from None
        if self._quick and status.st_mtime_ns != expected[2]:
            raise _changed(path) from None
        if fingerprint(status) != expected:
            self._doubtful.add(index)


def _changed(path: bytes) -> TransferError:
    return TransferError(Status.SOURCE_CHANGED, f"{shown(path)} changed while it was sent: send it again")
