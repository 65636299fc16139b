"""The entries that a transfer leaves out, and why. The rest are still placed."""

import errno
import os
from typing import NamedTuple

from ncbroadcast import limits
from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.failures import describe, failure_to, shown
from ncbroadcast.storage.format.manifest import Manifest

_MOST_DETAILS = 1000
_ROOM_FOR_COUNT = 30  # bytes that a reason keeps free for "(and N more)"
# These are about the whole disk, so the next entry would fare no better.
FATAL = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.ENOTCONN, errno.EMFILE, errno.ENFILE, errno.ENOMEM)
NAME_ERRORS = (errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG)


class Cause(NamedTuple):
    """Why an entry is left out."""

    status: str
    sentence: str  # with {} for the path

    @classmethod
    def of(cls, action: str, error: OSError) -> "Cause":
        status, text = describe(error)
        return cls(status, f"cannot {action} {{}}: {text}")


_REPLACE = "run ncb-recv with --overwrite to replace it"
DIFFERENT = Cause(Status.EXISTS, f"a different {{}} was kept: {_REPLACE}")
UNREADABLE = Cause(Status.EXISTS, f"an unreadable {{}} was kept: let ncb-recv read it, or {_REPLACE}")
FOLDER_IN_THE_WAY = Cause(Status.EXISTS, "a different {} was kept: remove the folder in its way")
SPARED_IN_THE_WAY = Cause(
    Status.EXISTS, "the folder {} was kept, since something in it is excluded or cannot be deleted: remove it"
)
LOCKED_IN_DRY_RUN = Cause(
    Status.IO_ERROR, "a dry run cannot look inside {}, which a real run would unlock: chmod u+rx it to see"
)
STILL_IN_THE_WAY = Cause(Status.EXISTS, "the folder {} was kept, since nothing is deleted after a failure")
COLLIDES = Cause(Status.REFUSED, "{} collides with another name on this file system: rename it")
BAD_NAME = Cause(Status.REFUSED, "this file system does not take the name {}: rename it")
NO_SYMLINKS = Cause(Status.REFUSED, "this file system cannot hold the symlink {}: send with --follow-links")
NO_ORIGINAL = Cause(Status.REFUSED, "{} is a hard link to a file that was left out: mend that first")
TOO_LARGE = Cause(Status.TOO_LARGE, "{} is too large here: use a file system that takes larger files")
UNKNOWN_SPELLING = Cause(Status.REFUSED, "cannot delete in {}: this file system respells names; rename them")
IS_SOURCE = Cause(Status.REFUSED, "{} is one of the sender's own folders here: choose another --out")
NOT_THE_SOURCE = Cause(
    Status.REFUSED, "{} differs, in what is the sender's own folder or a snapshot of it: send it again"
)
# What --archive can run into.
NEEDS_ROOT = Cause(
    Status.REFUSED, "only root can give {} its owner, kind or attributes: run ncb-recv as root"
)
NOT_OURS = Cause(Status.REFUSED, "the attributes of {} are not ours to change: check its owner and its mount")
NOT_STORED = Cause(
    Status.REFUSED, "this file system cannot hold the attributes of {}: send without --archive"
)
NO_HARD_LINK = Cause(Status.REFUSED, "{} cannot be a hard link here: send without --archive")
ATTRIBUTES_KEPT = Cause(Status.EXISTS, "{} kept its different attributes: run ncb-recv with --overwrite")


class OmissionError(Exception):
    """The entry at hand must be left out."""

    def __init__(self, cause: Cause) -> None:
        super().__init__(cause.sentence)
        self.cause = cause


def forbidden(action: str) -> Cause:
    """What a dry run expects the system to say."""
    return Cause.of(action, OSError(errno.EPERM, os.strerror(errno.EPERM)))


def write_failure(manifest: Manifest, index: int, error: OSError) -> TransferError:
    return failure_to(f"write {manifest.shown(index)}", error)


class Omissions:
    """The omitted entries, with their causes. What is in an omitted folder is omitted too, but not named.

    It also holds the failures that omit nothing: attributes that were not set, and paths not deleted.
    """

    def __init__(self, manifest: Manifest) -> None:
        self.entries: set[int] = set()
        self._manifest = manifest
        self._causes: dict[int, Cause] = {}
        self._other_paths: list[tuple[bytes, Cause]] = []

    def __contains__(self, index: int) -> bool:
        return index in self.entries

    @property
    def any_failed(self) -> bool:
        return bool(self._causes or self._other_paths)

    @property
    def any_left_out(self) -> bool:
        return not self.entries.isdisjoint(self._causes)

    def add(self, index: int, cause: Cause) -> None:
        self.entries.add(index)
        self.report(index, cause)

    def skip(self, index: int) -> None:
        """It needs nothing, so this is no failure."""
        self.entries.add(index)

    def add_error(self, index: int, action: str, error: OSError) -> None:
        if error.errno in FATAL:
            raise failure_to(f"{action} {self._manifest.shown(index)}", error) from None
        self.add(index, Cause.of(action, error))

    def report(self, index: int, cause: Cause) -> None:
        """The entry is there, and not quite right."""
        self._causes.setdefault(index, cause)

    def report_path(self, path: bytes, cause: Cause) -> None:
        self._other_paths.append((path, cause))

    def covers(self, index: int) -> bool:
        """Whether it is omitted, itself or with its folder. Ask in the manifest's order."""
        if self._manifest.entries[index].parent in self.entries:
            self.entries.add(index)
        return index in self.entries

    def failure(self) -> TransferError:
        """The reason explains the first and names as many others as fit. The details explain each."""
        listed = [
            (self._manifest.path(index), self._causes[index])
            for index in sorted(self._causes)[:_MOST_DETAILS]
        ]
        listed = (listed + self._other_paths)[:_MOST_DETAILS]
        details = [cause.sentence.replace("{}", shown(path), 1) for path, cause in listed]
        reason, others = details[0], len(self._causes) + len(self._other_paths) - 1
        named = 0
        for path, _ in listed[1:]:
            more = (", " if named else "; also left out: ") + shown(path)
            if len((reason + more).encode()) > limits.MAX_REASON_BYTES - _ROOM_FOR_COUNT:
                break
            reason += more
            named += 1
        if named < others:
            reason += f" (and {others - named:,} more)"
        return TransferError(listed[0][1].status, reason, details if others else ())
