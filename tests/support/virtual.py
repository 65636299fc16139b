"""The real state machines on a network whose clock jumps from event to event, with seeded faults."""

import heapq
import itertools
import math
import random
from collections import defaultdict, deque
from dataclasses import dataclass

from ncbroadcast.api.scheme_policy import policy_for
from ncbroadcast.erasure import Erasure
from ncbroadcast.events import Notice, Progress, Received, Summary
from ncbroadcast.protocol.congestion.pacer import FRAMING_BYTES
from ncbroadcast.protocol.receiver.machine import Receiver
from ncbroadcast.protocol.sender.machine import Sender
from ncbroadcast.protocol.settings import ReceiverSettings, SenderSettings
from tests.support.memory import Disk, MemorySource

PORT = 7867
SEND_BUFFER = 128_000
CROWD, CROWD_NAP = 50, 0.004  # among this many, hosts read in batches, as busy real ones do
TICK = 1e-4  # the resolution of timers


@dataclass
class Link:
    """The way to one receiver and back. Tests change its fields as time passes."""

    loss: float = 0.0
    burst: float | None = None
    feedback_loss: float = 0.0
    delay: float = 1e-4  # each way
    mbit: float = math.inf  # of a switch port
    queue_bytes: int = 95_000  # at that port
    repeat: float = 0.0
    reorder: float = 0.0
    corrupt: float = 0.0
    mtu: int = 9000
    multicast: bool = True
    retries: bool = False  # whether unicast is spared the loss, as on a radio
    up: bool = True
    policer_mbit: float = math.inf  # drops what goes over, with no queue
    reads_per_second: float = math.inf  # datagrams; the socket overflows with the rest
    drop: object = None  # a function that picks datagrams towards the receiver
    drop_feedback: object = None  # and one for those from it


class Bucket:
    """Of tokens."""

    def __init__(self, depth):
        self._depth = self._tokens = depth
        self._filled_at = 0.0

    def take(self, count, rate, now):
        self._tokens = min(self._depth, self._tokens + (now - self._filled_at) * rate)
        self._filled_at, enough = now, self._tokens >= count
        self._tokens -= count * enough
        return enough


class Host:
    """Drives one machine as the asyncio layer does."""

    def __init__(self, world, address):
        self.world, self.address = world, address
        self.machine = None
        self.events = []  # (time, event)
        self.bytes_sent = 0
        self.job_seconds = 0.0
        self.frozen = False
        self._inbox, self._done = deque(), deque()
        self._wake_at = math.inf
        self._lanes = defaultdict(deque)  # of jobs; the first of each is running
        self._free_at = self._paused_until = self._nap_until = 0.0

    def seen(self, kind):
        return [event for _, event in self.events if isinstance(event, kind)]

    def notices(self, kind):
        return [time for time, event in self.events if isinstance(event, Notice) and event.kind == kind]

    def crash(self):
        self.machine = None
        self._inbox.clear()
        self._done.clear()
        self._lanes = defaultdict(deque)

    def interrupt(self):
        if self.machine:
            self.machine.interrupt(self.world.now)
            self.wake()

    def freeze(self, seconds):
        self.frozen = True
        self.world.after(seconds, lambda: (setattr(self, "frozen", False), self.wake()))

    def pause_jobs(self, seconds):
        self._paused_until = self.world.now + seconds

    def deliver(self, datagrams, source, multicast):
        if self.machine and not (self.frozen and len(self._inbox) > 100):
            self._inbox.append((datagrams, source, multicast, self.world.now))
            self.wake(self._nap_until)

    def wake(self, time=0.0):
        time = max(time, self.world.now)
        if time < self._wake_at:
            self._wake_at = time
            self.world.at(time, lambda: self._wake_at == time and self._turn())

    def _turn(self):
        self._wake_at = math.inf
        machine, now = self.machine, self.world.now
        if machine is None or self.frozen:
            return
        if self._inbox and now >= self._nap_until:
            self._read(machine, now)
        while self._done:
            self._done.popleft()()
        machine.advance(now)
        while self._free_at <= now and (transmit := machine.poll_transmit(now)):
            self._transmit(transmit)
        while job := machine.poll_job():
            lane = self._lanes[job.lane]
            lane.append(job)
            if len(lane) == 1:
                self._start_job(lane, machine)
        while event := machine.poll_event():
            if not isinstance(event, Progress) or self.world.keeps_progress:
                self.events.append((now, event))
        if machine.finished:
            self.machine = None
        else:
            deadline = min(machine.deadline(), self._nap_until if self._inbox else math.inf)
            self.wake(max(deadline, self._free_at, now + self.world.tick))

    def _read(self, machine, now):
        for (source, multicast), batch in itertools.groupby(self._inbox, lambda each: each[1:3]):
            batch = list(batch)
            handle = machine.handle_datagrams if multicast else machine.handle_unicast
            machine.handle_lag(now - batch[0][3])
            handle([datagram for each in batch for datagram in each[0]], source, batch[-1][3], now)
        self._inbox.clear()
        self._nap_until = now + max(
            machine.read_delay, self.world.tick - TICK, CROWD_NAP * (len(self.world.receivers) > CROWD)
        )

    def _start_job(self, lane, machine):
        def run():
            if self.machine is machine:
                outcome, storage = lane[0].run(), self.storage
                spent, storage.spent = getattr(storage, "spent", 0.0), 0.0
                self.world.after(spent, lambda: self.machine is machine and finish(outcome))

        def finish(outcome):
            lane.popleft()
            self._done.append(outcome)
            self.wake()
            if lane:
                self._start_job(lane, machine)

        self.world.at(max(self.world.now, self._paused_until) + self.job_seconds, run)


