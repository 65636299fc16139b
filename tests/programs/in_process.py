"""Senders and receivers on real loopback sockets, as tasks of the test's own event loop."""

import asyncio

import ncbroadcast
from ncbroadcast.events import Progress, Received, Summary
from tests.support.processes import WAIT_LIMIT

# Many small blocks, so that a small file is seen part-way.
SMALL_BLOCKS = {"block_packets": 16}
# The `file` fixture takes half a minute at this rate: for transfers that are meant to be cut short.
CRAWLING = {**SMALL_BLOCKS, "rate": 100_000}
# And under two seconds at this one: long enough for several progress events.
UNHURRIED = {**SMALL_BLOCKS, "rate": 2_000_000}


def as_options(keywords):
    return [f"--{keyword.replace('_', '-')}={value}" for keyword, value in keywords.items()]


async def eventually(condition):
    async with asyncio.timeout(WAIT_LIMIT):
        while not (value := condition()):
            await asyncio.sleep(0.01)
    return value


def outcomes(summary):
    return {peer.name: peer.status for peer in summary.receivers}


class Party:
    """One side, and the events that it has given so far."""

    def __init__(self, run):
        self.seen = []
        self.stop = asyncio.Event()
        self.task = asyncio.create_task(run(self))

    def events(self, kind, /, **fields):
        return [each for each in self.seen if isinstance(each, kind) and fields.items() <= vars(each).items()]

    async def wait_for(self, kind, /, count=1, **fields):
        return (await self._wait(lambda: self.events(kind, **fields)[count - 1 :]))[0]

    async def wait_for_data(self, more_than=0):
        await self._wait(lambda: any(progress.bytes > more_than for progress in self.events(Progress)))

    async def ended(self):
        """Waits for the end, and gives the last outcome."""
        await asyncio.wait_for(self.task, WAIT_LIMIT)
        return self.events(Summary | Received)[-1]

    async def _wait(self, condition):
        await eventually(lambda: condition() or self.task.done())
        assert condition(), self.task.exception() or self.seen
        return condition()


class Loopback:
    def __init__(self, folder, channel):
        self._folder, self._channel = folder, channel
        self._parties = []

    def send(self, source, **options):
        def run(party):
            shared = {"on_event": party.seen.append, "stop": party.stop, **self._channel}
            return ncbroadcast.send(source, **shared | options)

        return self._start(run)

    def receive(self, name, **options):
        """A receiver that writes in the folder of its name."""

        async def run(party):
            shared = {"out": self._folder / name, "name": name, "stop": party.stop, **self._channel}
            async for event in ncbroadcast.receive(**shared | options):
                party.seen.append(event)

        return self._start(run)

    async def deliver(self, source, receivers=1, **options):
        """The summary of a transfer to receivers that are already started."""
        return await self.send(source, receivers=receivers, **options).ended()

    async def close(self):
        for party in self._parties:
            party.task.cancel()
        endings = await asyncio.gather(*(party.task for party in self._parties), return_exceptions=True)
        assert not [ending for ending in endings if isinstance(ending, Exception)]

    def _start(self, run):
        self._parties.append(Party(run))
        return self._parties[-1]
