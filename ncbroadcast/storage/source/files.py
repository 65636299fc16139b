"""Files and folder trees as a transfer's source."""

import errno
import hashlib
import os
import socket
import stat
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

from ncbroadcast import limits
from ncbroadcast.errors import Status, TransferError, UsageError
from ncbroadcast.events import Notice
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.exclusions import Exclusions
from ncbroadcast.storage.failures import describe, shown
from ncbroadcast.storage.format.manifest import RESERVED_PREFIX, TOP, Manifest, clamp_time, find_problem
from ncbroadcast.storage.format.options import MirrorOptions
from ncbroadcast.storage.source.file_list import FOLDER_FLAGS, READ_FLAGS, FileList

_NO_OPTIONS = MirrorOptions()
_GONE = errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EINVAL  # something else has the name, or nothing does


class _Locator:
    """Finds entries by their folder's descriptor, which saves walking a whole path for each."""

    def __init__(self, manifest: Manifest, paths: dict[int, bytes], *, follow_links: bool) -> None:
        self._entries = manifest.entries
        self._paths = paths
        self._follow_links = follow_links
        self._flags = READ_FLAGS if follow_links else READ_FLAGS | os.O_NOFOLLOW
        self._folder = TOP
        self._descriptor: int | None = None

    def open(self, index: int) -> int:
        entry = self._entries[index]
        if entry.parent == TOP:
            return os.open(self._paths[index], READ_FLAGS)
        if entry.parent != self._folder:
            self._enter(entry.parent)
        return os.open(entry.name, self._flags, dir_fd=self._descriptor)

    def stat(self, index: int) -> os.stat_result:
        entry = self._entries[index]
        if entry.parent == TOP:
            return os.stat(self._paths[index])
        if entry.parent != self._folder:
            self._enter(entry.parent)
        return os.stat(entry.name, dir_fd=self._descriptor, follow_symlinks=self._follow_links)

    def readlink(self, index: int) -> bytes:
        entry = self._entries[index]
        if entry.parent != self._folder:
            self._enter(entry.parent)
        return os.readlink(entry.name, dir_fd=self._descriptor)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._folder = TOP
        self._descriptor = None

    def _enter(self, folder: int) -> None:
        self.close()
        self._descriptor = os.open(self._paths[folder], FOLDER_FLAGS)
        self._folder = folder


