"""Refuses files that would not fit, before they fill the disk."""

import os
from collections import Counter
from collections.abc import Iterable

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.sink.staging_area import StagingArea


class FreeSpace:
    """Counts what will be staged on each volume against the room that it has."""

    def __init__(self, manifest: Manifest, annex: Annex, area: StagingArea) -> None:
        self._entries = manifest.entries
        self._annex = annex
        self._area = area
        self._needed: Counter[int] = Counter()  # by staging root
        self._room: Counter[int] = Counter()  # the same, as last measured: free, or staged in already

    def reserve(self, files: Iterable[int]) -> None:
        data_bytes, links, roots = self._annex.data_bytes, self._annex.links, self._area.roots
        for index in files:
            entry = self._entries[index]
            if size := data_bytes.get(links.get(index, index), entry.size):
                self._needed[roots[entry.parent]] += size
        for root, needed in self._needed.items():
            if needed > self._room[root]:
                self._measure(root, needed)

    def _measure(self, root: int, needed: int) -> None:
        disk = os.fstatvfs(self._area.tree.folder(root))
        if not disk.f_blocks:
            return  # this file system does not say
        free = disk.f_bavail * disk.f_frsize
        staged = self._area.allocated_bytes(root) if needed > free else 0
        self._room[root] = free + staged
        if needed > free + staged:
            reason = f"{needed - staged:,} bytes are needed and {free:,} are free: free some space"
            raise TransferError(Status.NO_SPACE, reason)
