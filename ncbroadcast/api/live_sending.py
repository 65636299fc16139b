"""`send_live`: a source of datagrams, a socket and the live sender's state machine, put together."""

import asyncio
import os
import socket
from collections.abc import AsyncIterable, Callable
from contextlib import aclosing, suppress
from functools import partial

from ncbroadcast import limits
from ncbroadcast.api.checks import (
    PathLike,
    in_background,
    load_key,
    opening_events,
    require_between,
    require_sendable,
)
from ncbroadcast.api.scheme_policy import policy_for
from ncbroadcast.api.tracing import tracing
from ncbroadcast.batch import Batch
from ncbroadcast.coding import Scheme
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Event, LiveStats, Peer
from ncbroadcast.net import udp
from ncbroadcast.net.channels import DEFAULT_GROUP, DEFAULT_PORT, InterfaceSelector
from ncbroadcast.net.driver import Driver
from ncbroadcast.net.endpoint import Endpoint, ReceivedBatch
from ncbroadcast.net.socket_sets import SenderSockets
from ncbroadcast.protocol.live.sender.machine import LiveSender
from ncbroadcast.protocol.settings import DEFAULT_LATENCY, LiveSettings
from ncbroadcast.wire.datagrams import overhead

_LEAST_LATENCY = 0.01  # a host's own scheduling takes some milliseconds
# A busy input is read in batches, which spares every host most of its wake-ups.
_GATHER_SHARE, _LONGEST_GATHER = 0.04, 0.004  # of the latency; seconds


async def send_live(
    source: str | AsyncIterable[bytes],
    *,
    latency: float = DEFAULT_LATENCY,
    receivers: int | None = None,
    wait: float | None = None,
    rate: float | None = None,
    fixed_rate: float | None = None,
    coding: Scheme | None = None,
    block_packets: int | None = None,
    packet_size: int | None = None,
    group: str = DEFAULT_GROUP,
    port: int = DEFAULT_PORT,
    interface: str | None = None,
    ttl: int = 1,
    key_file: PathLike | None = None,
    trace: PathLike | None = None,
    on_event: Callable[[Event], object] = lambda event: None,
    stop: asyncio.Event | None = None,
) -> LiveStats:
    """Sends each message of an async iterable, or each datagram that comes to `udp://HOST:PORT`, at once.

    What receivers lose is repaired for `latency` seconds. It returns when the messages have run out or `stop`
    is set, and the last repairs are sent. With `receivers`, nothing is taken from the source until so many
    have joined, or `wait` is over.

    Raises UsageError if the call cannot work, or a message is too long.
    """
    _check_latency(latency)
    require_sendable(receivers, wait, rate, fixed_rate, ttl, coding, on_event, stop=stop)
    most = min(limits.MAX_LIVE_PACKETS, (coding and coding.max_packets) or limits.MAX_LIVE_PACKETS)
    require_between("--block-packets", block_packets, 1, most, "in a live stream")
    if not isinstance(source, str | AsyncIterable):
        raise UsageError(
            f"a live source is udp://HOST:PORT or an async iterable, not {type(source).__name__}"
        )
    feed = await in_background(partial(udp.UdpAddress.parse, source)) if isinstance(source, str) else source
    key, selector = load_key(key_file), InterfaceSelector(group, port, interface)
    selector.require_usable()
    headers = overhead(limits.MAX_LIVE_PACKETS, sealed=key is not None)
    largest = min(limits.MAX_PACKET_SIZE, selector.main.largest_datagram - headers)
    require_between("--packet-size", packet_size, limits.MIN_PACKET_SIZE, largest, "bytes at this MTU")
    settings = LiveSettings(
        name=socket.gethostname(),
        title=str(feed) if isinstance(feed, udp.UdpAddress) else "messages",
        latency=latency,
        packet_size=packet_size or min(largest, selector.main.usual_datagram - headers),
        block_packets=block_packets or most,
        scheme=policy_for(coding).live_scheme,
        rate=rate or fixed_rate,
        fixed_rate=fixed_rate is not None,
        key=key,
    )
    if isinstance(feed, udp.UdpAddress) and feed.port == port and not feed.ip.is_multicast:
        raise UsageError(f"{feed} has the --port that feedback comes to: give the input another port")
    loop, gathered = asyncio.get_running_loop(), asyncio.Event()

    with SenderSockets(selector, ttl) as sockets:
        opened = udp.open_input(feed, selector, interface) if isinstance(feed, udp.UdpAddress) else feed
        if isinstance(opened, Endpoint):
            sockets.enter_context(opened.socket)
        settings = settings._replace(trace=sockets.enter_context(tracing(trace, loop.time(), on_event)))
        sender = LiveSender(settings, os.urandom, loop.time())
        for event in (*opening_events(selector, key, sending=True), *sockets.notices()):
            on_event(event)
        driver = sockets.drive(sender, sender.move_to)
        driver.when(stop, sender.finish)
        driver.spawn(_feed(opened, sender, driver, gathered if receivers else None, wait, latency))
        async with aclosing(driver.events()) as events:
            async for event in events:
                on_event(event)
                if isinstance(event, Peer) and not gathered.is_set() and sender.members >= (receivers or 0):
                    gathered.set()
                elif isinstance(event, LiveStats):
                    stats = event
    return stats


def _check_latency(latency: float) -> None:
    if (
        isinstance(latency, int | float)
        and limits.MAX_LATENCY_SECONDS < latency <= 1000 * limits.MAX_LATENCY_SECONDS
    ):
        limit = f"the most is {limits.MAX_LATENCY_SECONDS} s"
        raise UsageError(
            f"--latency {latency:g} is {latency:g} seconds, and {limit}: did you mean {latency:g}ms?"
        )
    require_between("--latency", latency, _LEAST_LATENCY, limits.MAX_LATENCY_SECONDS, "seconds")


async def _feed(
    opened: Endpoint | AsyncIterable[bytes],
    sender: LiveSender,
    driver: Driver,
    gathered: asyncio.Event | None,
    wait: float | None,
    latency: float,
) -> None:
    gather = min(_LONGEST_GATHER, _GATHER_SHARE * latency)

    def publish(arrival: ReceivedBatch, now: float) -> None:
        for datagrams, waited in arrival.in_runs(2 * gather):  # several only after a stall
            sender.publish(datagrams, now - waited, now)

    if gathered:
        with suppress(TimeoutError):
            await asyncio.wait_for(gathered.wait(), wait)
    if isinstance(opened, Endpoint):
        driver.listen(opened, publish, delay=gather)
        return
    clock = asyncio.get_running_loop().time
    async for message in opened:
        if not isinstance(message, bytes | bytearray | memoryview):
            raise UsageError(f"a message is bytes, not {type(message).__name__}: encode it")
        if len(datagram := bytes(message)) > limits.MAX_LIVE_DATAGRAM_BYTES:
            raise UsageError(f"a message is at most {limits.MAX_LIVE_DATAGRAM_BYTES:,} bytes: split this one")
        driver.act(partial(sender.publish, Batch.single(datagram), clock(), clock()))
        await asyncio.sleep(0)  # a source that never waits must not keep the feedback from being read
    driver.act(sender.finish)