class SenderHost(Host):
    def __init__(self, world, address, source, mbit, settings):
        super().__init__(world, address)
        self.source, self.settings = source, settings
        self.log = []  # (time, datagrams), if the world keeps it
        self._rate, self._link_free_at = mbit * 1e6 / 8, 0.0

    @property
    def storage(self):
        return self.source

    @property
    def summary(self):
        return self.seen(Summary)[-1]

    def start(self):
        self.crash()
        self.machine = Sender(self.source, self.settings, self.world.random.randbytes, self.world.now)
        self.wake()

    def _transmit(self, transmit):
        now, transmit = self.world.now, transmit._replace(datagrams=list(transmit.datagrams))
        if self.world.keeps_log:
            self.log.append((now, transmit.datagrams))
        for destination in transmit.destinations:
            start, size = max(now, self._link_free_at), wire_size(transmit.datagrams)
            self._link_free_at = start + size / self._rate
            self.bytes_sent += size
            datagrams, time = transmit.datagrams, self._link_free_at
            if self.world.medium:
                datagrams, time = self.world.medium.carry(datagrams, time, multicast=destination is None)
            for host in self.world.receivers:
                if destination == host.address or (destination is None and host.link.multicast):
                    host.carry_down(datagrams, self.address, destination is None, time)
        self._free_at = self._link_free_at - SEND_BUFFER / self._rate
        self.machine.handle_sent(round(max(0, self._link_free_at - now) * self._rate), now)


class ReceiverHost(Host):
    def __init__(self, world, address, link, disk, settings):
        super().__init__(world, address)
        self.link, self.disk, self.settings = link, disk, settings
        self.port_drops = self.offered = self.erased = 0
        self._port_free_at = 0.0
        self._policer, self._socket = Bucket(30_000), Bucket(100)
        self._erasure = self._erasure_for = None

    @property
    def storage(self):
        return self.disk

    @property
    def outcome(self):
        return self.seen(Received)[-1]

    @property
    def finished_at(self):
        return next(time for time, event in reversed(self.events) if isinstance(event, Received))

    def crash(self):
        super().crash()
        self.disk.crash()

    def start(self):
        self.crash()
        self.machine = Receiver(
            self.disk.open_sink, self.settings, self.world.random.randbytes, self.world.now
        )
        self.wake()

    def carry_down(self, datagrams, source, multicast, time):
        link = self.link
        if link.mbit < math.inf:
            datagrams, time = self._queue_at_port(datagrams, time)
        if link.policer_mbit < math.inf:
            rate = link.policer_mbit * 1e6 / 8
            datagrams = [each for each in datagrams if self._policer.take(wire_size([each]), rate, time)]
        if link.reads_per_second < math.inf and self.machine:
            read = [each for each in datagrams if self._socket.take(1, link.reads_per_second, time)]
            self.machine.handle_overflow(len(datagrams) - len(read))
            datagrams = read
        if link.drop:
            datagrams = [each for each in datagrams if not link.drop(each)]
        if self._erasure_for != (link.loss, link.burst):
            self._erasure_for = link.loss, link.burst
            self._erasure = Erasure(link.loss, link.burst, self.world.random.getrandbits(32))
        drops = self._erasure.drops
        offered, lossy = len(datagrams), link.loss and (multicast or not link.retries)
        datagrams = [each for each in datagrams if not (lossy and drops()) and len(each) + 28 <= link.mtu]
        self.offered, self.erased = self.offered + offered, self.erased + offered - len(datagrams)
        self._carry(datagrams, time, lambda batch: self.deliver(batch, source, multicast))

    def _queue_at_port(self, datagrams, time):
        rate, taken = self.link.mbit * 1e6 / 8, []
        for datagram in datagrams:
            if (self._port_free_at - time) * rate < self.link.queue_bytes:
                self._port_free_at = max(self._port_free_at, time) + wire_size([datagram]) / rate
                taken.append(datagram)
        self.port_drops += len(datagrams) - len(taken)
        return taken, self._port_free_at

    def _transmit(self, transmit):
        self.bytes_sent += wire_size(transmit.datagrams)
        datagrams = [
            each for each in transmit.datagrams if self.world.random.random() >= self.link.feedback_loss
        ]
        if self.link.drop_feedback:
            datagrams = [each for each in datagrams if not self.link.drop_feedback(each)]
        for host in self.world.senders:
            if host.address in transmit.destinations:
                time = self.world.medium.hold("up", self.world.now) if self.world.medium else self.world.now
                self._carry(datagrams, time, lambda batch, to=host: to.deliver(batch, self.address, True))

    def _carry(self, datagrams, time, deliver):
        link, chance, prompt = self.link, self.world.random.random, datagrams
        if link.repeat or link.reorder or link.corrupt:
            prompt = []
            for datagram in datagrams:
                if chance() < link.corrupt:
                    datagram = self._damage(datagram)
                late = chance() < link.reorder
                if link.up and (late or chance() < link.repeat):
                    self.world.at(
                        time + link.delay + 0.1 * chance() ** 3, lambda each=datagram: deliver([each])
                    )
                if not late:
                    prompt.append(datagram)
        if prompt and link.up:
            self.world.at(time + link.delay, lambda: deliver(prompt))

    def _damage(self, datagram):
        at = self.world.random.randrange(len(datagram))
        flipped = bytes([datagram[at] ^ 1 << self.world.random.randrange(8)])
        return datagram[:at] + self.world.random.choice([b"", flipped + datagram[at + 1 :]])


