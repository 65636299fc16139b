"""What every receiver does to get on the network: checks, sockets, and a driver for its state machine."""

import asyncio
import os
import socket
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass
from functools import partial

from ncbroadcast import limits
from ncbroadcast.api.checks import PathLike, in_background, load_key, opening_events, require_between
from ncbroadcast.api.identity import marks_of
from ncbroadcast.erasure import Erasure
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Event, Notice
from ncbroadcast.net.channels import InterfaceSelector, group_family, resolve
from ncbroadcast.net.driver import Driver
from ncbroadcast.net.endpoint import Arrival, Endpoint
from ncbroadcast.net.socket_sets import ReceiverSockets
from ncbroadcast.protocol.session.receiving import ReceivingMachine
from ncbroadcast.protocol.settings import ReceiverSettings

_RESOLVE_INTERVAL = 30.0  # for a sender that is named, and may be given another address

Erasures = tuple[Erasure | None, Erasure | None]


@dataclass(frozen=True)
class ReceiverSetup:
    """A receiver's checked options, before any socket is open."""

    settings: ReceiverSettings
    selector: InterfaceSelector
    receive_buffer: int
    erasures: Erasures
    look_up: Callable[[], str] | None  # finds a sender that was given by name

    async def run(
        self, machine: ReceivingMachine, driver: Driver, stop: asyncio.Event | None, takes: str
    ) -> AsyncGenerator[Event, None]:
        """`takes` says what anyone can send here if there is no key."""

        def take(endpoint: Endpoint, multicast: bool, arrival: Arrival, now: float) -> None:
            machine.attach(endpoint.channel.largest_datagram, marks_of(endpoint.channel.interface))
            if endpoint.overflows:
                machine.handle_overflow(endpoint.overflows)
                endpoint.overflows = 0
            handle = machine.handle_datagrams if multicast else machine.handle_unicast
            handle(arrival.datagrams, arrival.source, now - arrival.waited, now)

        with ReceiverSockets(self.selector, self.receive_buffer, self.erasures, take) as station:
            for event in opening_events(self.selector, self.settings.key, sending=False):
                yield event
            if self.settings.key is None and takes:
                yield Notice("open", f"no --key-file: anyone on this network can send {takes} here")
            station.attach(driver)
            driver.when(stop, driver.interrupt)
            if self.look_up:
                driver.alongside(_follow_name(self.look_up, station, machine))
            async with aclosing(driver.events()) as events:
                async for event in events:
                    yield event


async def set_up_receiver(
    name: str | None,
    timeout: float | None,
    wait: float | None,
    sender: str | None,
    channel: tuple[str, int, str | None],
    key_file: PathLike | None,
    receive_buffer: int,
    erasures: Erasures,
) -> ReceiverSetup:
    """`channel` is the group, the port and the interface."""
    require_between("--timeout", timeout, 1, limits.MAX_TIMEOUT_SECONDS, "seconds")
    require_between("--wait", wait, 0, limits.MAX_TIMEOUT_SECONDS, "seconds")
    require_between("--receive-buffer", receive_buffer, 1 << 15, 1 << 30, "bytes")
    name = socket.gethostname() if name is None else name
    if not 0 < len(os.fsencode(name)) <= limits.MAX_LABEL_BYTES:
        raise UsageError(f"--name is from 1 to {limits.MAX_LABEL_BYTES} bytes long")
    key, (group, port, _) = load_key(key_file), channel
    look_up = None if sender is None else partial(resolve, sender, group_family(group))
    host = await in_background(look_up) if look_up else None
    selector = InterfaceSelector(*channel, towards=host)
    if selector.main.source_specific and host is None:
        raise UsageError(f"--group {group} is source-specific: name its source with --sender HOST")
    settings = ReceiverSettings(
        name=name,
        identity=b"",
        largest_datagram=selector.main.largest_datagram,
        timeout=timeout,
        sender=None if host is None else (host, port),
        key=key,
        wait=wait,
    )
    return ReceiverSetup(settings, selector, receive_buffer, erasures, look_up if host != sender else None)


def injected_loss(erasure: float, burst: float | None, feedback: float, seed: int | None) -> Erasures:
    for option, rate in (("--erasure", erasure), ("--feedback-erasure", feedback)):
        if not 0 <= rate < 1:
            raise UsageError(f"{option} is at least 0 and below 1, not {rate:g}: use 0.2 for 20%")
    if burst is not None and not erasure:
        raise UsageError("--burst shapes the loss that --erasure injects: give --erasure too")
    incoming = Erasure(erasure, burst, seed) if erasure else None
    outgoing = Erasure(feedback, None, None if seed is None else seed + 2**64) if feedback else None
    return incoming, outgoing


async def _follow_name(
    look_up: Callable[[], str], station: ReceiverSockets, machine: ReceivingMachine
) -> None:
    while True:
        await asyncio.sleep(_RESOLVE_INTERVAL)
        with suppress(UsageError):  # the name server may be back next time
            host = station.selector.towards = await in_background(look_up)
            machine.name_sender(host)
            station.refresh()
