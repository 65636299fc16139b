"""Says which of the C modules are missing. Python or numpy stands in for each, more slowly."""

from collections.abc import Iterator
from importlib import import_module

from ncbroadcast.events import Notice
from ncbroadcast.field import usable_kernels
from ncbroadcast.platform import LINUX
from ncbroadcast.wire import native

_CURE = "reinstall with a C compiler and Python's headers"
_WORK = {
    "wire.native._frames": "building and checking packets",
    "wire.block._lanes": "hashing",
    "wire.block._rolling": "searching older copies",
    "coding._masks": "planning repairs",
    **({"platform._mmsg": "reading and writing sockets"} if LINUX else {}),
}


def missing_extensions(*, sealed: bool) -> Iterator[Notice]:
    if usable_kernels() == ["numpy"]:
        yield Notice("slow-kernel", f"coding runs on numpy, which is slower: {_CURE}")
    if slow := [work for module, work in _WORK.items() if not _loads(module)]:
        yield Notice("slow-path", f"C modules are missing, which slows {', '.join(slow)}: {_CURE}")
    if sealed and native.frames and not native.frames.can_seal():
        yield Notice("slow-path", "packets are sealed one at a time, which is slower: install OpenSSL 3")


def _loads(module: str) -> bool:
    try:
        import_module(f"ncbroadcast.{module}")
    except ImportError:
        return False
    return True
