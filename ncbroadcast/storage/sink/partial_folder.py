"""Partial folders: their names, who may use one, and when it is removed.

Format 2: `.ncb-partial-v2-KEY.OWNER` holds a file for each manifest entry begun, named by a digest of its
path, so that it is found again whatever happens to the rest of the tree. Format 1 named them by index, and
its key covered every name and size. Nothing in either is trusted: the sender's digests decide what is kept.

A lock keeps out other receivers on this host. On a share it does not keep out other hosts, so there a
folder's name says whose it is.
"""

import fcntl
import hashlib
import os
import re
import shutil
import stat
import time
from contextlib import suppress

from ncbroadcast import limits
from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.descriptors import closing
from ncbroadcast.storage.format.manifest import RESERVED_PREFIX, TOP, Manifest
from ncbroadcast.storage.sink.node import DEFAULT_ACL
from ncbroadcast.storage.sink.output_tree import FOLDER_FLAGS, open_regular
from ncbroadcast.storage.volumes import Volume

_LOCAL_OWNER = "local"  # of every partial folder on a file system that no other host has
_PREFIX = os.fsdecode(RESERVED_PREFIX) + "v2-"
_V1_PREFIX = os.fsdecode(RESERVED_PREFIX) + "v1-"
_STAGED_NAME = re.compile("[0-9a-f]{32}")
_OWNER_IN_NAME = re.compile(r"\.(\w+)(-\d+)?$")
_ALTERNATIVES = 64  # for the same files arriving more than once at a time
_CLAIM = b"claim"


