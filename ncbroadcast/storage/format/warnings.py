"""What a receiver warns of, beside its list of changes. The sender puts it in the same words."""

from enum import IntEnum
from typing import NamedTuple

from ncbroadcast.events import Notice
from ncbroadcast.storage.failures import shown


class WarningCode(IntEnum):
    OWNER_LOST = 1
    GROUP_LOST = 2
    ACL_LOST = 3
    XATTRS_LOST = 4
    PRIVILEGES_LOST = 5
    LINKED = 6
    WIDENED = 7
    NOT_DELETED = 8


# In the present tense, which suits a dry run too.
_MESSAGES = {
    WarningCode.OWNER_LOST: "the owner of {} cannot be kept: run ncb-recv as root",
    WarningCode.GROUP_LOST: (
        "the group of {} cannot be kept, so its rights are narrowed: run ncb-recv as a member of it"
    ),
    WarningCode.ACL_LOST: "the ACL of {} cannot be kept, so only its owner has rights: set it again",
    WarningCode.XATTRS_LOST: "the extended attributes of {} cannot be kept: set them again",
    WarningCode.PRIVILEGES_LOST: (
        "the setuid or setgid bit, or the capabilities, of {} are cleared: send with --archive"
    ),
    WarningCode.LINKED: "{} becomes a hard link, and so has the owner, group and ACL of its other name",
    WarningCode.WIDENED: "{} takes the sender's mode, which gives its group or others more rights",
    WarningCode.NOT_DELETED: "--delete spares {}, which is a mount or the source itself",
}


class PathWarning(NamedTuple):
    """One for all the paths that it applies to. It names the first."""

    code: WarningCode
    paths: int
    first: bytes

    def notice(self, prefix: str = "") -> Notice:
        others = f" (and {self.paths - 1:,} more)" if self.paths > 1 else ""
        message = prefix + _MESSAGES[self.code].format(shown(self.first) + others)
        if self.code is WarningCode.WIDENED:
            return Notice("widened", message)
        if self.code is WarningCode.NOT_DELETED:
            return Notice("not-deleted", message)
        return Notice("not-kept", message)
