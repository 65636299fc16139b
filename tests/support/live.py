"""Live streams on the virtual clock."""

import struct

from ncbroadcast.api.scheme_policy import policy_for
from ncbroadcast.batch import Batch
from ncbroadcast.events import LiveStats
from ncbroadcast.protocol.live.receiver.machine import LiveReceiver
from ncbroadcast.protocol.live.sender.machine import LiveSender
from ncbroadcast.protocol.settings import LiveSettings, ReceiverSettings
from tests.support.memory import Disk
from tests.support.virtual import PORT, Link, ReceiverHost, SenderHost, World

SIZE = 1316
NUMBER = struct.Struct("!I")


class Station(SenderHost):
    def start(self):
        self.crash()
        self.machine = LiveSender(self.settings, self.world.random.randbytes, self.world.now)
        self.wake()


class Viewer(ReceiverHost):
    """Keeps the number and the delay of each datagram that comes out, and checks its bytes."""

    def start(self):
        self.crash()
        self.machine = LiveReceiver(self._take, self.settings, self.world.random.randbytes, self.world.now)
        self.wake()

    @property
    def numbers(self):
        return [number for number, _ in self.output]

    @property
    def stats(self):
        return self.seen(LiveStats)[-1]

    def missed(self, since=0.0, until=float("inf")):
        """The share of what was published in a span of time."""
        due = {number for number, (time, _) in enumerate(self.world.published) if since <= time < until}
        return len(due - set(self.numbers)) / len(due)

    def _take(self, datagrams):
        for datagram in datagrams:
            [number] = NUMBER.unpack_from(datagram)
            time, published = self.world.published[number]
            assert datagram == published
            self.output.append((number, self.world.now - time))
        return True


class Broadcast(World):
    def __init__(self, seed=0, *, mbit=1000, latency=0.1, block_packets=256, packet_size=1400, **settings):
        super().__init__(seed)
        self.published = []  # (time, datagram)
        settings["scheme"] = policy_for(settings.get("scheme")).live_scheme
        settings = LiveSettings("sender", "test", latency, packet_size, block_packets, **settings)
        self.station = Station(self, ("10.0.0.1", PORT), None, mbit, settings)
        self.senders.append(self.station)
        self.after(0, self.station.start)

    def add_viewer(self, *, start=0.0, largest=1472, settings=None, **link):
        number = len(self.receivers)
        settings = ReceiverSettings(
            f"r{number}", b"", largest, key=self.station.settings.key, **settings or {}
        )
        viewer = Viewer(self, (f"10.1.{number >> 8}.{number & 255}", 40000), Link(**link), Disk({}), settings)
        viewer.output = []
        self.receivers.append(viewer)
        self.after(start, viewer.start)
        return viewer

    def add_viewers(self, count, **link):
        return [self.add_viewer(**link) for _ in range(count)]

    def publish(self, size=SIZE):
        datagram = NUMBER.pack(len(self.published)) + self.random.randbytes(size - NUMBER.size)
        self.published.append((self.now, datagram))
        if self.station.machine:
            self.station.machine.publish(Batch.single(datagram), self.now, self.now)
            self.station.wake()

    def stream(self, seconds, mbit=5.0):
        """Gives the airtime meanwhile."""
        interval, before = SIZE * 8e-6 / mbit, self.station.bytes_sent
        count = round(seconds / interval)
        for number in range(count):
            self.after(number * interval, self.publish)
        self.run_for(seconds)
        return (self.station.bytes_sent - before) / (count * SIZE)
