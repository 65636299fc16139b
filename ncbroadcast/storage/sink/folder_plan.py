"""Compares a manifest with the output folder before any data comes."""

import errno
import os
import stat
from collections import Counter
from collections.abc import Callable

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.fingerprint import Fingerprint, fingerprint
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.manifest import TOP, Entry, Manifest
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.name_checks import FilesystemProbe, find_lookalikes
from ncbroadcast.storage.sink.omissions import Cause, Omissions
from ncbroadcast.storage.sink.output_tree import OutputTree
from ncbroadcast.storage.sink.staging import Staging
from ncbroadcast.storage.volumes import Volume


class FolderPlan:
    """What is there already, what cannot be placed, and where each file is staged.

    A rename cannot cross volumes, so each volume has a staging root: its topmost folder that we can write in.
    """

    def __init__(
        self,
        out: int,
        manifest: Manifest,
        annex: Annex,
        heartbeat: Callable[[], None],
        *,
        overwrite: bool,
        owner: str,
    ) -> None:
        self.manifest = manifest
        self.overwrite = overwrite
        self.heartbeat = heartbeat
        self.tree = OutputTree(out, manifest, overwrite=overwrite)
        self.omitted = Omissions(manifest)
        self.lookalikes = find_lookalikes(manifest.entries)
        self.fingerprints: dict[int, Fingerprint] = {}  # of the files that are here already
        self.same_size: set[int] = set()  # those of them that have the right size
        self.protected: dict[int, Cause] = {}  # those that we may not replace: omitted if they differ
        self.basis_sizes: dict[int, int] = {}  # of those whose bytes may be reused
        self.links: dict[int, int] = {}  # for each entry that will be a hard link, its original
        self.stagings: dict[int, Staging] = {}  # by staging root
        self._annex = annex
        self._owner = owner
        self._staging_roots = {TOP: TOP}  # for each folder, where its files are staged
        self._volumes = {TOP: Volume.of(out)}  # of the folders that exist
        self._unwritable: dict[int, Cause] = {}  # folders
        self._probes: dict[int, FilesystemProbe] = {}  # by staging root
        self._allocated: dict[int, int] = {}  # the disk space that resumed files have already

    def staging(self, index: int) -> Staging:
        return self._staging_in(self._staging_root_of(index))

    def staged_length(self, index: int) -> int:
        return 0 if index in self.protected else self.staging(index).length(index)

    def uses_syncfs(self, folder: int) -> bool:
        """Whether a folder, and what is in it, is synced along with its whole file system."""
        root = self._staging_roots.get(folder)
        return root in self.stagings and self.stagings[root].uses_syncfs

    def inspect(self) -> None:
        self._staging_in(TOP)
        for index, entry in enumerate(self.manifest.entries):
            self.heartbeat()
            if not self.omitted.covers(index):
                with self.omitted.omitting_on_error(index, "look at"):
                    if cause := self._inspect(index, entry):
                        self.omitted.add(index, cause)
                    elif index in self._annex.links and self._can_link(index, self._annex.links[index]):
                        self.links[index] = self._annex.links[index]
        self._fail_if_all_omitted()
        self._require_space()

    def omit(self, index: int, cause: Cause) -> None:
        self.omitted.add(index, cause)
        self._fail_if_all_omitted()

    def _fail_if_all_omitted(self) -> None:
        if len(self.omitted) == len(self.manifest.entries):
            raise self.omitted.failure()

    def close(self, *, keep: bool) -> None:
        for staging in self.stagings.values():
            staging.close(keep=keep)
        self.tree.close()

    def _inspect(self, index: int, entry: Entry) -> Cause | None:
        unwritable = self._unwritable.get(entry.parent)
        if not unwritable and (cause := self._probe(index, entry)):
            return cause
        found = self.tree.existing(index) if entry.parent in self._volumes else None
        if found and stat.S_ISDIR(found.st_mode):
            if not stat.S_ISDIR(entry.mode):
                return omissions.FOLDER_IN_THE_WAY
            self._inspect_folder(index, entry, found)
            return None
        obstacle = omissions.DIFFERENT if found and not self.overwrite else unwritable
        if found and stat.S_IFMT(found.st_mode) == stat.S_IFMT(entry.mode):
            return self._inspect_existing(index, entry, found, obstacle)
        if stat.S_ISDIR(entry.mode) and not obstacle:
            self._staging_roots[index] = self._staging_roots[entry.parent]
        return obstacle

    def _inspect_existing(
        self, index: int, entry: Entry, found: os.stat_result, obstacle: Cause | None
    ) -> Cause | None:
        if stat.S_ISLNK(entry.mode):
            return None if self.tree.is_same_symlink(index) else obstacle
        self.fingerprints[index] = fingerprint(found)
        if self.manifest.streamed:
            return None  # its size is not known yet, so it is compared at the end
        if found.st_size == entry.size or not obstacle:
            self.basis_sizes[index] = found.st_size
        if found.st_size != entry.size:
            return obstacle
        self.same_size.add(index)
        if obstacle:
            self.protected[index] = obstacle
        return None

    def _can_link(self, link: int, original: int) -> bool:
        if original in self.omitted or original in self.protected or link in self.protected:
            return False  # it then arrives as a copy
        root = self._staging_root_of(link)
        return root == self._staging_root_of(original) and self._probes[root].takes_hard_links

    def _inspect_folder(self, index: int, entry: Entry, found: os.stat_result) -> None:
        folder = self.tree.folder(index)
        volume = self._volumes[index] = Volume.of(folder)
        if os.fstatvfs(folder).f_flag & os.ST_RDONLY:
            code = errno.EROFS
        elif os.access(".", os.W_OK | os.X_OK, dir_fd=folder) or self.tree.may_chmod(index, found):
            code = 0
        else:
            code = errno.EACCES
        if code:
            self._unwritable[index] = Cause.of("create", OSError(code, os.strerror(code)))
        if volume == self._volumes[entry.parent] and entry.parent in self._staging_roots:
            self._staging_roots[index] = self._staging_roots[entry.parent]
        elif not code:
            self._staging_roots[index] = index

    def _probe(self, index: int, entry: Entry) -> Cause | None:
        root = self._staging_roots[entry.parent]
        if root not in self._probes:
            self._probes[root] = FilesystemProbe(self._staging_in(root).folder)
        lookalikes = [self.manifest.entries[each].name for each in self.lookalikes.get(index, ())]
        return self._probes[root].check(entry, lookalikes)

    def _staging_root_of(self, index: int) -> int:
        return self._staging_roots[self.manifest.entries[index].parent]

    def _staging_in(self, root: int) -> Staging:
        if root not in self.stagings:
            self.tree.grant_access(root)
            self.stagings[root] = Staging(self.tree.folder(root), self.manifest, self._owner, self.heartbeat)
            self._allocated |= self.stagings[root].recover()
        return self.stagings[root]

    def _require_space(self) -> None:
        needed: Counter[int] = Counter()
        for index, entry in enumerate(self.manifest.entries):
            if entry.size and not (index in self.same_size or index in self.omitted or index in self.links):
                size = self._annex.data_bytes.get(self._annex.links.get(index, index), entry.size)
                needed[self._staging_roots[entry.parent]] += max(0, size - self._allocated.get(index, 0))
        for root, size in needed.items():
            disk = os.fstatvfs(self.stagings[root].folder)
            free = disk.f_bavail * disk.f_frsize
            if disk.f_blocks and size > free:
                reason = f"{size:,} bytes are needed and {free:,} are free: free some space"
                raise TransferError(Status.NO_SPACE, reason)