class World:
    def __init__(self, seed=0, *, keeps_log=False, keeps_progress=False):
        self.random = random.Random(seed)
        self.now = 0.0
        self.senders, self.receivers = [], []
        self.medium, self.tick = None, TICK
        self.keeps_log, self.keeps_progress = keeps_log, keeps_progress
        self._agenda, self._order, self._pool = [], itertools.count(), {}

    def at(self, time, action):
        heapq.heappush(self._agenda, (time, next(self._order), action))

    def after(self, seconds, action):
        self.at(self.now + seconds, action)

    def add_sender(
        self, source, *, mbit=100, start=0.0, scheme=None, packet_size=1312, block_packets=1024, **settings
    ):
        if isinstance(source, int):
            source = MemorySource(self.random.randbytes(source), title=f"file-{len(self.senders)}")
        policy = policy_for(scheme, settings.get("receivers"))
        settings = {"proactive_repair": policy.proactive_repair, "set_bytes": policy.set_bytes, **settings}
        settings = SenderSettings("sender", policy.scheme, packet_size, block_packets, **settings)
        host = SenderHost(self, (f"10.0.0.{len(self.senders) + 1}", PORT), source, mbit, settings)
        self.senders.append(host)
        self.after(start, host.start)
        return host

    def add_receiver(self, link=None, *, start=0.0, pipe=False, room=None, largest_datagram=8972, **settings):
        number = len(self.receivers)
        settings = ReceiverSettings(f"r{number}", number.to_bytes(8), largest_datagram, **settings)
        disk = Disk(self._pool, pipe=pipe, room=room)
        host = ReceiverHost(
            self, (f"10.1.{number >> 8}.{number & 255}", 40000), link or Link(), disk, settings
        )
        self.receivers.append(host)
        self.after(start, host.start)
        return host

    def add_receivers(self, count, **link):
        return [self.add_receiver(Link(**link)) for _ in range(count)]

    def run(self, until=None, *, seconds=600.0, steps=20_000_000):
        """Until a condition holds: by default, that every sender has come and gone. Fails on a hang."""
        until = until or (lambda: all(host.events and not host.machine for host in self.senders))
        deadline = self.now + seconds
        for _ in range(steps):
            if until():
                return
            assert self._agenda and self._agenda[0][0] <= deadline, f"still not done at {self.now:.1f} s"
            self.now, _, action = heapq.heappop(self._agenda)
            action()
        raise AssertionError(f"spinning at {self.now:.3f} s")

    def run_for(self, seconds):
        end = self.now + seconds
        self.at(end, lambda: None)
        self.run(lambda: self.now >= end, seconds=seconds + 1)


def wire_size(datagrams):
    return sum(map(len, datagrams)) + FRAMING_BYTES * len(datagrams)