class StagedNames(dict[int, bytes]):
    """The name of each entry's file in a partial folder, worked out when it is first asked for."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._prefixes = {TOP: b""}  # by folder

    def __missing__(self, index: int) -> bytes:
        entry = self._manifest.entries[index]
        if entry.parent not in self._prefixes:
            self._prefixes[entry.parent] = self._manifest.path(entry.parent) + b"/"
        path = self._prefixes[entry.parent] + entry.name
        name = self[index] = hashlib.sha256(path).hexdigest()[:32].encode()
        return name


def is_staged_name(name: str) -> bool:
    return bool(_STAGED_NAME.fullmatch(name))


def may_be_in_use(parent: int, name: bytes) -> bool:
    """On a share, we cannot tell that it is not."""
    try:
        with closing(os.open(name, FOLDER_FLAGS, dir_fd=parent)) as folder:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return not Volume.of(folder).is_local()
    except OSError:
        return True


def resumable_bytes(parent: int, manifest: Manifest, owner: str) -> int:
    """The disk space in the partial folder that a transfer would resume. It only reads."""
    name = f"{_stem(manifest)}.{_owner_in(parent, owner)}"
    with suppress(OSError), closing(os.open(name, FOLDER_FLAGS, dir_fd=parent)) as folder:
        staged = filter(is_staged_name, os.listdir(folder))
        return sum(512 * os.stat(each, dir_fd=folder, follow_symlinks=False).st_blocks for each in staged)
    return 0


def _stem(manifest: Manifest) -> str:
    stream_mark = b"/" if manifest.streamed else b""
    return _PREFIX + hashlib.sha256(stream_mark + manifest.entries[0].name).hexdigest()[:16]


def _owner_in(parent: int, owner: str) -> str:
    return _LOCAL_OWNER if Volume.of(parent).is_local() else owner


class PartialFolder:
    """Claims a hidden folder in `parent` for a transfer's unfinished files, and prunes stale ones."""

    def __init__(self, parent: int, manifest: Manifest, owner: str) -> None:
        self.new_files_owner = 0, 0  # the user and group, as this file system sees us
        self._owner = _owner_in(parent, owner)
        self._token = os.urandom(8)
        self._parent = os.dup(parent)
        try:
            self._name, self.descriptor = self._claim(_stem(manifest))
        except BaseException:
            os.close(self._parent)
            raise
        self._migrate(manifest)
        self._prune()

    def is_still_ours(self) -> bool:
        """False if it is gone, or if a host with the same owner name has claimed it and left its token."""
        with suppress(FileNotFoundError), open_regular(_CLAIM, os.O_RDONLY, self.descriptor) as claim:
            return os.read(claim, 64) == self._token
        return False

    def close(self, *, keep: bool) -> None:
        with suppress(OSError):
            if self.is_still_ours() and not (keep and any(map(is_staged_name, os.listdir(self.descriptor)))):
                shutil.rmtree(self._name, dir_fd=self._parent)
        os.close(self.descriptor)
        os.close(self._parent)

    def _claim(self, stem: str) -> tuple[str, int]:
        for attempt in range(_ALTERNATIVES):
            suffix = f"-{attempt}" if attempt else ""
            name = f"{stem}.{self._owner}{suffix}"
            with suppress(FileExistsError):
                os.mkdir(name, 0o700, dir_fd=self._parent)
            if (folder := self._lock(name)) is not None:
                self._write_token(name, folder)
                if self._make_private(folder):
                    return name, folder
                os.close(folder)
        raise TransferError(Status.REFUSED, "too many receivers are writing these files into one folder")

    def _make_private(self, folder: int) -> bool:
        """False if it is another user's, who could reach a staged file. It must also hand down no ACL."""
        status = os.fstat(folder)
        if status.st_uid != self.new_files_owner[0]:
            with suppress(OSError):
                os.unlink(_CLAIM, dir_fd=folder)
            return False
        with suppress(OSError):
            if status.st_mode & (stat.S_IRWXG | stat.S_IRWXO):
                os.chmod(folder, status.st_mode & stat.S_ISGID | stat.S_IRWXU)
        with suppress(OSError):
            os.removexattr(folder, DEFAULT_ACL)
        return True

    def _migrate(self, manifest: Manifest) -> None:
        """Moves in the files of format 1. Of several hosts, only one can rename each."""
        earlier = [name for _, name in self._list_partials() if name.startswith(_V1_PREFIX)]
        entries = manifest.entries if earlier else ()
        shape = b"".join(b"%d/%b/%d/" % (entry.parent, entry.name, entry.size) for entry in entries)
        stem = _V1_PREFIX + hashlib.sha256(shape).hexdigest()[:16]
        for name in earlier:
            if name.startswith(stem) and (folder := self._lock(name)) is not None:
                with suppress(OSError):
                    for file in os.listdir(folder):
                        if file.isdecimal() and int(file) < len(entries):
                            staged = StagedNames(manifest)[int(file)]
                            os.rename(file, staged, src_dir_fd=folder, dst_dir_fd=self.descriptor)
                    shutil.rmtree(name, dir_fd=self._parent)
                os.close(folder)
                return

    def _write_token(self, name: str, folder: int) -> None:
        try:
            with suppress(FileNotFoundError):
                os.unlink(_CLAIM, dir_fd=folder)
            with open_regular(_CLAIM, os.O_WRONLY | os.O_CREAT, folder) as claim:
                os.write(claim, self._token)  # this also renews the folder's age, by which it is pruned
                status = os.fstat(claim)
                self.new_files_owner = status.st_uid, status.st_gid
        except OSError:
            with suppress(OSError):
                os.unlink(_CLAIM, dir_fd=folder)
                os.rmdir(name, dir_fd=self._parent)
            os.close(folder)
            raise

    def _lock(self, name: str) -> int | None:
        """The folder, if it is one and no other transfer on this host is using it."""
        try:
            folder = os.open(name, FOLDER_FLAGS, dir_fd=self._parent)
        except OSError:
            return None
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(folder)
            return None
        except OSError:
            pass  # some network file systems cannot lock folders
        with suppress(OSError):  # its last user may have removed it between our open and our lock
            if os.path.samestat(os.fstat(folder), os.stat(name, dir_fd=self._parent, follow_symlinks=False)):
                return folder
        os.close(folder)
        return None

    def _prune(self) -> None:
        """Removes our own but for the newest few. Another host's may be in use, so those go by age alone."""
        ours = 0
        for touched, name in sorted(self._list_partials(), reverse=True):
            owner = _OWNER_IN_NAME.search(name)
            is_ours = owner is None or owner[1] == self._owner
            if is_ours:
                ours += 1
            surplus = is_ours and ours > limits.MAX_STALE_PARTIALS
            stale = surplus or time.time() - touched > limits.STALE_PARTIAL_SECONDS
            if stale and name != self._name and (folder := self._lock(name)) is not None:
                shutil.rmtree(name, ignore_errors=True, dir_fd=self._parent)
                os.close(folder)

    def _list_partials(self) -> list[tuple[float, str]]:
        with suppress(OSError), os.scandir(self._parent) as listing:
            partials = [each for each in listing if each.name.startswith((_PREFIX, _V1_PREFIX))]
            return [(each.stat(follow_symlinks=False).st_mtime, each.name) for each in partials]
        return []
