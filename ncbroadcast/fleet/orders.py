"""What `push` tells each `ncb-recv --pushed`, as one line on its standard input.

So the key and the group are in no command line, and no shell ever sees a path.
"""

import json
from typing import NamedTuple

from ncbroadcast.errors import UsageError

_VERSION = 1


class Orders(NamedTuple):
    """The options of a pushed receiver."""

    key: str  # in hexadecimal
    group: str
    port: int
    senders: list[str]  # the sender's addresses, the likeliest first
    out: str
    name: str | None  # None: what Slurm calls the node
    overwrite: bool
    onto_disk: bool
    on_complete: str | None
    wait: float
    dry_run: bool = False
    allow_delete: bool = False
    allow_archive: bool = False

    def encode(self) -> bytes:
        return json.dumps({"version": _VERSION, **self._asdict()}).encode() + b"\n"

    @classmethod
    def decode(cls, line: bytes) -> "Orders":
        """Keys that a later release adds are ignored."""
        try:
            given = json.loads(line)
            if given["version"] == _VERSION:
                return cls(**{name: given[name] for name in cls._fields if name in given})
        except (ValueError, TypeError, KeyError):
            raise UsageError(
                "--pushed is for ncb push, which gives its orders on standard input: drop it"
            ) from None
        raise UsageError("ncb push is of a later release than this ncb-recv: upgrade ncbroadcast here")
