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
from ncbroadcast.net.driver import Driver, Intake
from ncbroadcast.net.endpoint import Arrival, Endpoint
from ncbroadcast.net.link_monitor import LinkMonitor
from ncbroadcast.protocol.machine import Machine

_RENEW_AFTER = 5.0  # seconds of silence on the group

Key = tuple[int, str]  # an interface's number, and the address that is bound


class SocketSet(ExitStack):
    """Opening fails with UsageError. Later, what cannot be opened is tried again at the next change."""

    def __init__(self, selector: InterfaceSelector) -> None:
        super().__init__()
        self.selector = selector
        self.moved: Callable[[Channel], None] = lambda main: None  # the main address has changed
        self._open: dict[Key, list[Endpoint]] = {}  # the first of each sends
        self._add(selector.main)
        self.callback(self._close_all)

    @property
    def port(self) -> int:
        return int(self._open[self._key(self.selector.main)][0].socket.getsockname()[1])

    def attach(self, driver: Driver) -> None:
        self._driver = driver
        for key in self._open:
            self._listen(key)
        self._match()
        self.callback(LinkMonitor(partial(driver.act, self.refresh)).close)

    def refresh(self) -> None:
        before = self.selector.main.interface
        with suppress(OSError):  # an interface has vanished under the question, and that is another change
            self.selector.refresh()
        self._match()
        main = self.selector.main
        if main.interface.address and main.interface[:2] != before[:2]:
            self._driver.notice("moved", f"now on {main.interface.name} ({main.interface.address})")
            self.moved(main)

    def _match(self) -> None:
        wanted = {self._key(channel): channel for channel in self._wanted()}
        for key, channel in wanted.items():
            if key not in self._open:
                with suppress(UsageError):
                    self._add(channel)
                    self._listen(key)
            for endpoint in self._open.get(key, ()):
                endpoint.channel = channel
        if main := self._open.get(self._key(self.selector.main)):
            self._driver.outlet = main[0]
            for key in self._open.keys() - wanted.keys():
                for endpoint in self._open.pop(key):
                    self._driver.forget(endpoint)
                    endpoint.socket.close()

    def _add(self, channel: Channel) -> None:
        self._open[self._key(channel)] = self._open_endpoints(channel)

    def _listen(self, key: Key) -> None:
        for endpoint in self._open[key]:
            self._driver.listen(endpoint, self._intake(endpoint), answer_by=self._open[key][0])

    def _close_all(self) -> None:
        for endpoints in self._open.values():
            for endpoint in endpoints:
                endpoint.socket.close()

    @abstractmethod
    def _key(self, channel: Channel) -> Key: ...

    @abstractmethod
    def _wanted(self) -> list[Channel]: ...

    @abstractmethod
    def _open_endpoints(self, channel: Channel) -> list[Endpoint]: ...

    @abstractmethod
    def _intake(self, endpoint: Endpoint) -> Intake: ...


class SenderSockets(SocketSet):
    """A socket for each address, so that a receiver is answered from the one that it named."""

    def __init__(self, selector: InterfaceSelector, ttl: int) -> None:
        self._ttl = ttl
        super().__init__(selector)

    def notices(self) -> Iterator[Notice]:
        if (usual := self.selector.main.port) != self.port:
            yield Notice(
                "port-taken",
                f"port {usual} is taken here: feedback comes to {self.port}, and --sender cannot work",
            )

    def drive(self, sender: Machine, move_to: Callable[[str], None]) -> Driver:
        """`move_to` is given the address that multicast comes from, now and whenever that changes."""
        self._sender = sender
        self.moved = lambda main: move_to(main.interface.address)
        self.moved(self.selector.main)
        self.attach(driver := Driver(sender))
        return driver

    def _key(self, channel: Channel) -> Key:
        return channel.interface.number, channel.interface.address

    def _wanted(self) -> list[Channel]:
        return [channel for channel in self.selector.to_answer() if channel.interface.address]

    def _open_endpoints(self, channel: Channel) -> list[Endpoint]:
        return [Endpoint(sockets.sender_socket(channel, self._ttl), channel)]

    def _intake(self, endpoint: Endpoint) -> Intake:
        return self._take

    def _take(self, arrival: Arrival, now: float) -> None:
        self._sender.handle_datagrams(arrival.datagrams, arrival.source, now - arrival.waited, now)


class ReceiverSockets(SocketSet):
    """On each interface, a socket of its own and one on the group. `take` is told which one heard."""

    def __init__(
        self,
        selector: InterfaceSelector,
        buffer: int,
        erasures: tuple[Erasure | None, Erasure | None],
        take: Callable[[Endpoint, bool, Arrival, float], None],
    ) -> None:
        self._buffer, self._erasures, self._take = buffer, erasures, take
        self._heard: set[Endpoint] = set()
        super().__init__(selector)
        self._timer = asyncio.get_running_loop().call_later(_RENEW_AFTER, self._renew)
        self.callback(lambda: self._timer.cancel())

    def _key(self, channel: Channel) -> Key:
        return channel.interface.number, self._source(channel) or ""

    def _wanted(self) -> list[Channel]:
        return self.selector.to_hear()

    def _source(self, channel: Channel) -> str | None:
        return self.selector.towards if channel.source_specific else None

    def _open_endpoints(self, channel: Channel) -> list[Endpoint]:
        with ExitStack() as stack:
            group = stack.enter_context(sockets.group_socket(channel, self._source(channel), self._buffer))
            own = sockets.feedback_socket(channel, self._buffer)
            stack.pop_all()
        return [Endpoint(own, channel, *self._erasures), Endpoint(group, channel, self._erasures[0])]

    def _intake(self, endpoint: Endpoint) -> Intake:
        multicast = any(endpoint is group for _, group in self._open.values())

        def take(arrival: Arrival, now: float) -> None:
            self._heard.add(endpoint)
            self._take(endpoint, multicast, arrival, now)

        return take

    def _renew(self) -> None:
        for _, group in self._open.values():
            if group not in self._heard:
                sockets.renew_membership(group.socket, group.channel, self._source(group.channel))
        self._heard.clear()
        self._timer = asyncio.get_running_loop().call_later(_RENEW_AFTER, self._renew)
