"""Keeps a transfer that was held up from replacing what a later one has delivered."""

import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.failures import shown


class RollbackGuard:
    """Orders the transfers under way into one folder. Their jobs may run on different threads."""

    def __init__(self) -> None:
        # For each transfer, in order of starting: the names that later ones have placed.
        self._overtaken: dict[object, set[str]] = {}
        self._placing = threading.Lock()

    def enter(self, transfer: object) -> None:
        self._overtaken[transfer] = set()

    def leave(self, transfer: object) -> None:
        self._overtaken.pop(transfer, None)

    @contextmanager
    def placing(self, transfer: object, names: Collection[bytes]) -> Iterator[None]:
        """Hold this while placing these top-level names. Raises if a later transfer has placed one."""
        folded = {name.decode(errors="replace").casefold(): name for name in names}  # as some disks do
        with self._placing:
            for name in self._overtaken[transfer].intersection(folded):
                reason = f"a later transfer has delivered {shown(folded[name])} meanwhile: send this again"
                raise TransferError(Status.REFUSED, reason)
            for other, overtaken in list(self._overtaken.items()):
                if other is transfer:
                    break
                overtaken.update(folded)
            yield
