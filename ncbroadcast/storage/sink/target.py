"""The output folder before any data comes: what is there, what cannot go there, and where to stage."""

import errno
import os
import stat
from collections import Counter
from collections.abc import Callable

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.manifest import TOP, Entry, Manifest
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.names import FilesystemProbe, find_lookalikes
from ncbroadcast.storage.sink.omissions import Cause, Omissions
from ncbroadcast.storage.sink.staging import Staging
from ncbroadcast.storage.sink.tree import Tree
from ncbroadcast.storage.source.listing import Signature, signature
from ncbroadcast.storage.volumes import Volume


class Target:
    """Files are staged on the volume where they will stay, in its topmost folder that we can write in."""

    def __init__(
        self,
        out: int,
        manifest: Manifest,
        annex: Annex,
        *,
        overwrite: bool,
        owner: str,
        tick: Callable[[], None],
    ) -> None:
        self.manifest, self.overwrite, self.tick = manifest, overwrite, tick
        self.tree = Tree(out, manifest, overwrite=overwrite)
        self.omitted = Omissions(manifest)
        self.lookalikes = find_lookalikes(manifest.entries)
        self.seen: dict[int, Signature] = {}  # files that are here already
        self.existing: set[int] = set()  # those of them that have the right size
        self.irreplaceable: dict[int, Cause] = {}  # existing files that must be right as they are
        self.old_sizes: dict[int, int] = {}  # of those that may lend bytes to their successors
        self.links: dict[
            int, int
        ] = {}  # entries that will be hard links, and not copies, and their originals
        self.changed = False  # whether anything has been placed
        self._annex = annex
        self.stagings: dict[int, Staging] = {}  # by the folder that each lies in
        self._owner = owner
        self._homes = {TOP: TOP}  # for each folder, where its files are staged
        self._volumes = {TOP: Volume.of(out)}  # of the folders that exist
        self._unwritable: dict[int, Cause] = {}
        self._rehearsals: dict[int, FilesystemProbe] = {}
        self._allocated: dict[int, int] = {}

    def staging(self, index: int) -> Staging:
        return self._staging_in(self._homes[self.manifest.entries[index].parent])

    def staged_length(self, index: int) -> int:
        return 0 if index in self.irreplaceable else self.staging(index).lengths.get(index, 0)

    def is_batched(self, folder: int) -> bool:
        """Whether a folder, and what is in it, is synced along with its whole file system."""
        home = self._homes.get(folder)
        return home in self.stagings and self.stagings[home].batched

    def inspect(self) -> None:
        self._staging_in(TOP)
        for index, entry in enumerate(self.manifest.entries):
            self.tick()
            if not self.omitted.covers(index):
                with self.omitted.omitting_on_error(index, "look at"):
                    if cause := self._inspect(index, entry):
                        self.omitted.add(index, cause)
                    elif index in self._annex.links and self._can_link(index, self._annex.links[index]):
                        self.links[index] = self._annex.links[index]
        self.give_up_if_nothing_is_left()
        self._require_space()

    def give_up_if_nothing_is_left(self) -> None:
        if len(self.omitted) == len(self.manifest.entries):
            raise self.omitted.failure()

    def close(self, *, keep: bool) -> None:
        for staging in self.stagings.values():
            staging.close(keep=keep)
        self.tree.lock_again()
        self.tree.close()

    def _inspect(self, index: int, entry: Entry) -> Cause | None:
        unwritable = self._unwritable.get(entry.parent)
        if not unwritable and (cause := self._rehearse(index, entry)):
            return cause
        found = self.tree.existing(index) if entry.parent in self._volumes else None
        if found and stat.S_ISDIR(found.st_mode):
            if not stat.S_ISDIR(entry.mode):
                return omissions.FOLDER_IN_THE_WAY
            self._enter(index, entry, found)
            return None
        obstacle = omissions.DIFFERENT if found and not self.overwrite else unwritable
        if found and stat.S_IFMT(found.st_mode) == stat.S_IFMT(entry.mode):
            return self._compare(index, entry, found, obstacle)
        if stat.S_ISDIR(entry.mode) and not obstacle:
            self._homes[index] = self._homes[entry.parent]
        return obstacle

    def _compare(
        self, index: int, entry: Entry, found: os.stat_result, obstacle: Cause | None
    ) -> Cause | None:
        if stat.S_ISLNK(entry.mode):
            same = os.readlink(entry.name, dir_fd=self.tree.folder(entry.parent)) == entry.target
            return None if same else obstacle
        self.seen[index] = signature(found)
        if self.manifest.streamed:
            return None  # its size is not known yet, so it is compared at the end
        if found.st_size == entry.size or not obstacle:
            self.old_sizes[index] = found.st_size
        if found.st_size != entry.size:
            return obstacle
        self.existing.add(index)
        if obstacle:
            self.irreplaceable[index] = obstacle
        return None

    def _can_link(self, link: int, original: int) -> bool:
        if original in self.omitted or original in self.irreplaceable or link in self.irreplaceable:
            return False  # it must then be right by itself
        home, other = (self._homes[self.manifest.entries[each].parent] for each in (link, original))
        return home == other and self._rehearsals[home].takes_hard_links()

    def _enter(self, index: int, entry: Entry, found: os.stat_result) -> None:
        folder = self.tree.folder(index)
        volume = self._volumes[index] = Volume.of(folder)
        if os.fstatvfs(folder).f_flag & os.ST_RDONLY:
            code = errno.EROFS
        elif os.access(".", os.W_OK | os.X_OK, dir_fd=folder) or self.tree.may_unlock(index, found):
            code = 0
        else:
            code = errno.EACCES
        if code:
            self._unwritable[index] = Cause.of("create", OSError(code, os.strerror(code)))
        if volume == self._volumes[entry.parent] and entry.parent in self._homes:
            self._homes[index] = self._homes[entry.parent]
        elif not code:
            self._homes[index] = index

    def _rehearse(self, index: int, entry: Entry) -> Cause | None:
        home = self._homes[entry.parent]
        if home not in self._rehearsals:
            self._rehearsals[home] = FilesystemProbe(self._staging_in(home).folder)
        lookalikes = [self.manifest.entries[each].name for each in self.lookalikes.get(index, ())]
        return self._rehearsals[home].objection(entry, lookalikes)

    def _staging_in(self, home: int) -> Staging:
        if home not in self.stagings:
            self.tree.unlock(home)
            self.stagings[home] = Staging(self.tree.folder(home), self.manifest, self._owner, self.tick)
            self._allocated |= self.stagings[home].recover()
        return self.stagings[home]

    def _require_space(self) -> None:
        needed: Counter[int] = Counter()
        for index, entry in enumerate(self.manifest.entries):
            if entry.size and not (index in self.existing or index in self.omitted or index in self.links):
                size = self._annex.data_bytes.get(self._annex.links.get(index, index), entry.size)
                needed[self._homes[entry.parent]] += max(0, size - self._allocated.get(index, 0))
        for home, size in needed.items():
            disk = os.fstatvfs(self.stagings[home].folder)
            free = disk.f_bavail * disk.f_frsize
            if disk.f_blocks and size > free:
                raise TransferError(
                    Status.NO_SPACE, f"{size:,} bytes are needed and {free:,} are free: free some space"
                )
