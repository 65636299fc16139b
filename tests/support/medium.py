"""A bottleneck that all receivers share, for the virtual clock: a long path, a policer or a cell."""

import math
import random
from collections import deque
from dataclasses import dataclass

from ncbroadcast.protocol.congestion.pacer import FRAMING_BYTES

JITTERED_SHARE = 0.05  # of frames


@dataclass
class Medium:
    """One frame crosses at a time, in order. Tests change its fields as time passes."""

    mbit: float
    unicast_mbit: float | None = None  # if it differs
    queue_bytes: float = 256 * 1500  # frames that wait for a beacon take room too
    policer_bytes: float = 0  # if set, there is no queue but a token bucket of this depth
    beacon: float = 0.0  # multicast waits for the next multiple of this
    jitter: float = 0.0  # the mean time for which some frames are held, with all those behind them

    def __post_init__(self):
        self.drops = 0
        self._random = random.Random(0)
        self._queue, self._queued_bytes = deque(), 0
        self._free_at = self._filled_at = 0.0
        self._tokens = self.policer_bytes
        self._last_arrival = {"down": 0.0, "up": 0.0}

    def carry(self, datagrams, time, *, multicast):
        """Those that get across, and when the last of them does."""
        rate = (self.mbit if multicast else self.unicast_mbit or self.mbit) * 1e6 / 8
        ready = math.ceil(time / self.beacon) * self.beacon if self.beacon and multicast else time
        while self._queue and self._queue[0][0] <= time:
            self._queued_bytes -= self._queue.popleft()[1]
        self._tokens = min(self.policer_bytes, self._tokens + (time - self._filled_at) * rate)
        self._filled_at, carried, arrival = time, [], ready
        for datagram in datagrams:
            size = len(datagram) + FRAMING_BYTES
            if self.policer_bytes and self._tokens >= size:
                self._tokens -= size
                arrival = self.hold("down", ready)
            elif not self.policer_bytes and self._queued_bytes + size <= self.queue_bytes:
                self._free_at = max(self._free_at, ready) + size / rate
                self._queue.append((self._free_at, size))
                self._queued_bytes += size
                arrival = self.hold("down", self._free_at)
            else:
                self.drops += 1
                continue
            carried.append(datagram)
        return carried, arrival

    def hold(self, way, time):
        if self.jitter and self._random.random() < JITTERED_SHARE:
            time += self._random.expovariate(1 / self.jitter)
        self._last_arrival[way] = max(self._last_arrival[way], time)
        return self._last_arrival[way]
