"""Transfers whose every fault heals within the timeout. Every receiver must verify, in bounded time.

python -m tests.protocol.liveness --transfers 20000
python -m tests.protocol.liveness --first SEED --transfers 1     # to repeat a failure
"""

import os
import random
import tempfile
from itertools import takewhile
from operator import eq
from pathlib import Path
from unittest.mock import patch

from ncbroadcast.events import Received
from ncbroadcast.ranges import Ranges
from ncbroadcast.storage.source.files import FileSource
from ncbroadcast.wire import capabilities, header
from ncbroadcast.wire.block import blocks, widths
from ncbroadcast.wire.bodies import Kind
from tests.protocol.soak import CODINGS, main
from tests.support.disks import FolderDisk
from tests.support.keys import SIGNING_KEY, TRUSTED_KEY
from tests.support.memory import MemorySource
from tests.support.virtual import PORT, Link, World

TIMEOUT = 30.0
FAULTY_SECONDS = 1.0  # faults begin within this, which is about as long as a transfer
LONGEST_FAULT = 6.0
TIME_LIMIT = 28.0  # under the timeout, so that no run gets by on waiting one out
LIVE_KINDS = Kind.BEAT, Kind.WELCOME, Kind.ASK, Kind.TUNE, Kind.NEEDS, Kind.HEALTH
KINDS = [*(kind for kind in Kind if kind not in LIVE_KINDS), Kind.REPORT]
SCRATCH = "/dev/shm" if Path("/dev/shm").is_dir() else None  # where syncs cost nothing


