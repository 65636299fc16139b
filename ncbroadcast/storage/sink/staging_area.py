"""Chooses where each folder's files are staged."""

import os
from collections.abc import Callable

from ncbroadcast.storage.format.manifest import TOP, Manifest
from ncbroadcast.storage.sink.filesystem_traits import FilesystemProbe, FilesystemTraits
from ncbroadcast.storage.sink.output_tree import OutputTree, write_error
from ncbroadcast.storage.sink.partial_folder import resumable_bytes
from ncbroadcast.storage.sink.staging import Staging
from ncbroadcast.storage.volumes import Volume


class StagingArea:
    """A rename cannot cross volumes, so each has a staging root: its topmost folder that we can write in.

    Folders are named by the index of their entries. In a dry run, no root ever gets a partial folder.
    """

    def __init__(
        self, tree: OutputTree, manifest: Manifest, owner: str, heartbeat: Callable[[], None]
    ) -> None:
        self.tree = tree
        self.volumes = {TOP: Volume.of(tree.folder(TOP))}  # by folder
        self.roots = {TOP: TOP}  # by folder; none if it is on a volume where we cannot write
        self.stagings: dict[int, Staging] = {}  # by root
        self._manifest = manifest
        self._dry_run = manifest.options.dry_run
        self._owner = owner
        self._heartbeat = heartbeat
        self._probes: dict[int, FilesystemProbe] = {}  # by root
        self._guesses: dict[Volume, FilesystemTraits] = {}

    def add_folder(self, folder: int, volume: Volume, *, writable: bool) -> None:
        parent = self._manifest.entries[folder].parent
        self.volumes[folder] = volume
        if volume == self.volumes[parent] and parent in self.roots:
            self.roots[folder] = self.roots[parent]
        elif writable:
            self.roots[folder] = folder

    def add_new_folder(self, folder: int) -> None:
        self.add_folder(folder, self.volumes[self._manifest.entries[folder].parent], writable=True)

    def open(self) -> None:
        """Claims the output folder's partial folder. Those of other volumes follow when they are needed."""
        if not self._dry_run:
            staging = self.staging(TOP)
            if self._manifest.streamed:
                staging.discard(0)  # what an earlier stream left is of no use
        elif code := write_error(self.tree.folder(TOP)):
            raise OSError(code, os.strerror(code))

    def staging(self, folder: int) -> Staging:
        root = self.roots[folder]
        if root not in self.stagings:
            self.tree.make_writable(root)
            self.stagings[root] = Staging(
                self.tree.folder(root), self._manifest, self._owner, self._heartbeat
            )
            self.stagings[root].recover()
        return self.stagings[root]

    def staged_length(self, index: int) -> int:
        for staging in self.stagings.values():
            if index in staging.lengths and self._stages(staging, index):
                return staging.lengths[index]
        return 0

    def begun(self) -> set[int]:
        """The entries that have a staged file."""
        return set().union(*(staging.lengths for staging in self.stagings.values()))

    def allocated_bytes(self, root: int) -> int:
        if self._dry_run:
            return resumable_bytes(self.tree.folder(root), self._manifest, self._owner)
        return self.staging(root).allocated_bytes()

    def traits(self, folder: int) -> FilesystemTraits:
        """Tried out where we may write, and otherwise guessed from the file system's type."""
        if self._dry_run or folder not in self.roots:
            return self._guess(folder)
        root = self.roots[folder]
        if root not in self._probes:
            self._probes[root] = FilesystemProbe(self.volumes[root], self.staging(root).folder)
        return self._probes[root]

    def keeps_modes(self, folder: int) -> bool:
        """This question alone is not worth a partial folder, so it is tried out only where there is one."""
        root = self.roots.get(folder)
        return (self._probes[root] if root in self._probes else self._guess(folder)).keeps_modes()

    def can_link(self, link: int, original: int) -> bool:
        first, second = (self._manifest.entries[each].parent for each in (link, original))
        return self.volumes[first] == self.volumes[second] and self.traits(first).takes_hard_links()

    def uses_syncfs(self, folder: int) -> bool:
        """Whether a folder, and what is in it, is synced along with its whole file system."""
        root = self.roots.get(folder)
        return root in self.stagings and self.stagings[root].uses_syncfs

    def sync(self) -> None:
        for staging in self.stagings.values():
            staging.sync()
            staging.require_ours()

    def close(self, *, keep: bool) -> None:
        for staging in self.stagings.values():
            staging.close(keep=keep)

    def _guess(self, folder: int) -> FilesystemTraits:
        volume = self.volumes[folder]
        if volume not in self._guesses:
            self._guesses[volume] = FilesystemTraits(volume)
        return self._guesses[volume]

    def _stages(self, staging: Staging, index: int) -> bool:
        """A resumed file may lie on the wrong volume, if something has been mounted since."""
        root = self.roots.get(self._manifest.entries[index].parent)
        return root is not None and self.stagings.get(root) is staging
