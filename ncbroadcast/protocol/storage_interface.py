"""What the state machines need of storage.

Offsets are into the content: all files of a transfer, end to end. Every method may block, so it runs in a
job, off the event loop, and it raises only TransferError.
"""

from collections.abc import Callable
from typing import Protocol

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.errors import TransferError
from ncbroadcast.events import Notice
from ncbroadcast.ranges import Ranges


class Source(Protocol):
    """What a sender sends."""

    title: str  # for people to read
    origin: bytes  # identifies the source, so that receivers recognise a restarted sender
    manifest: bytes  # the encoded list of files
    annex: bytes  # the encoded list of hard links and sparse files; empty if there are none
    size: int | None  # None for a stream
    activity: int  # rises during a long call, to tell a slow disk from a hung one

    def read(self, offset: int, buffer: memoryview) -> int | None:
        """Fills the buffer. A stream may give less, None if nothing has come yet, and 0 at its end."""


class RereadableSource(Source, Protocol):
    """Files or a disk: unlike a stream, it has a size, and any range can be read again."""

    holes: Ranges  # of the content: known to be zeros without being read

    def find_doubtful(self) -> Ranges:
        """The content whose files' metadata has changed since the last call. Raises if one surely differs."""

    def changed_at(self, offset: int, length: int) -> TransferError:
        """The error to raise when a range reads differently than before. It names the file."""


class Sink(Protocol):
    """Where a receiver puts one transfer: `prepare`, then any reuse and writes, `commit`, and `close`."""

    ordered: bool  # whether writes must come in order
    similar: Ranges  # once prepared: the content of which there is an older copy to search
    unneeded: Ranges  # once prepared: the content that it has no use for, not even to compare
    dry_run: bool  # once prepared: whether the manifest asks it to change nothing
    changes: bytes  # once committed, even in part: the encoded list of what differed; empty if nothing did
    notices: list[Notice]  # once committed, even in part: what could not be kept
    warning: str  # what a failure from now on would leave behind, if that needs saying
    activity: int  # rises during a long call, to tell a slow disk from a hung one

    def prepare(self, manifest: bytes, size: int | None, annex: bytes, quick: bool) -> Ranges:
        """Checks the manifest, and gives the byte ranges of content that may be here already.

        Those include the `unneeded`. With `quick`, a file that has the right size and time is not read.
        """

    def adopt(self, offset: int, length: int, is_right: Callable[[bytearray], bool]) -> bool:
        """Reuses what is here at a range, if `is_right` accepts it. True if the range need not be sent."""

    def basis_files(self, offset: int, length: int) -> list[BasisFile]:
        """The old files that may hold parts of a range. Of two for one part, the likelier comes last."""

    def write(self, offset: int, data: memoryview) -> None: ...

    def write_zeros(self, offset: int, length: int) -> None:
        """Makes a range read as zeros, as a hole where it can."""

    def commit(self) -> tuple[str, ...]:
        """Makes everything durable and visible, and gives the top-level paths. A dry run gives none."""

    def close(self, *, resumable: bool) -> None:
        """Safe at any time, and more than once. With `resumable`, partial files stay for the next try."""