class Scenario:
    """A transfer of several windows, and its faults, all drawn from one seed."""

    def __init__(self, seed, scratch):
        self.world, self.random, self.scratch = World(seed), random.Random(seed), scratch
        pick = self.random.choice
        self.world.tick = pick([1e-4] + [0.01] * 4 + [0.025] * 10)  # busy hosts, which are quick to simulate
        self.window = pick([2, 2, 3, 3, 3, 4, 8])
        self.kind = pick(["file", "file", "file", "folder", "stream"])
        self.shared = pick([False, True])  # whether receivers into folders all have the same one
        self.key = pick([None] * 7 + [bytes(range(32))])
        self.signed, self.named, uncounted = (
            random.Random(f"{seed} {what}").random() < 0.15 for what in ("sign", "name", "count")
        )
        self.quick = self.kind != "stream" and random.Random(f"{seed} quick").random() < 0.2
        self.counted = self.named or not uncounted or self.kind == "stream"
        packet_size, block_packets = pick([64, 100, 100]), pick([1, 2, 2, 4, 8, 8])
        capacity = packet_size * block_packets - 36
        size = self.random.randrange(2 * self.window, 4 * self.window + 8) * capacity
        self.source = self.make_source(size + pick([0, 1, 20]), capacity)
        early, late = pick([1, 2, 2, 3]), 0 if self.kind == "stream" else pick([0, 1, 1, 2])
        self.sender = self.world.add_sender(
            self.source,
            mbit=pick([0.2, 1, 10]),
            scheme=pick([None] * 6 + CODINGS),
            packet_size=packet_size,
            block_packets=block_packets,
            receivers=early if self.counted else None,
            timeout=TIMEOUT,
            key=self.key,
            quick=self.quick,
            signing_key=SIGNING_KEY if self.signed else None,
            expect=tuple(f"r{number}" for number in range(early)) if self.named else (),
        )
        self.sender.job_seconds = pick([0, 0, 0.01])
        self.receivers = [self.add_receiver(0) for _ in range(early)]
        self.receivers += [self.add_receiver(self.some_time()) for _ in range(late)]
        faults = [self.partition, self.lose_a_kind, self.lose_a_kind, self.freeze, self.pause_disk]
        if self.kind != "stream":
            faults += [self.restart_receiver, self.restart_receiver, self.restart_sender, self.touch_source]
        for _ in range(pick([0, 1, 2, 3, 4])):
            self.world.at(self.some_time(), pick(faults))

    def some_time(self):
        return 0.001 + FAULTY_SECONDS * self.random.random() ** 3

    def some_duration(self):
        return self.random.choice([0.02, 0.02, 0.3, 0.3, 1.5, LONGEST_FAULT])

    def some_bytes(self, size, capacity):
        """Stretches of random bytes, of zeros, and of what packs well."""
        kinds, content = self.random.choice(["r", "rrzt", "rzt"]), b""
        while len(content) < size:
            length, kind = self.random.randrange(1, 3 * capacity), self.random.choice(kinds)
            content += (
                self.random.randbytes(length)
                if kind == "r"
                else b"text"[: kind == "t"].ljust(1, b"\0") * length
            )
        return content[:size]

    def make_source(self, size, capacity):
        if self.kind != "folder":
            chunk = self.random.choice([capacity - 9, size]) if self.kind == "stream" else None
            manifest = self.random.randbytes(self.random.choice([20, 20, 400]))
            return MemorySource(self.some_bytes(size, capacity), chunk=chunk, manifest=manifest)
        cuts = sorted(self.random.randrange(size) for _ in range(self.random.choice([0, 2, 5])))
        self.files = {
            Path("tree", *["inner"] * (number % 2), str(number)): self.some_bytes(stop - start, capacity)
            for number, (start, stop) in enumerate(zip([0, *cuts], [*cuts, size], strict=True))
        }
        FolderDisk(self.scratch / "source").fill(self.files)
        if self.random.random() < 0.3:
            original, link = next(iter(self.files)), Path("tree", "link")
            os.link(self.scratch / "source" / original, self.scratch / "source" / link)
            self.files[link] = self.files[original]
        for path in (self.scratch / "source").rglob("*"):  # times are in the manifest, and a seed must repeat
            os.utime(path, (0, 0))
        return FileSource([self.scratch / "source" / "tree"])

    def add_receiver(self, start):
        pick = self.random.choice
        link = Link(
            loss=pick([0, 0, 0.05, 0.2, 0.4]),
            burst=pick([None, None, 4]),
            feedback_loss=pick([0, 0, 0.2]),
            delay=pick([1e-4, 1e-4, 0.01]),
            repeat=pick([0, 0, 0.1]),
            reorder=pick([0, 0, 0.1]),
            multicast=self.random.random() > 0.1,
        )
        host = self.world.add_receiver(
            link,
            start=start,
            pipe=self.kind != "folder" and self.random.random() < 0.2,
            key=self.key,
            sender=None if link.multicast else (self.sender.address[0], PORT),
        )
        # All are clones, but for their cards and addresses.
        card = host.settings.identity
        host.settings = host.settings._replace(identity=b"the same", address_digests=(card, card))
        if self.random.random() < 0.15:
            host.settings = host.settings._replace(capabilities=capabilities.NONE)
        elif self.random.random() < 0.2:  # room for 64 bytes, in any transfer
            host.settings = host.settings._replace(largest_datagram=64 + 21 + (42 if self.key else 30))
        if self.signed and host.settings.capabilities:
            host.settings = host.settings._replace(trust=(TRUSTED_KEY,))
        if self.kind == "file" and pick([False, True]):
            host.disk.old = self.edited(self.source.content)
            same = takewhile(bool, map(eq, host.disk.old, self.source.content))
            host.disk.trusted = Ranges([(0, sum(same))])
        host.disk.changes = bytes([len(self.world.receivers) % 2]) * (3000 if self.quick else 1)
        host.job_seconds = pick([0, 0, 0, 0.001, 0.02, 0.05])
        if self.kind == "folder":
            host.disk = FolderDisk(
                self.scratch / ("share" if self.shared else host.settings.name), host.settings.name
            )
            host.disk.fill(self.older_copy() if pick([False, True]) else {})
        return host

    def older_copy(self):
        """Some files are missing, and some are in another folder or under each other's names."""
        kept = {path: self.edited(data) for path, data in self.files.items() if self.random.random() < 0.8}
        names = list(kept)
        if self.random.random() < 0.3:
            self.random.shuffle(names)
        if self.random.random() < 0.3:
            names = [Path("tree", "old", path.name) for path in names]
        return dict(zip(names, kept.values(), strict=True))

    def edited(self, data):
        """The same, or with a few bytes replaced, put in or taken out, or with its two ends swapped."""
        if self.random.random() < 0.2:
            at = self.random.randrange(len(data) + 1)
            data = data[at:] + data[:at]
        for _ in range(self.random.choice([0, 1, 3])):
            at = self.random.randrange(len(data) + 1)
            data = (
                data[:at]
                + self.random.randbytes(self.random.choice([0, 9]))
                + data[at + self.random.choice([0, 9]) :]
            )
        return data

    def partition(self):
        link = self.random.choice(self.receivers).link
        link.up = False
        self.world.after(self.some_duration(), lambda: setattr(link, "up", True))

    def lose_a_kind(self):
        """Every message of one kind is lost for a while, to or from one receiver."""
        link, kind = self.random.choice(self.receivers).link, self.random.choice(KINDS)
        end = self.world.now + self.some_duration()
        link.drop = link.drop_feedback = lambda datagram: (
            self.world.now < end and datagram[header.KIND] & ~header.SEALED == kind
        )

    def freeze(self):
        self.random.choice([self.sender, *self.receivers]).freeze(self.some_duration())

    def pause_disk(self):
        self.random.choice([self.sender, *self.receivers]).pause_jobs(self.some_duration())

    def restart_receiver(self):
        host = self.random.choice(self.receivers)
        if host.machine:
            host.crash()
            if self.random.random() < 0.5:  # DHCP gives it another address
                place = self.random.randbytes(8)
                host.settings = host.settings._replace(
                    address_digests=(host.settings.address_digests[0], place)
                )
                host.address = f"10.2.{place[0]}.{place[1]}", host.address[1]
            self.world.after(self.some_duration(), host.start)

    def restart_sender(self):
        if self.sender.machine and not any(host.disk.pipe for host in self.receivers):
            self.sender.start()

    def touch_source(self):
        if self.kind == "folder":
            file = self.scratch / "source" / self.random.choice(list(self.files))
            os.utime(file, (0, 0) if self.quick else None)  # a quick sender takes a new time for a change
        else:
            self.source.touched = True

    def run(self):
        self.world.run_for(FAULTY_SECONDS + 0.002)
        self.world.run(lambda: not self.sender.machine, seconds=TIME_LIMIT, steps=500_000)
        summary = self.sender.summary
        assert summary.ok, summary
        # One that came too late for the sender to hear of it is owed nothing.
        listed = [peer.name for peer in summary.receivers if peer.expected]
        hosts = {host.settings.name: host for host in self.receivers}
        assert len(set(listed)) == len(listed) >= (self.sender.settings.receivers or 1)
        for host in map(hosts.__getitem__, listed):
            assert any(event.ok for event in host.seen(Received))
            if self.kind == "folder":
                files = host.disk.files("tree").items()
                assert {path: data for path, data in files if path.parent.name != "old"} == self.files
            else:
                assert host.disk.copies and set(host.disk.copies) == {self.source.content}
        return "delivered"


def run(seed):
    with tempfile.TemporaryDirectory(dir=SCRATCH) as scratch:
        scenario = Scenario(seed, Path(scratch))
        try:
            with (
                patch.object(blocks, "_WINDOW_BLOCKS", scenario.window),
                patch.object(widths, "_NARROW_SIZES", [64]),
            ):
                return scenario.run()
        finally:
            widths.widths_of.cache_clear()
            for host in scenario.receivers:
                host.crash()  # which closes its folders


if __name__ == "__main__":
    main(run, __doc__)
