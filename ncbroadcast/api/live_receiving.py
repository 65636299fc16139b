"""`receive_live`: sockets and the live receiver's state machine, with a queue or a UDP port behind them."""

import asyncio
import os
from collections import deque
from collections.abc import AsyncGenerator, Callable
from contextlib import ExitStack, aclosing, closing, suppress
from functools import partial

from ncbroadcast import limits
from ncbroadcast.api.checks import PathLike, in_background, require_events
from ncbroadcast.api.listening import injected_loss, set_up_receiver
from ncbroadcast.batch import Batch
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Event
from ncbroadcast.net import sockets, udp
from ncbroadcast.net.channels import DEFAULT_GROUP, DEFAULT_PORT
from ncbroadcast.net.driver import Driver
from ncbroadcast.protocol.live.receiver.machine import LiveReceiver
from ncbroadcast.protocol.machine import Address
from ncbroadcast.wire.messages import Welcome


async def receive_live(
    out: str | None = None,
    *,
    unordered: bool = False,
    once: bool = False,
    name: str | None = None,
    timeout: float | None = None,
    wait: float | None = None,
    sender: str | None = None,
    group: str = DEFAULT_GROUP,
    port: int = DEFAULT_PORT,
    interface: str | None = None,
    key_file: PathLike | None = None,
    receive_buffer: int = sockets.RECEIVE_BUFFER,
    erasure: float = 0.0,
    burst: float | None = None,
    feedback_erasure: float = 0.0,
    seed: int | None = None,
    stop: asyncio.Event | None = None,
) -> AsyncGenerator[bytes | Event, None]:
    """Yields each message of stream after stream as `bytes`, among the events.

    With `out`, messages go to that `udp://HOST:PORT` instead. A caller that falls more than the stream's
    latency behind misses messages, as it would on a slow link.

    Raises UsageError if the call cannot work, or `out` turns out to be the sender's input.
    """
    require_events(stop=stop)
    erasures = injected_loss(erasure, burst, feedback_erasure, seed)
    channel = group, port, interface
    setup = await set_up_receiver(name, timeout, wait, sender, channel, key_file, receive_buffer, erasures)
    address = None if out is None else await in_background(partial(udp.UdpAddress.parse, out))
    settings = setup.settings._replace(once=once, unordered=unordered)
    queue = _DeliveryQueue()

    def check(welcome: Welcome, source: Address) -> None:
        queue.set_latency(welcome.latency)
        if address and (origin := udp.UdpAddress.of_peer(welcome.title)) and address.feeds(origin, source[0]):
            raise UsageError(
                f"--out {address} is the sender's input, which would make a loop: use another port"
            )

    with ExitStack() as stack:
        deliver: Callable[[Batch], bool] = queue.put_messages
        if address:
            output = udp.UdpOutput(address, setup.selector, interface, queue.put)
            deliver = stack.enter_context(closing(output)).send
        receiver = LiveReceiver(deliver, settings, os.urandom, asyncio.get_running_loop().time(), check)
        events = setup.run(receiver, Driver(receiver), stop, "a stream")
        async with aclosing(queue.merged_with(events)) as items:
            async for item in items:
                yield item


class _DeliveryQueue:
    """Messages and events for the caller, in order. It refuses messages while the caller is behind."""

    def __init__(self) -> None:
        self._latency = 0.0
        self._items: deque[tuple[float, bytes | Event]] = deque()
        self._bytes = 0
        self._filled = asyncio.Event()
        self._clock: Callable[[], float] = asyncio.get_running_loop().time

    def set_latency(self, seconds: float) -> None:
        self._latency = seconds

    def put(self, item: bytes | Event) -> None:
        self._items.append((self._clock(), item))
        self._filled.set()

    def put_messages(self, messages: Batch) -> bool:
        behind = self._items and self._clock() - self._items[0][0] > self._latency
        if behind or self._bytes > limits.MAX_LIVE_BYTES:
            return False
        self._bytes += messages.nbytes
        for message in messages:
            self.put(message)
        return True

    async def merged_with(self, events: AsyncGenerator[Event, None]) -> AsyncGenerator[bytes | Event, None]:
        async def collect() -> None:
            try:
                async with aclosing(events):
                    async for event in events:
                        self.put(event)
            finally:
                self._filled.set()

        task = asyncio.create_task(collect())
        try:
            while self._items or not task.done():
                if not self._items:
                    self._filled.clear()
                    await self._filled.wait()
                    continue
                item = self._items.popleft()[1]
                if isinstance(item, bytes):
                    self._bytes -= len(item)
                yield item
        finally:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task
