"""The sockets of a sender and of a receiver, kept in step with the host's interfaces and addresses."""

import asyncio
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial

from ncbroadcast.erasure import Erasure
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Notice
from ncbroadcast.net import sockets
from ncbroadcast.net.channels import Channel, InterfaceSelector
from ncbroadcast.net.driver import BatchHandler, Driver
from ncbroadcast.net.endpoint import Endpoint, ReceivedBatch
from ncbroadcast.net.link_monitor import LinkMonitor
from ncbroadcast.protocol.machine import Machine

_RENEW_AFTER = 5.0  # seconds of silence on the group

SocketKey = tuple[int, str]  # an interface's number, and the address that is bound


class SocketSet(ExitStack):
    """Opens and closes sockets as interfaces come and go, and keeps the driver listening to them.

    If the first cannot be opened, that is a UsageError. Later ones are tried again at the next change.
    """

    def __init__(self, selector: InterfaceSelector) -> None:
        super().__init__()
        self._selector = selector
        self._on_move: Callable[[str], None] = lambda address: None
        self._open: dict[SocketKey, list[Endpoint]] = {}  # the first of each sends
        self._add(selector.main)
        self.callback(self._close_all)

    @property
    def port(self) -> int:
        return int(self._open[self._key(self._selector.main)][0].socket.getsockname()[1])

    def attach(self, driver: Driver) -> None:
        self._driver = driver
        for key in self._open:
            self._listen(key)
        self._reconcile()
        self.callback(LinkMonitor(partial(driver.act, self.refresh)).close)

    def refresh(self) -> None:
        before = self._selector.main.interface
        with suppress(OSError):  # an interface vanished meanwhile, which will cause another refresh
            self._selector.refresh()
        self._reconcile()
        main = self._selector.main
        if main.interface.address and main.interface[:2] != before[:2]:
            self._driver.notice("moved", f"now on {main.interface.name} ({main.interface.address})")
            self._on_move(main.interface.address)

    def _reconcile(self) -> None:
        wanted = {self._key(channel): channel for channel in self._wanted()}
        for key, channel in wanted.items():
            if key not in self._open:
                with suppress(UsageError):
                    self._add(channel)
                    self._listen(key)
            for endpoint in self._open.get(key, ()):
                endpoint.update_channel(channel)
        if main := self._open.get(self._key(self._selector.main)):
            self._driver.set_default_endpoint(main[0])
            for key in self._open.keys() - wanted.keys():
                for endpoint in self._open.pop(key):
                    self._driver.forget(endpoint)
                    endpoint.socket.close()

    def _add(self, channel: Channel) -> None:
        self._open[self._key(channel)] = self._open_endpoints(channel)

    def _listen(self, key: SocketKey) -> None:
        for endpoint in self._open[key]:
            self._driver.listen(endpoint, self._handler_for(endpoint), answer_by=self._open[key][0])

    def _close_all(self) -> None:
        for endpoints in self._open.values():
            for endpoint in endpoints:
                endpoint.socket.close()

    @abstractmethod
    def _key(self, channel: Channel) -> SocketKey: ...

    @abstractmethod
    def _wanted(self) -> list[Channel]: ...

    @abstractmethod
    def _open_endpoints(self, channel: Channel) -> list[Endpoint]: ...

    @abstractmethod
    def _handler_for(self, endpoint: Endpoint) -> BatchHandler: ...


class SenderSockets(SocketSet):
    """A socket for each address, so that a receiver is answered from the one that it named."""

    def __init__(self, selector: InterfaceSelector, ttl: int) -> None:
        self._ttl = ttl
        super().__init__(selector)

    def notices(self) -> Iterator[Notice]:
        if (usual := self._selector.main.port) != self.port:
            yield Notice(
                "port-taken",
                f"port {usual} is taken here: feedback comes to {self.port}, and --sender cannot work",
            )

    def drive(self, sender: Machine, move_to: Callable[[str], None]) -> Driver:
        """`move_to` is given the address that multicast comes from, now and whenever that changes."""
        self._sender = sender
        self._on_move = move_to
        move_to(self._selector.main.interface.address)
        self.attach(driver := Driver(sender))
        return driver

    def _key(self, channel: Channel) -> SocketKey:
        return channel.interface.number, channel.interface.address

    def _wanted(self) -> list[Channel]:
        return [channel for channel in self._selector.sender_channels() if channel.interface.address]

    def _open_endpoints(self, channel: Channel) -> list[Endpoint]:
        return [Endpoint(sockets.sender_socket(channel, self._ttl), channel)]

    def _handler_for(self, endpoint: Endpoint) -> BatchHandler:
        def handle(batch: ReceivedBatch, now: float) -> None:
            self._sender.handle_datagrams(batch.datagrams, batch.source, now - batch.waited, now)

        return handle


class ReceiverSockets(SocketSet):
    """A unicast and a multicast socket on each interface. `handle` is told if a batch came by multicast."""

    def __init__(
        self,
        selector: InterfaceSelector,
        buffer: int,
        erasures: tuple[Erasure | None, Erasure | None],
        handle: Callable[[Endpoint, bool, ReceivedBatch, float], None],
    ) -> None:
        self._buffer = buffer
        self._erasures = erasures
        self._handle = handle
        self._heard: set[Endpoint] = set()
        super().__init__(selector)
        self._timer = asyncio.get_running_loop().call_later(_RENEW_AFTER, self._renew_memberships)
        self.callback(lambda: self._timer.cancel())

    def _key(self, channel: Channel) -> SocketKey:
        return channel.interface.number, self._source(channel) or ""

    def _wanted(self) -> list[Channel]:
        return self._selector.receiver_channels()

    def _source(self, channel: Channel) -> str | None:
        return self._selector.peer if channel.source_specific else None

    def _open_endpoints(self, channel: Channel) -> list[Endpoint]:
        with ExitStack() as stack:
            group = stack.enter_context(sockets.group_socket(channel, self._source(channel), self._buffer))
            own = sockets.feedback_socket(channel, self._buffer)
            stack.pop_all()
        return [Endpoint(own, channel, *self._erasures), Endpoint(group, channel, self._erasures[0])]

    def _handler_for(self, endpoint: Endpoint) -> BatchHandler:
        multicast = any(endpoint is group for _, group in self._open.values())

        def handle(batch: ReceivedBatch, now: float) -> None:
            self._heard.add(endpoint)
            self._handle(endpoint, multicast, batch, now)

        return handle

    def _renew_memberships(self) -> None:
        for _, group in self._open.values():
            if group not in self._heard:
                sockets.renew_membership(group.socket, group.channel, self._source(group.channel))
        self._heard.clear()
        self._timer = asyncio.get_running_loop().call_later(_RENEW_AFTER, self._renew_memberships)
