"""Transfers on the virtual clock under every fault at once.

python -m tests.protocol.soak --transfers 10000
python -m tests.protocol.soak --first SEED --transfers 1     # to repeat a failure
"""

import argparse
import random
import sys
import traceback
from collections import Counter
from functools import partial
from multiprocessing import Pool

from ncbroadcast.coding import Coding
from ncbroadcast.events import Received, Started, Summary
from tests.support.memory import MemorySource
from tests.support.virtual import PORT, Link, World

TIMEOUT = 6.0
FAULTY_SECONDS = 0.4  # about as long as a transfer
CODINGS = [
    *(Coding(scheme) for scheme in ("auto", "idnc", "rlnc", "hlnc", "uncoded")),
    Coding("idnc", strategy="sequential"),
    Coding("idnc", merge=False),
    Coding("subgen", 2),
    Coding("subgen", 3, "direct", merge=False),
    Coding("subgen", "U/2", strategy="sequential"),
    Coding("subgen", "2,1,U"),
    Coding("classic", 4),
    Coding("classic", 3, strategy="sequential"),
]


class Scenario:
    """A transfer and its faults, all drawn from one seed."""

    def __init__(self, seed):
        self.world, self.random = World(seed), random.Random(seed)
        pick = self.random.choice
        self.count = pick([1, 2, 2, 3, 5])
        self.key = pick([None, None, None, bytes(range(32))])
        packet_size, block_packets = pick([64, 100]), pick([1, 3, 8, 20, 50])
        capacity = packet_size * block_packets - 36
        size = pick([0, 1, capacity, capacity + 1, *(self.random.randrange(8 * capacity) for _ in range(6))])
        self.chunk = pick([None] * 5 + [max(1, size // 5)])
        self.manifest = self.random.randbytes(pick([20, 20, 200]))
        self.sender = self.world.add_sender(
            self.new_source(self.random.randbytes(size)),
            mbit=pick([1, 10]),
            scheme=pick([None, *CODINGS]),
            packet_size=packet_size,
            block_packets=block_packets,
            receivers=self.count,
            wait=20,
            timeout=TIMEOUT,
            key=self.key,
            set_bytes=pick([None, None, 5]),
            quick=not self.chunk and random.Random(f"{seed} quick").random() < 0.2,
        )
        self.must_succeed = True
        self.contents = {}  # by transfer
        self.receivers = [self.add_receiver() for _ in range(self.count)]
        faults = [self.partition, self.freeze, self.restart_receiver, self.restart_sender] * 2
        faults += [self.kill_receiver, self.interrupt, self.change_source]
        for _ in range(pick([0, 1, 1, 2, 3])):
            self.world.at(0.001 + FAULTY_SECONDS * self.random.random() ** 2, pick(faults))

    def new_source(self, content):
        return MemorySource(content, chunk=self.chunk, manifest=self.manifest)

    def add_receiver(self):
        pick = self.random.choice
        link = Link(
            loss=pick([0, 0.05, 0.2, 0.2, 0.5]),
            burst=pick([None, None, 6]),
            feedback_loss=pick([0, 0.2, 0.4]),
            delay=pick([1e-4, 1e-4, 0.01]),
            repeat=pick([0, 0.1]),
            reorder=pick([0, 0.1]),
            corrupt=pick([0, 0.05]),
            multicast=self.random.random() > 0.1,
        )
        pipe = self.random.random() < 0.1
        host = self.world.add_receiver(
            link,
            start=pick([0, 0, 0.1]),
            once=pipe or self.random.random() < 0.3,
            pipe=pipe,
            key=self.key,
            sender=None if link.multicast else (self.sender.address[0], PORT),
        )
        host.job_seconds = pick([0, 0.001, 0.02])
        return host

    def partition(self):
        link, seconds = self.random.choice(self.receivers).link, self.random.choice([0.05, 0.3, 1, 7])
        self.must_succeed &= seconds < 1 and link.up
        link.up = False
        self.world.after(seconds, lambda: setattr(link, "up", True))

    def freeze(self):
        self.random.choice([self.sender, *self.receivers]).freeze(self.random.choice([0.05, 0.4]))

    def restart_receiver(self):
        host = self.random.choice(self.receivers)
        self.must_succeed &= self.chunk is None
        host.crash()
        self.world.after(0.3 * self.random.random(), host.start)

    def restart_sender(self):
        self.must_succeed &= not any(host.settings.once for host in self.receivers)
        self.note_content()
        content = bytearray(self.sender.source.content)
        if content and self.random.random() < 0.5:
            content[self.random.randrange(len(content))] ^= 1
        self.sender.source = self.new_source(bytes(content))
        self.sender.start()

    def kill_receiver(self):
        self.must_succeed = False
        self.random.choice(self.receivers).crash()

    def interrupt(self):
        self.must_succeed = False
        self.random.choice([self.sender, *self.receivers]).interrupt()

    def change_source(self):
        source = self.sender.source
        if self.chunk is None and not source.changed:
            self.must_succeed = False
            self.note_content()
            source.content, source.changed = self.random.randbytes(len(source.content)), True

    def note_content(self):
        """A transfer may only ever deliver what its source held when it began."""
        for event in self.sender.seen(Started):
            self.contents.setdefault(event.transfer, self.sender.source.content)
        if self.sender.machine:
            self.contents.setdefault(self.sender.machine.transfer.hex(), self.sender.source.content)

    def run(self):
        world = self.world
        world.run_for(FAULTY_SECONDS + 0.002)
        world.run(lambda: not self.sender.machine, seconds=120, steps=500_000)
        self.note_content()
        world.run(lambda: not any(map(is_receiving, self.receivers)), seconds=3 * TIMEOUT, steps=500_000)
        self.check()
        return "delivered" if self.sender.summary.ok else "failed, and said so"

    def check(self):
        verified = set()
        for host in self.receivers:
            successes = [event.transfer for event in host.seen(Received) if event.ok]
            assert all(copy in self.contents.values() for copy in host.disk.copies), "a wrong file"
            assert all(self.contents[each] in host.disk.copies for each in successes), "a false success"
            verified |= {(each, host.settings.name) for each in successes}
        for _, event in self.sender.events:
            if isinstance(event, Started):
                transfer = event.transfer
            elif isinstance(event, Summary):
                claimed = {peer.name for peer in event.receivers if peer.status == "verified"}
                assert all((transfer, name) in verified for name in claimed), "a false success at the sender"
                assert not event.ok or len(claimed) == self.count, "a success without everyone"
        assert self.sender.summary.ok or not self.must_succeed, self.sender.summary


def is_receiving(host):
    return host.machine and host.machine.busy


def run(seed):
    return Scenario(seed).run()


def attempt(run, seed):
    try:
        return run(seed)
    except Exception:
        print(f"seed {seed} failed:\n{traceback.format_exc()}", file=sys.stderr)
        return "WRONG"


def main(run, description):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--transfers", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, help="default: one for each core")
    arguments = parser.parse_args()
    with Pool(arguments.processes) as pool:
        seeds = range(arguments.first, arguments.first + arguments.transfers)
        outcomes = Counter(pool.imap_unordered(partial(attempt, run), seeds, 20))
    print(", ".join(f"{count:,} {outcome}" for outcome, count in outcomes.most_common()))
    sys.exit("WRONG" in outcomes)


if __name__ == "__main__":
    main(run, __doc__)
