"""Keeps a receiver out of the sender's own folders, which it reaches on the sender's host or over a share."""

import os
import stat
from collections import defaultdict
from collections.abc import Callable, Iterable

from ncbroadcast.events import Notice
from ncbroadcast.storage.descriptors import closing
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.identity import SourceIdentity
from ncbroadcast.storage.sink.attribute_rules import is_same_time
from ncbroadcast.storage.sink.output_tree import FOLDER_FLAGS
from ncbroadcast.storage.volumes import Volume


class SourceGuard:
    """Recognises the folders and symlinks that the sender was given."""

    def __init__(self, manifest: Manifest, identities: Iterable[SourceIdentity]) -> None:
        self._manifest = manifest
        self._by_inode: defaultdict[int, list[SourceIdentity]] = defaultdict(list)
        for identity in identities:
            self._by_inode[identity.inode].append(identity)

    def entries_at(self, parent: int, name: bytes, found: os.stat_result) -> list[int]:
        """The top-level entries that were listed from what has this name."""
        if found.st_ino not in self._by_inode:
            return []
        is_folder = stat.S_ISDIR(found.st_mode)
        with closing(os.open(name if is_folder else b".", FOLDER_FLAGS, dir_fd=parent)) as folder:
            is_local = Volume.of(folder).is_local()
        candidates = self._by_inode[found.st_ino]
        return [each.entry for each in candidates if each.matches(parent, name, found, is_local=is_local)]

    def first_difference(self, out: int, top: int, heartbeat: Callable[[], None]) -> int | None:
        """An entry under `top` that is not as it was listed. A snapshot can pass for the source."""
        inside = {top}
        for index, entry in enumerate(self._manifest.entries):
            heartbeat()
            if index == top or entry.parent in inside:
                inside.add(index)
                if not self._is_as_listed(out, index):
                    return index
        return None

    def notices(self, recognised: list[int]) -> list[Notice]:
        names = (self._manifest.shown(index) for index in recognised)
        return [
            Notice("is-source", f"{name} here is the sender's own, so it is left alone") for name in names
        ]

    def _is_as_listed(self, out: int, index: int) -> bool:
        entry, path = self._manifest.entries[index], self._manifest.path(index)
        try:
            if entry.target:
                return os.readlink(path, dir_fd=out) == entry.target
            found = os.stat(path, dir_fd=out)
        except OSError:
            return False
        if stat.S_ISREG(entry.mode):
            return found.st_size == entry.size and is_same_time(found, entry.mtime_ns)
        return stat.S_IFMT(found.st_mode) == stat.S_IFMT(entry.mode)
