"""Keeps a transfer that was held up from replacing what a later one has delivered."""

import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import takewhile

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.failures import shown


class RollbackGuard:
    """Of the transfers under way into one folder. Their jobs may run on different threads."""

    def __init__(self) -> None:
        self._overtaken: dict[
            object, set[str]
        ] = {}  # in the order of their starts: what later ones have placed
        self._placing = threading.Lock()

    def enter(self, transfer: object) -> None:
        self._overtaken[transfer] = set()

    def leave(self, transfer: object) -> None:
        self._overtaken.pop(transfer, None)

    @contextmanager
    def placing(self, transfer: object, names: Collection[bytes]) -> Iterator[None]:
        """Surrounds the placing of these top-level names."""
        folded = {name.decode(errors="replace").casefold(): name for name in names}  # as some disks do
        with self._placing:
            for name in self._overtaken[transfer].intersection(folded):
                reason = f"a later transfer has delivered {shown(folded[name])} meanwhile: send this again"
                raise TransferError(Status.REFUSED, reason)
            for _, overtaken in takewhile(
                lambda each: each[0] is not transfer, list(self._overtaken.items())
            ):
                overtaken.update(folded)
            yield
