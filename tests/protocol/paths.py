"""Seeded random paths, each with a transfer that its capacity would carry in 30 s."""

import math
import random
from typing import NamedTuple

from ncbroadcast.ranges import Ranges
from tests.support.medium import Medium
from tests.support.memory import Disk, MemorySink, MemorySource
from tests.support.virtual import World

SECONDS = 30.0
PACKET_SIZE, FRAME_SIZE = 1408, 1480


class RandomPath(NamedTuple):
    mbit: float
    round_trip: float
    queue_bytes: int
    policed: bool
    loss: float
    burst: float | None
    beacon: float
    jitter: float
    change: float  # what the capacity is multiplied by, midway
    receivers: int

    @classmethod
    def draw(cls, seed):
        chance = random.Random(seed)

        def spread(low, high):
            return math.exp(chance.uniform(math.log(low), math.log(high)))

        def sometimes(share, value, otherwise=0.0):
            return value if chance.random() < share else otherwise

        return cls(
            mbit=round(spread(1, 100), 1),
            round_trip=round(sometimes(0.8, spread(0.002, 0.6)), 3),
            queue_bytes=round(spread(8e3, 2e6)),
            policed=sometimes(0.15, True, False),
            loss=round(sometimes(0.75, chance.uniform(0, 0.4)), 2),
            burst=sometimes(0.4, chance.choice([2, 4, 8]), None),
            beacon=round(sometimes(0.25, chance.uniform(0.02, 0.3)), 3),
            jitter=round(sometimes(0.25, chance.uniform(0.001, 0.01)), 3),
            change=sometimes(0.3, chance.choice([0.5, 2.0]), 1.0),
            receivers=chance.choice([1, 2, 3]),
        )


class Result(NamedTuple):
    speed: float  # as a share of what the path allows
    airtime: float  # over what the lossiest receiver needs


class _Source(MemorySource):
    """Of any size, in no memory."""

    def __init__(self, size):
        super().__init__(random.Random(0).randbytes(1 << 21))
        self.size = size

    def read(self, offset, buffer):
        buffer[:] = memoryview(self.content)[: len(buffer)]
        return len(buffer)


class _Sink(MemorySink):
    def prepare(self, manifest, size, annex, quick):
        return Ranges()

    def write(self, offset, data):
        pass


class _Disk(Disk):
    def open_sink(self):
        return _Sink(self)


def build(path, seed=0):
    world = World(seed)
    # An access point has room for what waits for a beacon, besides its queue.
    held = path.beacon * path.mbit * max(1, path.change) * 1e6 / 8
    bucket = min(max(path.queue_bytes, 15_000), 100_000) if path.policed else 0
    world.medium = Medium(path.mbit, None, path.queue_bytes + held, bucket, path.beacon, path.jitter)
    world.at(SECONDS / 2, lambda: setattr(world.medium, "mbit", path.mbit * path.change))
    burst = path.burst if path.loss else None
    for host in world.add_receivers(
        path.receivers, loss=path.loss, burst=burst, delay=path.round_trip / 2 + 1e-4
    ):
        host.disk = _Disk({})
    carried = path.mbit * 1e6 / 8 * SECONDS * (1 + path.change) / 2
    source = _Source(round(carried * (1 - path.loss) * PACKET_SIZE / FRAME_SIZE))
    world.add_sender(source, receivers=path.receivers, mbit=1000, packet_size=PACKET_SIZE, set_bytes=21)
    return world


def measure(seed, world=None):
    path = RandomPath.draw(seed)
    world = world or build(path, seed)
    world.run(seconds=20 * SECONDS)
    (sender,) = world.senders
    assert sender.summary.ok, sender.summary
    # Measured against the loss that was drawn, which in a short transfer can be far from its mean.
    worst_loss = max(host.erased / host.offered for host in world.receivers)
    needed = sender.source.size * FRAME_SIZE / PACKET_SIZE / (1 - worst_loss)
    rate = path.mbit * 1e6 / 8
    floor = SECONDS / 2 + (needed - rate * SECONDS / 2) / (rate * path.change)
    return Result(floor / world.now, sender.bytes_sent / needed)
