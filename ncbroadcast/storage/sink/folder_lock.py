"""Lets one transfer at a time publish in a folder, among all the receivers on this host.

A folder cannot take an exclusive byte lock, and its `flock` may be held by a script that runs the receiver.
So each transfer sets shared marks, and backs off if it then sees another's. Marks on the folders above make
an output folder exclude those inside it.
"""

import os
import random
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.platform.locks import is_marked_by_others, mark
from ncbroadcast.storage.descriptors import closing

_HERE, _BELOW = 0, 1  # the marks: someone publishes in this folder, or in one below it
_PATIENCE_SECONDS = 1800  # the holder may be syncing a large tree, but may also have hung
_LONGEST_PAUSE_SECONDS = 0.05


@contextmanager
def locked(out: int, heartbeat: Callable[[], None]) -> Iterator[None]:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with ExitStack() as stack:
            folder, *above = _open_up_to_the_root(out, stack)
            mark(folder, _HERE)
            for each in above:
                mark(each, _BELOW)
            rivals = [(folder, _BELOW), *((each, _HERE) for each in (folder, *above))]
            if not any(is_marked_by_others(*rival) for rival in rivals):
                yield
                return
        heartbeat()
        time.sleep(random.uniform(0, _LONGEST_PAUSE_SECONDS))
    raise TransferError(
        Status.STALLED, "another transfer into this folder does not finish: stop its receiver"
    )


def _open_up_to_the_root(out: int, stack: ExitStack) -> list[int]:
    """New descriptors, whose marks go when they are closed. They end at a folder that we cannot read."""
    folders = [stack.enter_context(closing(os.open(".", os.O_RDONLY, dir_fd=out)))]
    with suppress(OSError):
        while not os.path.samestat(os.stat("..", dir_fd=folders[-1]), os.fstat(folders[-1])):
            folders.append(stack.enter_context(closing(os.open("..", os.O_RDONLY, dir_fd=folders[-1]))))
    return folders
