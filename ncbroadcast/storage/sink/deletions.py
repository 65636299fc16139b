"""--delete: finds what the sender lacks inside the folders that it sent, and later removes it."""

import errno
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

from ncbroadcast import limits
from ncbroadcast.platform.filesystems import mount_id_of
from ncbroadcast.storage.descriptors import closing, list_folder
from ncbroadcast.storage.format.manifest import RESERVED_PREFIX, TOP
from ncbroadcast.storage.format.warnings import PathWarning, WarningCode
from ncbroadcast.storage.sink import omissions
from ncbroadcast.storage.sink.folder_plan import FolderPlan
from ncbroadcast.storage.sink.name_checks import folded
from ncbroadcast.storage.sink.node import Node
from ncbroadcast.storage.sink.omissions import Cause
from ncbroadcast.storage.sink.output_tree import FOLDER_FLAGS, is_removal_forbidden, write_error
from ncbroadcast.storage.sink.partial_folder import may_be_in_use
from ncbroadcast.storage.volumes import Volume

_DEEPEST = 2 * limits.MAX_FOLDER_DEPTH  # each level holds a descriptor


class Extra(NamedTuple):
    """Something that the sender lacks."""

    name: bytes
    inside: "list[Extra] | None" = None  # for a folder
    stays: bool = False  # for a folder that holds something which is spared


