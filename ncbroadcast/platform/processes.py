"""The cores, a thread's priority, a child's lifetime, and a lock among the processes of one host."""

import ctypes
import os
import signal
import socket
from collections.abc import Callable
from contextlib import suppress

from ncbroadcast.platform import LINUX

_PR_SET_PDEATHSIG = 1


def usable_cores() -> int:
    """Those that this process may run on, where the system tells."""
    return len(os.sched_getaffinity(0)) if LINUX else os.cpu_count() or 1


def lower_thread_priority(niceness: int) -> None:
    """Does nothing on other systems, where it would slow the whole process."""
    if LINUX:
        with suppress(OSError):
            os.nice(niceness)


def end_with_parent() -> Callable[[], None] | None:
    """A `preexec_fn` that gets the child SIGTERM when this process dies. None where there is no prctl."""
    if not (prctl := getattr(ctypes.CDLL(None), "prctl", None)):
        return None
    parent = os.getpid()

    def arrange() -> None:
        prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
        if os.getppid() != parent:  # it has died already
            os._exit(1)

    return arrange


def try_host_lock(name: str) -> socket.socket | None:
    """An abstract socket, which holds a name until it is closed. None if that is taken, or not Linux."""
    lock = socket.socket(socket.AF_UNIX)
    with suppress(OSError):
        lock.bind(f"\0{name}")
        return lock
    lock.close()
    return None
