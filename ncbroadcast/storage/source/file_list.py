"""Walks what is to be sent, and lists it.

This runs once for each of up to a million files. An ordinary one costs two system calls, and is not opened.
"""

import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from ncbroadcast import limits
from ncbroadcast.errors import UsageError
from ncbroadcast.platform.block_devices import is_in_use
from ncbroadcast.platform.filesystems import data_runs
from ncbroadcast.storage.descriptors import closing, list_folder
from ncbroadcast.storage.exclusions import Exclusions
from ncbroadcast.storage.failures import shown
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.manifest import DEVICE_KINDS, SPECIAL_BITS, TOP, Entry, Manifest, clamp_time
from ncbroadcast.storage.format.options import MirrorOptions
from ncbroadcast.storage.format.sections import ACCESS_ACL, Owner, Xattrs
from ncbroadcast.storage.identity import SourceIdentity
from ncbroadcast.storage.source.stamps import Stamps
from ncbroadcast.storage.source.warnings import SourceWarnings
from ncbroadcast.storage.source.xattrs import read_xattrs, without_acl
from ncbroadcast.storage.volumes import Volume

READ_FLAGS = os.O_RDONLY | os.O_NONBLOCK  # in case a pipe has taken the file's place
FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY
_LEAST_HOLE = 1 << 16  # smaller ones are not worth remembering


class _Folder(NamedTuple):
    """One that is being listed."""

    entry: int
    descriptor: int | None
    prefix: bytes  # of its contents' paths here
    received_prefix: bytes  # and at a receiver
    lineage: tuple[tuple[int, int], ...]  # its own device and inode, after those of the folders above it


_OUTSIDE = _Folder(TOP, None, b"", b"", ())  # holds the paths that were given


