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
from ncbroadcast.api.identity import address_digests
from ncbroadcast.erasure import Erasure
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Event, Notice
from ncbroadcast.net.channels import InterfaceSelector, group_family, resolve
from ncbroadcast.net.driver import Driver
from ncbroadcast.net.endpoint import Endpoint, ReceivedBatch
from ncbroadcast.net.socket_sets import ReceiverSockets
from ncbroadcast.protocol.session.receiving import ReceivingMachine
from ncbroadcast.protocol.settings import ReceiverSettings

_RESOLVE_INTERVAL = 30.0  # a sender's name may come to stand for another address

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
        self, machine: ReceivingMachine, driver: Driver, stop: asyncio.Event | None, accepts: str
    ) -> AsyncGenerator[Event, None]:
        """Runs the machine. `accepts` names what anyone may send without a key, for a warning."""

        def handle(endpoint: Endpoint, multicast: bool, batch: ReceivedBatch, now: float) -> None:
            machine.attach(endpoint.channel.largest_datagram, address_digests(endpoint.channel.interface))
            if overflows := endpoint.take_overflows():
                machine.handle_overflow(overflows)
            deliver = machine.handle_datagrams if multicast else machine.handle_unicast
            deliver(batch.datagrams, batch.source, now - batch.waited, now)

        with ReceiverSockets(self.selector, self.receive_buffer, self.erasures, handle) as sockets:
            for event in opening_events(self.selector, self.settings.key, sending=False):
                yield event
            if self.settings.key is None and accepts:
                yield Notice("open", f"no --key-file: anyone on this network can send {accepts} here")
            sockets.attach(driver)
            driver.when(stop, driver.interrupt)
            if self.look_up:
                driver.spawn(self._follow_name(self.look_up, sockets, machine))
            async with aclosing(driver.events()) as events:
                async for event in events:
                    yield event

    async def _follow_name(
        self, look_up: Callable[[], str], sockets: ReceiverSockets, machine: ReceivingMachine
    ) -> None:
        while True:
            await asyncio.sleep(_RESOLVE_INTERVAL)
            with suppress(UsageError):  # the name server may be back next time
                host = await in_background(look_up)
                self.selector.set_peer(host)
                machine.name_sender(host)
                sockets.refresh()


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
    key = load_key(key_file)
    group, port, _ = channel
    look_up = None if sender is None else partial(resolve, sender, group_family(group))
    host = await in_background(look_up) if look_up else None
    selector = InterfaceSelector(*channel, peer=host)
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
