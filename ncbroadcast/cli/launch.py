"""Loads a program. That takes long enough to be interrupted, so this file imports next to nothing."""

import gc
import signal
import sys
import warnings
from importlib import import_module

_PROGRAMS = {"send": "ncb_send.main", "recv": "ncb_recv.main", "receive": "ncb_recv.main"}
_OBJECTS_PER_COLLECTION = 20_000  # a long list of files makes many objects, and few cycles


def launch(module: str) -> None:
    # Free-threaded Python takes the GIL back for our C modules, which rely on it, and would say so each time.
    warnings.filterwarnings("ignore", "The global interpreter lock", RuntimeWarning)
    gc.disable()  # importing makes no garbage, only objects to scan
    try:
        _import_asyncio_without_tls()
        main = import_module(module).main
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    gc.freeze()  # nor are they worth scanning later, when that would delay packets and the exit
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    gc.enable()
    main()


def _import_asyncio_without_tls() -> None:
    """`ssl` takes as long to load as the rest of asyncio, which does without if it seems to be missing."""
    if "ssl" not in sys.modules:
        sys.modules["ssl"] = None  # type: ignore[assignment]
        try:
            import asyncio  # noqa: F401
        finally:
            del sys.modules["ssl"]


def ncb() -> None:
    if sys.argv[1:] and sys.argv[1] in _PROGRAMS:
        launch(_PROGRAMS[sys.argv.pop(1)])
    launch("ncbroadcast.cli.ncb")