class FileSource:
    """Reads files as one run of bytes, in the order of the manifest, and notices those that change."""

    def __init__(
        self,
        paths: Sequence[str | os.PathLike[str]],
        *,
        follow_links: bool = False,
        exclude: Iterable[str] = (),
        options: MirrorOptions = _NO_OPTIONS,
        quick: bool = False,
    ) -> None:
        if not paths:
            raise UsageError("there is nothing to send: name a file or folder")
        self.activity = 0
        self._quick = quick
        self._follow_links = follow_links
        self._doubtful: set[int] = set()  # files whose stamp has ever changed
        self._unreported: set[int] = set()  # and those whose has since `find_doubtful` last returned
        roots = [os.fsencode(path) for path in paths]
        exclusions = Exclusions(exclude)
        file_list = FileList(roots, exclusions, options, follow_links=follow_links)
        self.listed = file_list.manifest
        self._entries = self.listed.entries
        self._paths = file_list.paths
        self._stamps = file_list.stamps
        if not self._entries:
            raise UsageError("--exclude leaves nothing to send: narrow its pattern")
        if problem := find_problem(self._entries, archive=options.archive):
            raise UsageError(f"what is to be sent {problem}: rename it or leave it out")
        self.manifest = self.listed.encode()
        self.annex = file_list.annex.encode()
        if len(self.annex) > limits.MAX_ANNEX_BYTES:
            raise UsageError(
                "there are too many hard links and sparse files: send them in parts, or pipe a tar"
            )
        effect = " here, and only spares what receivers have" if options.delete else ""
        unmatched = (
            Notice("unmatched", f"--exclude '{each}' matches nothing{effect}") for each in exclusions.unused
        )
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
        self._stamps.wait_for_tick()

    def read(self, offset: int, buffer: memoryview) -> int:
        locator = self._locator()
        try:
            for index, start, within in self.listed.extents(offset, len(buffer)):
                part = buffer[within]
                descriptor = locator.open(index)
                try:
                    count = os.preadv(descriptor, [part], start)
                    status = os.fstat(descriptor)
                finally:
                    os.close(descriptor)
                if count != len(part):
                    raise self._changed(index)
                if not self._stamps.matches(index, status):
                    self._doubt(index, status)
        except OSError as error:
            self._check(locator, index)  # a change is the likelier cause, and explains more
            raise self._unreadable(index, error) from None
        finally:
            locator.close()
        return len(buffer)

    def find_doubtful(self) -> Ranges:
        """The content of files whose metadata has changed since the last call, as by a chmod or a remount.

        A write from now on, as while that content is read again, shows in the next call.
        """
        # A folder may have been listed half made or half removed, which --delete must not copy.
        kinds = (stat.S_IFREG, stat.S_IFDIR) if self.listed.options.delete else (stat.S_IFREG,)
        locator = self._locator()
        try:
            for index, entry in enumerate(self._entries):
                if stat.S_IFMT(entry.mode) in kinds:
                    self.activity += 1
                    self._check(locator, index)
                elif entry.target:
                    self._check_symlink(locator, index)
        finally:
            locator.close()
        self._stamps.wait_for_tick()
        offsets = self.listed.offsets
        doubtful = Ranges((offsets[index], offsets[index + 1]) for index in sorted(self._unreported))
        self._unreported.clear()
        return doubtful

    def changed_at(self, offset: int, length: int = 1) -> TransferError:
        indices = [extent.entry for extent in self.listed.extents(offset, length)]
        return self._changed(next((each for each in indices if each in self._doubtful), indices[0]))

    def _locator(self) -> _Locator:
        return _Locator(self.listed, self._paths, follow_links=self._follow_links)

    def _check(self, locator: _Locator, index: int) -> None:
        try:
            status = locator.stat(index)
            if not self._stamps.matches(index, status):
                self._doubt(index, status)
        except OSError as error:
            raise self._failure(index, error) from None

    def _check_symlink(self, locator: _Locator, index: int) -> None:
        try:
            if locator.readlink(index) != self._entries[index].target:
                raise self._changed(index)
        except OSError as error:
            raise self._failure(index, error) from None

    def _doubt(self, index: int, status: os.stat_result) -> None:
        """Takes note of a new stamp. Raises if it shows that the entry is not what was listed."""
        if self._surely_differs(index, status):
            raise self._changed(index) from None
        self._stamps.replace(index, status)
        self._doubtful.add(index)
        self._unreported.add(index)

    def _surely_differs(self, index: int, status: os.stat_result) -> bool:
        entry = self._entries[index]
        if stat.S_ISDIR(entry.mode):
            return not stat.S_ISDIR(status.st_mode) or self._has_gained_names(index)
        if self._quick and clamp_time(status.st_mtime_ns) != entry.mtime_ns:
            return True  # its bytes may never be read, so nothing else would tell
        if stat.S_ISBLK(status.st_mode):
            return entry.parent != TOP
        return not stat.S_ISREG(status.st_mode) or status.st_size != entry.size

    def _has_gained_names(self, folder: int) -> bool:
        """--delete would remove a receiver's copy of a name that came after the listing."""
        here, received = self._paths[folder], self.listed.path(folder)
        for name in set(os.listdir(here)) - self._listed_names[folder]:
            is_folder = os.path.isdir(path := os.path.join(here, name))
            is_folder &= self._follow_links or not os.path.islink(path)
            is_excluded = self.listed.exclusions.match(received + b"/" + name, is_folder)
            if not (is_excluded or name.startswith(RESERVED_PREFIX)):
                return True
        return False

    @cached_property
    def _listed_names(self) -> defaultdict[int, set[bytes]]:
        return self.listed.names_by_folder()

    def _failure(self, index: int, error: OSError) -> TransferError:
        return self._changed(index) if error.errno in _GONE else self._unreadable(index, error)

    def _shown(self, index: int) -> str:
        entry = self._entries[index]
        return shown(self._paths.get(index) or os.path.join(self._paths[entry.parent], entry.name))

    def _changed(self, index: int) -> TransferError:
        reason = f"{self._shown(index)} changed while it was sent: send it again"
        return TransferError(Status.SOURCE_CHANGED, reason)

    def _unreadable(self, index: int, error: OSError) -> TransferError:
        status, text = describe(error)
        return TransferError(status, f"cannot read {self._shown(index)}: {text}")
