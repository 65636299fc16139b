"""The entries that a transfer leaves out, and why. The rest are still placed."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ncbroadcast import limits
from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.failures import describe
from ncbroadcast.storage.format.manifest import Manifest

_MOST_DETAILS = 1000
_ROOM_FOR_COUNT = 30  # bytes that a reason keeps free for "(and N more)"
# These are about the whole disk, so the next entry would fare no better.
_FATAL = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.ENOTCONN, errno.EMFILE, errno.ENFILE, errno.ENOMEM)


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
COLLIDES = Cause(Status.REFUSED, "{} collides with another name on this file system: rename it")
BAD_NAME = Cause(Status.REFUSED, "this file system does not take the name {}: rename it")
NO_SYMLINKS = Cause(Status.REFUSED, "this file system cannot hold the symlink {}: send with --follow-links")
NO_ORIGINAL = Cause(Status.REFUSED, "{} is a hard link to a file that was left out: mend that first")
TOO_LARGE = Cause(Status.TOO_LARGE, "{} is too large here: use a file system that takes larger files")


class Omissions:
    """The omitted entries, with their causes. What is in an omitted folder is omitted too, but not named."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._causes: dict[int, Cause] = {}
        self._all: set[int] = set()

    def __contains__(self, index: int) -> bool:
        return index in self._all

    def __len__(self) -> int:
        return len(self._all)

    def add(self, index: int, cause: Cause) -> None:
        self._all.add(index)
        self._causes.setdefault(index, cause)

    def covers(self, index: int) -> bool:
        """Whether it is omitted, itself or with its folder. Ask in the manifest's order."""
        if self._manifest.entries[index].parent in self._all:
            self._all.add(index)
        return index in self._all

    @contextmanager
    def omitting_on_error(self, index: int, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = Cause.of(action, error)
            if error.errno in _FATAL:
                raise TransferError(cause.status, self._sentence(index, cause)) from None
            self.add(index, cause)

    def failure(self) -> TransferError:
        """The reason explains the first and names as many others as fit. The details explain each."""
        first, *others = omitted = sorted(self._causes)
        reason = self._sentence(first, self._causes[first])
        named = 0
        for index in others:
            more = (", " if named else "; also left out: ") + self._manifest.shown(index)
            if len((reason + more).encode()) > limits.MAX_REASON_BYTES - _ROOM_FOR_COUNT:
                break
            reason += more
            named += 1
        if named < len(others):
            reason += f" (and {len(others) - named:,} more)"
        details = [self._sentence(index, self._causes[index]) for index in omitted[:_MOST_DETAILS]]
        return TransferError(self._causes[first].status, reason, details if others else ())

    def _sentence(self, index: int, cause: Cause) -> str:
        return cause.sentence.replace("{}", self._manifest.shown(index), 1)
