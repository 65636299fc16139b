"""The exceptions that cross layers, and the ways a transfer can end."""

from collections.abc import Sequence
from enum import StrEnum


class Status(StrEnum):
    """How a transfer ended for one receiver. A peer of a later version may name others."""

    VERIFIED = "verified"
    PLANNED = "planned"
    TIMEOUT = "timeout"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"
    LATE = "late"
    CROWDED = "crowded"
    REPLACED = "replaced"
    EXISTS = "exists"
    NO_SPACE = "no-space"
    TOO_LARGE = "too-large"
    MTU = "mtu"
    REFUSED = "refused"
    UNTRUSTED = "untrusted"
    ABSENT = "absent"
    CORRUPT = "corrupt"
    SOURCE_CHANGED = "source-changed"
    IO_ERROR = "io-error"


SUCCESSES = Status.VERIFIED, Status.PLANNED  # of a transfer, and of a dry run


class UsageError(ValueError):
    """The caller asked for something that cannot work. The message names the cause and the cure."""


class TransferError(Exception):
    """One transfer cannot go on. `status` is the kind of failure, as summaries report it.

    `details` has a line for each entry that was left out, if the reason is about several.
    """

    def __init__(self, status: str, reason: str, details: Sequence[str] = ()) -> None:
        super().__init__(reason)
        self.status = status
        self.reason = reason
        self.details = details