class FileList:
    """The entries under some paths, with where to find them, their stamps and their holes.

    A symlink given as a path is followed; one inside a folder only with `follow_links`. Hard links are
    listed last, so that their repeated bytes fill whole blocks, which receivers need not ask for.
    """

    def __init__(
        self, roots: Sequence[bytes], exclusions: Exclusions, options: MirrorOptions, *, follow_links: bool
    ) -> None:
        self.paths: dict[int, bytes] = {}  # of folders and of top-level entries; the rest lie in those
        self.stamps = Stamps()
        self.holes: dict[int, list[tuple[int, int]]] = {}
        self.warnings = SourceWarnings()
        self._exclusions = exclusions
        self._excluding = bool(exclusions)
        self._options = options
        self._follow_links = follow_links
        self._user = os.geteuid()
        self._entries: list[Entry] = []
        self._skipped: set[tuple[int, bytes]] = set()
        self._owners: list[Owner] = []
        self._devices: dict[int, int] = {}
        self._xattrs: dict[int, Xattrs] = {}
        self._data_bytes: dict[int, int] = {}
        self._originals: dict[int, int] = {}  # by device and inode, the first entry of each linked file
        self._links: list[tuple[int, bytes, int]] = []  # folder, name or top-level path, and original
        # Few modes, owners and sets of attributes are distinct, so entries share them.
        self._distinct_modes: dict[int, int] = {}
        self._distinct_owners: dict[Owner, Owner] = {}
        self._distinct_xattrs: dict[tuple[tuple[bytes, bytes], ...], Xattrs] = {}

        self._add_all(_OUTSIDE, roots)
        self.annex = Annex(self._append_links(), self._data_bytes, tuple(self._identify_roots()))
        self.manifest = Manifest(
            self._entries,
            options,
            exclusions=exclusions,
            skipped=self._skipped,
            owners=self._owners,
            devices=self._devices,
            xattrs=self._xattrs,
        )

    def _add_all(self, folder: _Folder, names: Sequence[bytes]) -> None:
        for name in names:
            try:
                self._add(folder, name)
            except OSError as error:
                path = shown(folder.prefix + name)
                raise UsageError(
                    f"cannot read {path}: {error.strerror}; check the path and its permissions"
                ) from None
            if len(self._entries) + len(self._links) + len(self._skipped) > limits.MAX_FILES:
                raise UsageError(
                    f"there are over {limits.MAX_FILES:,} files: send them in parts, or pipe a tar"
                )

    def _add(self, folder: _Folder, name: bytes) -> None:
        """Lists one entry and all that it holds. At the top, `name` is a whole path."""
        top = folder is _OUTSIDE
        path = folder.prefix + name
        received_name = _name_of(path) if top else name
        if self._excluding and self._is_excluded(folder, name, received_name):
            return
        status = os.stat(name, dir_fd=folder.descriptor, follow_symlinks=top)
        followed = False
        if self._follow_links:
            status, followed = _follow(folder, path, status)
        kind = stat.S_IFMT(status.st_mode)
        if kind != stat.S_IFREG and not self._admit(folder, name, kind):
            return
        if status.st_nlink > 1 and not followed and self._add_link(folder, name, status):
            return

        index = len(self._entries)
        size = 0
        target = b""
        if kind == stat.S_IFBLK and top:
            mode = stat.S_IFREG | 0o600  # a disk arrives as a file, which only its owner may read
            size = self._measure_disk(path)
        elif kind == stat.S_IFREG:
            size = status.st_size
            self._inspect_file(index, folder, name, status)
            mode = self._take_attributes(index, path, status)
        else:
            target = os.readlink(name, dir_fd=folder.descriptor) if kind == stat.S_IFLNK else b""
            mode = self._take_attributes(index, path, status)
        mode = self._distinct_modes.setdefault(mode, mode)
        mtime_ns = clamp_time(status.st_mtime_ns)
        self._entries.append(Entry(folder.entry, received_name, mode, size, mtime_ns, target))
        self.stamps.append(status)
        if self._options.archive:
            owner = status.st_uid, status.st_gid
            self._owners.append(self._distinct_owners.setdefault(owner, owner))
        if top or kind == stat.S_IFDIR:
            self.paths[index] = path
        if kind == stat.S_IFDIR:
            self._add_contents(index, folder, status)

    def _is_excluded(self, folder: _Folder, name: bytes, received_name: bytes) -> bool:
        """What is excluded need not be readable, nor even there. Only a match costs a system call."""
        if not self._exclusions.may_match(received_name):
            return False
        follow = self._follow_links or folder is _OUTSIDE
        try:
            is_folder = stat.S_ISDIR(os.stat(name, dir_fd=folder.descriptor, follow_symlinks=follow).st_mode)
        except OSError:
            is_folder = False
        return self._exclusions.match(folder.received_prefix + received_name, is_folder)

    def _admit(self, folder: _Folder, name: bytes, kind: int) -> bool:
        """Whether to list something that is not an ordinary file. What is left out is noted."""
        if kind in (stat.S_IFDIR, stat.S_IFLNK):
            return True
        if folder is _OUTSIDE:
            if kind != stat.S_IFBLK:
                raise _not_a_file(name)
            return True
        if self._options.archive:
            return True
        self.warnings.note_skipped(folder.prefix + name)
        if self._options.delete:
            self._skipped.add((folder.entry, name))
        return False

    def _add_contents(self, index: int, above: _Folder, status: os.stat_result) -> None:
        path = self.paths[index]
        follow = self._follow_links or above is _OUTSIDE
        with closing(os.open(path, FOLDER_FLAGS if follow else FOLDER_FLAGS | os.O_NOFOLLOW)) as descriptor:
            names = sorted(list_folder(descriptor))
            # A folder that was removed or replaced lists as empty, and --delete would empty its copies.
            if not os.path.samestat(os.fstat(descriptor), os.stat(path)):
                raise UsageError(f"{shown(path)} was replaced while it was listed: send it again")
            if len(above.lineage) >= limits.MAX_FOLDER_DEPTH:
                raise UsageError(
                    f"{shown(path)} is more than {limits.MAX_FOLDER_DEPTH} folders deep: pipe a tar"
                )
            received_prefix = above.received_prefix + self._entries[index].name + b"/"
            lineage = (*above.lineage, (status.st_dev, status.st_ino))
            self._add_all(
                _Folder(index, descriptor, os.path.join(path, b""), received_prefix, lineage), names
            )

    def _add_link(self, folder: _Folder, name: bytes, status: os.stat_result) -> bool:
        """Whether this is another name of an entry that is listed already. If so, it is listed later."""
        kind = stat.S_IFMT(status.st_mode)
        archived = self._options.archive and kind != stat.S_IFDIR and folder is not _OUTSIDE
        if kind != stat.S_IFREG and not archived:
            return False
        index = len(self._entries)
        original = self._originals.setdefault(status.st_dev << 64 | status.st_ino, index)
        # Some file systems give different files one inode number, so compare the rest too.
        if original == index or not self.stamps.matches(original, status):
            return False
        self._links.append((folder.entry, name, original))
        return True

    def _append_links(self) -> dict[int, int]:
        links = {}
        for index, (parent, name, original) in enumerate(self._links, len(self._entries)):
            links[index] = original
            if parent == TOP:
                self.paths[index] = name
            received_name = _name_of(name) if parent == TOP else name
            self._entries.append(self._entries[original]._replace(parent=parent, name=received_name))
            self.stamps.repeat(original)
            if self._options.archive:
                self._owners.append(self._owners[original])
            if original in self._devices:
                self._devices[index] = self._devices[original]
            if original in self._xattrs:
                self._xattrs[index] = self._xattrs[original]
        self._links.clear()
        self._originals.clear()
        return links

    def _identify_roots(self) -> Iterator[SourceIdentity]:
        """A file needs no identity: a receiver finds it equal to itself, and leaves it."""
        for index, path in self.paths.items():
            entry = self._entries[index]
            if entry.parent != TOP:
                continue
            with suppress(OSError):  # if it has gone, there is nothing to protect
                if stat.S_ISDIR(entry.mode):
                    with closing(os.open(path, FOLDER_FLAGS)) as folder:
                        is_local = Volume.of(folder).is_local()
                        yield SourceIdentity.of(index, os.fstat(folder), is_local=is_local).with_child_of(
                            folder
                        )
                named = path.rstrip(b"/").removesuffix(b"/.")
                if stat.S_ISLNK((status := os.lstat(named)).st_mode):
                    with closing(os.open(os.path.dirname(named) or b".", FOLDER_FLAGS)) as folder:
                        yield SourceIdentity.of(index, status, is_local=Volume.of(folder).is_local())

    def _take_attributes(self, index: int, path: bytes, status: os.stat_result) -> int:
        """Keeps what an archive keeps, or else notes what is lost. Gives the mode to send."""
        mode = status.st_mode
        is_symlink = stat.S_ISLNK(mode)
        if self._options.archive:
            if xattrs := read_xattrs(path, follow=not is_symlink):
                self._xattrs[index] = self._distinct_xattrs.setdefault(tuple(xattrs.items()), xattrs)
            if stat.S_IFMT(mode) in DEVICE_KINDS:
                self._devices[index] = status.st_rdev
        elif not is_symlink:
            xattrs = read_xattrs(path, follow=True)
            self.warnings.note_metadata(path, status, xattrs)
            mode &= ~SPECIAL_BITS
            if ACCESS_ACL in xattrs:
                mode = without_acl(mode, xattrs[ACCESS_ACL])
        return mode

    def _inspect_file(self, index: int, folder: _Folder, name: bytes, status: os.stat_result) -> None:
        """Refuses now a file that could not be read later, and finds its holes."""
        size = status.st_size
        sparse = 512 * status.st_blocks < size - _LEAST_HOLE
        if size and not sparse:
            if status.st_uid == self._user and status.st_mode & stat.S_IRUSR:
                return
            if os.access(name, os.R_OK, dir_fd=folder.descriptor, effective_ids=True):
                return
        descriptor = os.open(name, READ_FLAGS, dir_fd=folder.descriptor)
        try:
            if sparse:
                self._find_holes(index, descriptor, size)
            elif not size and os.read(descriptor, 1) and not os.fstat(descriptor).st_size:
                raise _not_a_file(folder.prefix + name)  # as in /proc: it would arrive empty
        finally:
            os.close(descriptor)

    def _find_holes(self, index: int, descriptor: int, size: int) -> None:
        holes = []
        end = 0
        for start, stop in (*data_runs(descriptor, 0, size), (size, size)):
            if start - end >= _LEAST_HOLE:
                holes.append((end, start))
            end = stop
        if holes:
            self.holes[index] = holes
            self._data_bytes[index] = size - sum(stop - start for start, stop in holes)

    def _measure_disk(self, path: bytes) -> int:
        with closing(os.open(path, READ_FLAGS)) as descriptor:
            size = os.lseek(descriptor, 0, os.SEEK_END)
        if not size:
            raise UsageError(f"{shown(path)} is an empty device: attach or insert its disk")
        if is_in_use(path):
            self.warnings.note_busy_disk(path)
        return size


