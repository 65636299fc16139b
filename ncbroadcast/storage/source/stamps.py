"""Remembers how each entry's metadata last looked, to tell when its content may have changed."""

import os
import time
from array import array

from ncbroadcast.storage.fingerprint import fingerprint

_SECOND_NS = 10**9
_TICK_NS = 20_000_000  # two of the slowest ticks by which Linux stamps files
_COARSE_TICK_NS = 2 * _SECOND_NS  # of a file system that keeps whole seconds, or as FAT, even ones


class Stamps:
    """A hash of each entry's fingerprint, which takes 8 bytes where the fingerprint would take 200."""

    def __init__(self) -> None:
        self._hashes = array("q")
        self._latest_ctime_ns = 0  # of those taken since the last wait

    def append(self, status: os.stat_result) -> None:
        self._hashes.append(hash(fingerprint(status)))
        if status.st_ctime_ns > self._latest_ctime_ns:
            self._latest_ctime_ns = status.st_ctime_ns

    def repeat(self, index: int) -> None:
        self._hashes.append(self._hashes[index])

    def matches(self, index: int, status: os.stat_result) -> bool:
        return self._hashes[index] == hash(fingerprint(status))

    def replace(self, index: int, status: os.stat_result) -> None:
        self._hashes[index] = hash(fingerprint(status))
        self._latest_ctime_ns = max(self._latest_ctime_ns, status.st_ctime_ns)

    def wait_for_tick(self) -> None:
        """Returns once any further write will show. Two writes in one tick of the clock get one ctime."""
        tick = _TICK_NS if self._latest_ctime_ns % _SECOND_NS else _COARSE_TICK_NS
        remaining = min(tick, self._latest_ctime_ns + tick - time.time_ns())
        if remaining > 0:
            time.sleep(remaining / _SECOND_NS)
        self._latest_ctime_ns = 0
