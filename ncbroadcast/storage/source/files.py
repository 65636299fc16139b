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
from ncbroadcast.storage.failures import failing_to, shown
from ncbroadcast.storage.format.manifest import TOP, Manifest, find_objection
from ncbroadcast.storage.source.exclusions import Exclusions
from ncbroadcast.storage.source.listing import Listing, opened, signature


class FileSource:
    def __init__(
        self,
        paths: Sequence[str | os.PathLike[str]],
        *,
        follow_links: bool = False,
        exclude: Sequence[str] = (),
    ) -> None:
        if not paths:
            raise UsageError("there is nothing to send: name a file or folder")
        self.activity = 0
        self._doubtful: set[int] = set()
        roots, exclusions = [os.fsencode(path) for path in paths], Exclusions(exclude)
        listing = Listing(roots, exclusions, follow_links=follow_links)
        self._entries, self._files = listing.entries, listing.files
        if not self._entries:
            raise UsageError("--exclude leaves nothing to send: narrow its pattern")
        if objection := find_objection(self._entries):
            raise UsageError(f"what is to be sent {objection}: rename it or leave it out")
        self._manifest = Manifest(self._entries)
        self.manifest, self.annex = self._manifest.encode(), listing.annex.encode()
        if len(self.annex) > limits.MAX_ANNEX_BYTES:
            raise UsageError(
                "there are too many hard links and sparse files: send them in parts, or pipe a tar"
            )
        self.notices = list(listing.caveats.notices(self._manifest))
        self.notices += (
            Notice("unmatched", f"--exclude '{each}' matches nothing") for each in exclusions.unused
        )
        offsets, originals = (
            self._manifest.offsets,
            {index: index for index in listing.holes} | listing.annex.links,
        )
        self.holes = Ranges(
            (offsets[index] + start, offsets[index] + stop)
            for index, original in originals.items()
            for start, stop in listing.holes.get(original, ())
        )
        self.size: int | None = self._manifest.size
        first = self._entries[0].name.decode(errors="backslashreplace")
        others = sum(entry.parent == TOP for entry in self._entries) - 1
        self.title = first + (f" and {others} more" if others else "")
        whereabouts = b"\0".join((os.fsencode(socket.gethostname()), *map(os.path.abspath, roots)))
        self.origin = hashlib.sha256(whereabouts).digest()[:8]

    def read(self, offset: int, buffer: memoryview) -> int:
        for extent in self._manifest.extents(offset, len(buffer)):
            path, part = self._files[extent.entry][0], buffer[extent.within]
            with failing_to(f"read {shown(path)}"):
                try:
                    with opened(path) as descriptor:
                        count = os.preadv(descriptor, [part], extent.offset)
                        self._compare(extent.entry, os.fstat(descriptor))
                except OSError:
                    self._look_again(extent.entry)  # a change is the likelier cause, and explains more
                    raise
            if count != len(part):
                raise self.changed_at(offset + extent.within.start)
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
        indices = [extent.entry for extent in self._manifest.extents(offset, length)]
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
        same_size = stat.S_ISREG(status.st_mode) and status.st_size == self._entries[index].size
        if not (same_size or stat.S_ISBLK(status.st_mode)):
            raise _changed(path) from None
        if signature(status) != expected:
            self._doubtful.add(index)


def _changed(path: bytes) -> TransferError:
    return TransferError(Status.SOURCE_CHANGED, f"{shown(path)} changed while it was sent: send it again")
