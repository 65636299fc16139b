"""Send files to many machines at once over lossy UDP multicast.

`send`, `receive` and `push` move files, and `send_live` and `receive_live` a live stream. All tell of their
progress with `ncbroadcast.events`. `ncbroadcast.coding` and `ncbroadcast.sim` are the network coding by
itself. Everything else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ncbroadcast.errors import UsageError

if TYPE_CHECKING:
    from ncbroadcast.api.live_receiving import receive_live
    from ncbroadcast.api.live_sending import send_live
    from ncbroadcast.api.pushing import push
    from ncbroadcast.api.receiving import receive
    from ncbroadcast.api.sending import send

__version__ = "0.3.0"
__all__ = ["UsageError", "__version__", "push", "receive", "receive_live", "send", "send_live"]

# Loaded on first use: each program needs only its own half, and starts sooner for it.
_LAZY = {
    "push": "ncbroadcast.api.pushing",
    "send": "ncbroadcast.api.sending",
    "receive": "ncbroadcast.api.receiving",
    "send_live": "ncbroadcast.api.live_sending",
    "receive_live": "ncbroadcast.api.live_receiving",
}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
