"""What a peer can do beyond the basic protocol. Each side uses only what both can."""

from enum import IntFlag, auto

from ncbroadcast.wire.messages import Join, Offer, Tune


class Capability(IntFlag):
    FORMS = auto()  # blocks that are compressed or in smaller packets, sketches, and the annex
    ZERO_LISTS = auto()  # blocks of zeros are listed, and not sent
    COOKIE_ECHO = auto()  # it proves its address when challenged, so it can be moved to unicast
    MIRRORING = auto()  # manifest 2, which can ask for a dry run, deletion or archive; skipping blocks


NONE, ALL = Capability(0), ~Capability(0)
_LEVEL_1 = Capability.FORMS | Capability.ZERO_LISTS | Capability.COOKIE_ECHO


def capabilities_of(message: Offer | Join) -> Capability:
    """Level 1 implies the first three. Bits that a later version has added are ignored."""
    stated = Capability(message.capabilities & ALL) if isinstance(message, Join) else NONE
    return stated | _LEVEL_1 if message.level else stated


def version_of(message: Join | Tune) -> str:
    """Releases before 0.3.0 do not state it."""
    return message.version or ("0.2.0" if isinstance(message, Tune) or message.level else "0.1.0")


def level_of(capabilities: Capability) -> int:
    return 1 if _LEVEL_1 in capabilities else 0