def _name_of(root: bytes) -> bytes:
    """The name under which a path arrives. After a symlink, `..` is not the folder that the path spells."""
    names = [name for name in root.split(b"/") if name not in (b"", b".")]
    if names and names[-1] != b"..":
        return names[-1]
    if name := os.path.basename(os.path.realpath(root)):
        return name
    raise UsageError("/ has no name to arrive under: send the folders in it, or a bind mount of it")


def _follow(folder: _Folder, path: bytes, status: os.stat_result) -> tuple[os.stat_result, bool]:
    """What to list in a symlink's place, and whether it was one. One to a folder above it stays a symlink."""
    if not stat.S_ISLNK(status.st_mode):
        if (status.st_dev, status.st_ino) in folder.lineage:
            raise UsageError(f"{shown(path)} lies inside itself, by way of a symlink: drop --follow-links")
        return status, False
    try:
        target = os.stat(path)
    except OSError as error:
        cure = "mend or remove it, or drop --follow-links"
        raise UsageError(f"cannot follow the symlink {shown(path)}: {error.strerror}; {cure}") from None
    return status if (target.st_dev, target.st_ino) in folder.lineage else target, True


def _not_a_file(path: bytes) -> UsageError:
    name = shown(path)
    return UsageError(f"{name} is not an ordinary file, folder or disk: stream it with ncb-send - < {name}")
