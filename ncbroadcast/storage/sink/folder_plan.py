"""Compares a manifest with the output folder before any data comes."""

import errno
import os
import stat
from collections import Counter
from collections.abc import Callable, Iterable

from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.fingerprint import Fingerprint, Inode, file_fingerprint, inode_of
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.manifest import TOP, Entry, Manifest
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.attribute_rules import AttributeRules, is_same_time
from ncbroadcast.storage.sink.free_space import FreeSpace
from ncbroadcast.storage.sink.name_checks import find_lookalikes
from ncbroadcast.storage.sink.omissions import Cause, Omissions
from ncbroadcast.storage.sink.output_tree import OutputTree, write_error
from ncbroadcast.storage.sink.source_guard import SourceGuard
from ncbroadcast.storage.sink.staging import Staging
from ncbroadcast.storage.sink.staging_area import StagingArea
from ncbroadcast.storage.volumes import Volume

_ENTER = stat.S_IRUSR | stat.S_IXUSR


class FolderPlan:
    """What is there already, what cannot be placed, and whose bytes are needed.

    It changes no entry. What a file system can hold it asks of the `StagingArea`, which tries it out.
    """

    def __init__(
        self,
        manifest: Manifest,
        annex: Annex,
        tree: OutputTree,
        area: StagingArea,
        heartbeat: Callable[[], None],
        *,
        overwrite: bool,
        quick: bool,
    ) -> None:
        self.manifest = manifest
        self.options = manifest.options
        self.annex = annex
        self.tree = tree
        self.area = area
        self.heartbeat = heartbeat
        self.overwrite = overwrite
        self.sets_folder_times = overwrite or self.options.delete or self.options.archive
        self.rules = AttributeRules(manifest, tree, area)
        self.omitted = Omissions(manifest)
        self.source = SourceGuard(manifest, annex.identities)
        self.own_sources: list[int] = []  # the top-level entries whose targets are the source itself
        self.lookalikes = find_lookalikes(manifest.entries)
        self.folders: dict[int, os.stat_result] = {}  # those that are here already
        self.folders_in_the_way: set[int] = set()  # entries of other kinds, whose names are folders here
        self.fingerprints: dict[int, Fingerprint] = {}  # of the files that are here already
        self.basis_sizes: dict[int, int] = {}  # of those whose bytes may be reused
        self.in_place: set[int] = set()  # those that will stay, unless they turn out to differ
        self.trusted: set[int] = set()  # those of them that --quick takes as right
        self.displaced: set[int] = set()  # those that were in place, and are staged after all
        self.different: set[int] = set()  # those that are known to need replacing, though their size is right
        self.protected: dict[int, Cause] = {}  # entries that we may not replace: omitted if they differ
        self.links: dict[int, int] = {}  # for each entry that will be a hard link, its original
        self.loose_links: dict[int, int] = {}  # the same, for those sent as copies since one is protected
        self.names: Counter[Inode] = Counter()  # for each file with hard links, how many of them are ours
        self.unneeded: set[int] = set()  # entries whose bytes are of no use
        self._quick = quick
        self._unwritable: dict[int, Cause] = {}  # folders
        self._hard_linked: dict[int, os.stat_result] = {}  # the files in place that have other names here
        self._space = FreeSpace(manifest, annex, area)

        self._inspect_all()
        area.open()
        self._check_names()
        self._plan_hard_links()
        self._fail_if_all_omitted()
        self._plan_content()

    def staging(self, index: int) -> Staging:
        return self.area.staging(self.manifest.entries[index].parent)

    def staged_length(self, index: int) -> int:
        return 0 if index in self.protected else self.area.staged_length(index)

    def is_untouched(self, index: int, found: os.stat_result) -> bool:
        return file_fingerprint(found) == self.fingerprints.get(index)

    def is_locked_to_dry_run(self, folder: os.stat_result) -> bool:
        """Whether it is a folder of ours that only a real run can enter, by changing its mode."""
        is_locked = folder.st_mode & _ENTER != _ENTER
        return is_locked and self.options.dry_run and folder.st_uid == os.geteuid() != 0

    def content_of(self, files: Iterable[int]) -> Ranges:
        offsets = self.manifest.offsets
        content = Ranges()
        start = stop = 0
        for index in sorted(files):
            if offsets[index] != stop:
                content.add(start, stop)
                start = offsets[index]
            stop = offsets[index + 1]
        content.add(start, stop)
        return content

    def omit(self, index: int, cause: Cause) -> None:
        self.omitted.add(index, cause)
        self.in_place.discard(index)
        self.unneeded.add(index)
        self._fail_if_all_omitted()

    def displace(self, index: int) -> None:
        """A file that was in place will be staged, and so needs room for a second copy."""
        self.in_place.remove(index)
        self.displaced.add(index)
        self._space.reserve([index])

    def note_different(self, index: int) -> None:
        """The existing file has the right size, and a wrong byte."""
        self.different.add(index)
        if cause := self.protected.get(index):
            unreadable = cause is omissions.DIFFERENT and not self.tree.is_readable(index)
            self.omit(index, omissions.UNREADABLE if unreadable else cause)
        elif index in self.in_place:
            self.displace(index)
        if self.options.dry_run:
            self.unneeded.add(index)

    def _fail_if_all_omitted(self) -> None:
        if self.omitted.any_failed and len(self.omitted.entries) == len(self.manifest.entries):
            raise self.omitted.failure()

    def _inspect_all(self) -> None:
        omitted = self.omitted
        for index, entry in enumerate(self.manifest.entries):
            self.heartbeat()
            if omitted.entries and omitted.covers(index):
                continue
            try:
                if cause := self._inspect(index, entry):
                    omitted.add(index, cause)
            except OSError as error:
                if error.errno in omissions.NAME_ERRORS:
                    omitted.add(index, omissions.BAD_NAME)
                else:
                    omitted.add_error(index, "look at", error)

    def _inspect(self, index: int, entry: Entry) -> Cause | None:
        parent = entry.parent
        found = self.tree.existing(index) if parent in self.folders or parent == TOP else None
        kind = stat.S_IFMT(entry.mode)
        if found and not stat.S_ISREG(found.st_mode):
            sources = self.source.entries_at(self.tree.folder(parent), entry.name, found)
            if sources:
                return self._inspect_source(index, sources)
        obstacle = omissions.DIFFERENT if found and not self.overwrite else self._unwritable.get(parent)
        if found and stat.S_IFMT(found.st_mode) == kind:
            if kind == stat.S_IFDIR:
                if self.is_locked_to_dry_run(found) and self.tree.may_chmod(index, found):
                    return omissions.LOCKED_IN_DRY_RUN
                self._inspect_folder(index, found)
                return None
            if obstacle:
                self.protected[index] = obstacle
            elif found.st_nlink > 1:
                self.names[inode_of(found)] += 1
            if kind == stat.S_IFREG:
                return self._inspect_file(index, entry, found, obstacle)
            return None if self.tree.is_same_node(index, found) else obstacle
        if found and stat.S_ISDIR(found.st_mode):
            # A top-level name is not inside a folder that was sent, so --delete does not reach it.
            if not ((self.options.delete and parent != TOP) or self.tree.is_empty_folder(index)):
                return omissions.FOLDER_IN_THE_WAY
            self.folders_in_the_way.add(index)
        elif kind == stat.S_IFDIR and not obstacle:
            self.area.add_new_folder(index)
        return obstacle

    def _inspect_source(self, index: int, sources: list[int]) -> Cause | None:
        """What has the entry's name is what the sender listed `sources` from."""
        if index not in sources:
            return omissions.IS_SOURCE
        differing = self.source.first_difference(self.tree.folder(TOP), index, self.heartbeat)
        if differing is None:
            self.own_sources.append(index)
        else:
            self.omitted.report(differing, omissions.NOT_THE_SOURCE)
        self.omitted.skip(index)
        return None

    def _inspect_file(
        self, index: int, entry: Entry, found: os.stat_result, obstacle: Cause | None
    ) -> Cause | None:
        self.fingerprints[index] = file_fingerprint(found)
        if self.manifest.streamed:
            self.protected.pop(index, None)
            return None  # its size is not known yet, so it is compared at the end
        if found.st_size != entry.size:
            if not obstacle:
                self.basis_sizes[index] = found.st_size
            return obstacle
        self.basis_sizes[index] = entry.size
        self.in_place.add(index)
        if self._quick and (found.st_mtime_ns == entry.mtime_ns or is_same_time(found, entry.mtime_ns)):
            self.trusted.add(index)
        if found.st_nlink > 1:
            self._hard_linked[index] = found
        return None

    def _inspect_folder(self, index: int, found: os.stat_result) -> None:
        folder = self.tree.folder(index)
        volume = Volume.of(folder)
        self.folders[index] = found
        code = write_error(folder)
        if code == errno.EACCES and self.tree.may_chmod(index, found):
            code = 0
        if code:
            self._unwritable[index] = Cause.of("create", OSError(code, os.strerror(code)))
        self.area.add_folder(index, volume, writable=not code)

    def _check_names(self) -> None:
        """Omits what the file system cannot hold."""
        omitted, lookalikes, entries = self.omitted, self.lookalikes, self.manifest.entries
        parent, traits = TOP, self.area.traits(TOP)
        for index, entry in enumerate(entries):
            self.heartbeat()
            if (omitted.entries and omitted.covers(index)) or entry.parent in self._unwritable:
                continue
            try:
                if entry.parent != parent:
                    traits = self.area.traits(entry.parent)
                    parent = entry.parent
                if index in lookalikes:
                    cause = traits.check(entry, [entries[each].name for each in lookalikes[index]])
                else:
                    cause = None if index in self.in_place else traits.check(entry, ())
                if cause:
                    omitted.add(index, cause)
            except OSError as error:
                omitted.add_error(index, "create", error)
        self.in_place -= omitted.entries

    def _plan_hard_links(self) -> None:
        for link, original in self.annex.links.items():
            if link in self.omitted or original in self.omitted:
                continue
            if not self.area.can_link(link, original):
                if self.options.archive:
                    self.omitted.report(link, omissions.NO_HARD_LINK)
            elif link in self.protected or original in self.protected:
                self.loose_links[link] = original
            else:
                self.links[link] = original
                self.in_place.discard(link)
        taken: set[Inode] = set()
        for index, found in self._hard_linked.items():
            if index in self.in_place and index not in self.protected:
                if inode_of(found) in taken or self._needs_own_attributes(index, found):
                    self.in_place.remove(index)
                    self.different.add(index)
                else:
                    taken.add(inode_of(found))

    def _needs_own_attributes(self, index: int, found: os.stat_result) -> bool:
        """Whether a file that has names outside the transfer must change, and so must be copied."""
        if found.st_nlink <= self.names[inode_of(found)]:
            return False
        try:
            return bool(self.rules.differences(index, found))
        except OSError:
            return True

    def _plan_content(self) -> None:
        self.trusted &= self.in_place
        self.unneeded = self.trusted.union(self.omitted.entries, self.links)
        to_stage = set(range(len(self.manifest.entries))).difference(self.in_place, self.unneeded)
        self._space.reserve(to_stage)
        if self.options.dry_run and not self.manifest.streamed:
            self.unneeded |= to_stage
