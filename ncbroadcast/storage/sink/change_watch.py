"""Makes a file's times show any write to it from now on, where they can.

A store through a mapping changes the times only if it finds its page clean, and a sync cleans every page.
Some file systems, such as tmpfs, never show such a store. Nor does a write show if it falls within the same
tick of the file system's clock as the one before.
"""

import time
from contextlib import suppress

from ncbroadcast.platform.filesystems import sync_file_system, times_show_mapped_stores
from ncbroadcast.storage.format.manifest import TOP
from ncbroadcast.storage.sink.folder_plan import FolderPlan
from ncbroadcast.storage.volumes import sync_if_possible

_COARSEST_TICK_NS = 2 * 10**9
_SYNCED_ONE_BY_ONE = 16  # more files than this are quicker to sync all at once


def watch_for_changes(plan: FolderPlan) -> set[int]:
    """Call it before the files in place are read. It gives those that must be read again at the commit."""
    files = plan.in_place - plan.trusted
    entries, volumes = plan.manifest.entries, plan.area.volumes
    folders = {volumes[folder]: folder for folder in (*plan.folders, TOP)}  # one on each volume
    settled_before = time.time_ns() - _COARSEST_TICK_NS
    unwatched = set(files)
    for volume, folder in folders.items() if files else ():
        if not times_show_mapped_stores(volume.mount):
            continue
        here = [index for index in files if volumes[entries[index].parent] == volume]
        settled = [index for index in here if plan.fingerprints[index][-1] < settled_before]
        if _try_to_sync(plan, folder, settled):
            unwatched.difference_update(settled)
    return unwatched


def _try_to_sync(plan: FolderPlan, folder: int, files: list[int]) -> bool:
    if len(files) > _SYNCED_ONE_BY_ONE:
        with suppress(OSError):  # if a write has failed, the commit's own sync reports it
            sync_file_system(plan.tree.folder(folder))
            return True
        return False
    for index in files:
        try:
            opened = plan.tree.opened(index)
        except OSError:
            return False
        with opened as descriptor:
            sync_if_possible(descriptor)
        plan.heartbeat()
    return True