class Deletions:
    """It removes only what it has listed, follows no symlink, and stays on each top-level folder's volume."""

    def __init__(self, plan: FolderPlan) -> None:
        self.deleted: list[bytes] = []
        self._plan = plan
        self._manifest = plan.manifest
        self._tree = plan.tree
        self._extras: dict[int, list[Extra]] = {}  # by the folder that was sent
        self._in_the_way: dict[int, list[Extra]] = {}  # by entry: what is in the folder that has its name
        self._not_clearable: set[int] = set()  # the entries whose folder in the way holds what must stay
        self._spared: list[bytes] = []  # mounts, and the sender's own folders
        self._failures: dict[bytes, Cause] = {}  # by path; they do not hold up the other deletions
        if plan.options.delete:
            self._find_all()

    def __bool__(self) -> bool:
        return bool(self._extras or self._in_the_way or self._failures)

    def obstacle(self, index: int) -> Cause | None:
        """Why the folder that has an entry's name cannot make way for it, if it cannot."""
        if index in self._in_the_way or self._tree.is_empty_folder(index):
            return None
        return omissions.SPARED_IN_THE_WAY if index in self._not_clearable else omissions.FOLDER_IN_THE_WAY

    def must_wait(self, index: int) -> bool:
        """Whether something must be deleted before an entry can be placed."""
        return index in self._in_the_way

    def predict(self) -> list[bytes]:
        """The paths that `remove_all` would delete."""
        self._report_failures()
        found = self._extras | self._in_the_way
        return [
            path for index, extras in found.items() for path in _paths(self._manifest.path(index), extras)
        ]

    def remove_all(self) -> None:
        for index, extras in (self._extras | self._in_the_way).items():
            path, parent = self._manifest.path(index), self._manifest.entries[index].parent
            try:
                with self._entered(self._tree.folder(parent), self._manifest.entries[index].name) as folder:
                    self._remove(folder, path, extras)
            except OSError as error:
                self._failures[path] = Cause.of("delete in", error)
        self._report_failures()

    def warnings(self) -> list[PathWarning]:
        if not self._spared:
            return []
        return [PathWarning(WarningCode.NOT_DELETED, len(self._spared), min(self._spared))]

    def _report_failures(self) -> None:
        for path, cause in sorted(self._failures.items()):
            self._plan.omitted.report_path(path, cause)

    def _find_all(self) -> None:
        plan, entries = self._plan, self._manifest.entries
        sent = self._manifest.names_by_folder()
        volumes: dict[int, Volume] = {}  # of the folders that we may delete in
        for index, entry in enumerate(entries):
            is_reached = entry.parent in volumes or (entry.parent == TOP and stat.S_ISDIR(entry.mode))
            is_folder_here = stat.S_ISDIR(entry.mode) or index in plan.folders_in_the_way
            if not (is_folder_here and is_reached) or index in plan.omitted:
                continue
            try:
                if not stat.S_ISDIR(entry.mode):
                    self._find_in_the_way(index)
                elif (found := self._tree.existing(index)) and stat.S_ISDIR(found.st_mode):
                    folder = self._tree.folder(index)
                    volume = Volume.of(folder)
                    if volume == volumes.get(entry.parent, volume):
                        volumes[index] = volume
                        self._find_in_sent_folder(index, folder, sent[index])
                    elif not sent[index].issuperset(list_folder(folder)):
                        self._spared.append(self._manifest.path(index))
            except OSError as error:
                self._failures[self._manifest.path(index)] = Cause.of("delete in", error)

    def _find_in_sent_folder(self, index: int, folder: int, sent: set[bytes]) -> None:
        self._plan.heartbeat()
        listed = set(list_folder(folder))
        names = listed - sent
        if not names:
            return
        path = self._manifest.path(index)
        # A name that is not listed, and yet exists, is another spelling of one that is.
        aliases = {folded(name) for name in sent - listed if _exists(folder, name)}
        if not aliases <= set(map(folded, listed)):
            self._failures[path] = omissions.UNKNOWN_SPELLING
            return
        names = {name for name in names if folded(name) not in aliases}
        if index in self._plan.area.roots.values():
            names = {name for name in names if not name.startswith(RESERVED_PREFIX)}  # we prune these by age
        if extras := self._find(folder, path, names)[0]:
            self._extras[index] = extras

    def _find_in_the_way(self, index: int) -> None:
        entry = self._manifest.entries[index]
        path = self._manifest.path(entry.parent)
        extras, is_all = self._find(self._tree.folder(entry.parent), path, [entry.name])
        if not is_all:
            self._not_clearable.add(index)
        elif extras and extras[0].inside:
            self._in_the_way[index] = extras[0].inside

    def _find(self, folder: int, path: bytes, names: Iterable[bytes]) -> tuple[list[Extra], bool]:
        """What can go of these names in a folder, and whether that is all of them, whole."""
        dry_run = self._plan.options.dry_run
        extras = []
        is_all = True
        volume = Volume.of(folder)
        code = write_error(folder)
        if code == errno.EACCES and os.fstat(folder).st_uid == os.geteuid():
            code = 0  # we can unlock it
        for name in sorted(names):
            self._plan.heartbeat()
            try:
                extra = self._examine(folder, volume, path + b"/" + name, name)
                if extra and code and not extra.stays:
                    raise OSError(code, os.strerror(code))
                if dry_run and extra and not extra.stays and is_removal_forbidden(folder, name):
                    self._failures[path + b"/" + name] = omissions.forbidden("delete")
                    extra = extra._replace(stays=True)
            except FileNotFoundError:
                continue
            except OSError as error:
                self._failures[path + b"/" + name] = Cause.of("delete", error)
                extra = None
            is_all &= extra is not None and not extra.stays
            if extra and (extra.inside or not extra.stays):
                extras.append(extra)
        return extras, is_all

    def _examine(self, folder: int, volume: Volume, path: bytes, name: bytes) -> Extra | None:
        """None if it is spared."""
        status = os.stat(name, dir_fd=folder, follow_symlinks=False)
        is_folder = stat.S_ISDIR(status.st_mode)
        exclusions = self._manifest.exclusions
        if exclusions and exclusions.match(path, is_folder):
            return None
        if mount_id_of(folder, name) != volume.mount or (is_folder and status.st_dev != volume.device):
            self._spared.append(path)
            return None
        if self._plan.source.entries_at(folder, name, status):
            self._spared.append(path)
            return None
        if not is_folder:
            return Extra(name)
        if name.startswith(RESERVED_PREFIX) and may_be_in_use(folder, name):
            return None
        if path.count(b"/") > _DEEPEST:
            raise OSError("it is too deep")
        if self._plan.is_locked_to_dry_run(status):
            self._failures[path] = omissions.LOCKED_IN_DRY_RUN
            return None
        with self._entered(folder, name, os.R_OK | os.X_OK) as inner:
            inside, is_all = self._find(inner, path, list_folder(inner))
        return Extra(name, inside, stays=not is_all)

    def _remove(self, folder: int, path: bytes, extras: list[Extra]) -> None:
        for name, inside, stays in extras:
            self._plan.heartbeat()
            try:
                if inside is None:
                    os.unlink(name, dir_fd=folder)
                else:
                    failures = len(self._failures)
                    with self._entered(folder, name) as inner:
                        if Volume.of(inner) != Volume.of(folder):
                            raise OSError(errno.EBUSY, os.strerror(errno.EBUSY))
                        self._remove(inner, path + b"/" + name, inside)
                    if stays or len(self._failures) > failures:
                        continue
                    os.rmdir(name, dir_fd=folder)
            except FileNotFoundError:
                continue  # another host that shares the folder was quicker
            except OSError as error:
                self._failures[path + b"/" + name] = Cause.of("delete", error)
            else:
                self.deleted.append(path + b"/" + name)

    @contextmanager
    def _entered(self, parent: int, name: bytes, access: int = os.R_OK | os.W_OK | os.X_OK) -> Iterator[int]:
        """Opens a folder, and meanwhile unlocks it if that is needed and it is ours."""
        with ExitStack() as stack:
            if not (self._plan.options.dry_run or os.access(name, access, dir_fd=parent)):
                node = Node(parent, name)
                mode = stat.S_IMODE(node.status().st_mode)
                with suppress(OSError):
                    node.chmod(mode | stat.S_IRWXU)
                    stack.callback(node.chmod, mode)
            yield stack.enter_context(closing(os.open(name, FOLDER_FLAGS, dir_fd=parent)))


def _exists(folder: int, name: bytes) -> bool:
    return os.access(name, os.F_OK, dir_fd=folder, follow_symlinks=False)


def _paths(path: bytes, extras: list[Extra]) -> Iterator[bytes]:
    for name, inside, stays in extras:
        yield from _paths(path + b"/" + name, inside or [])
        if not stays:
            yield path + b"/" + name
