"""What the state machines need of storage. Every method runs in a job, and raises only TransferError."""

from collections.abc import Callable
from typing import Protocol

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.errors import TransferError
from ncbroadcast.ranges import Ranges


class Source(Protocol):
    title: str
    origin: bytes  # the same again if this sender is restarted
    manifest: bytes
    annex: bytes  # empty if there is nothing to add to the manifest
    size: int | None  # None for a stream
    activity: int  # rises while a long call is at work

    def read(self, offset: int, buffer: memoryview) -> int | None:
        """Fills the buffer. A stream may give less, None if nothing has come yet, and 0 at its end."""


class RereadableSource(Source, Protocol):
    """A source that has a size."""

    holes: Ranges  # of the content: known to be zeros without being read

    def find_doubtful(self) -> Ranges:
        """The content that may have changed since the transfer began. Raises if some surely has."""

    def changed_at(self, offset: int, length: int) -> TransferError:
        """Names what has turned out to read differently."""


class Sink(Protocol):
    ordered: bool  # whether writes must come in order
    similar: Ranges  # once prepared: the content of which there is an older copy to search
    changed: bool  # once committed: whether anything was not here already
    warning: str  # what a failure from now on would leave behind, if that needs saying
    activity: int  # rises while a long call is at work

    def prepare(self, manifest: bytes, size: int | None, annex: bytes) -> Ranges:
        """Checks the manifest, and gives the byte ranges of content that may be here already."""

    def adopt(self, offset: int, length: int, is_right: Callable[[bytearray], bool]) -> bool:
        """Keeps what is here already at a range, if it is right. True if the range need not be sent."""

    def basis_files(self, offset: int, length: int) -> list[BasisFile]:
        """Where to look for the parts of a range. Of two for one part, the likelier comes last."""

    def write(self, offset: int, data: memoryview) -> None: ...

    def write_zeros(self, offset: int, length: int) -> None: ...

    def commit(self) -> tuple[str, ...]:
        """Makes everything durable and visible, and gives the top-level paths."""

    def close(self, *, resumable: bool) -> None: ...
