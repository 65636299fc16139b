"""The plain UDP ends of a live stream: `udp://HOST:PORT` as a sender's input or a receiver's output."""

import asyncio
import errno
import ipaddress
import socket
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import urlsplit

from ncbroadcast.batch import Batch
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Notice
from ncbroadcast.net import sockets
from ncbroadcast.net.channels import Channel, InterfaceSelector
from ncbroadcast.net.endpoint import Endpoint
from ncbroadcast.net.interfaces import list_interfaces

_EXAMPLE = "udp://127.0.0.1:5000"
_FULL_RETRY = 0.002


class UdpAddress(NamedTuple):
    """A resolved `udp://HOST:PORT`."""

    ip: ipaddress.IPv4Address | ipaddress.IPv6Address
    port: int

    @classmethod
    def parse(cls, url: str) -> "UdpAddress":
        """`udp://@:5000`, as VLC writes it, and `udp://:5000` stand for every address of this host."""
        try:
            parts = urlsplit(url)
            host = parts.hostname or "0.0.0.0"
            port = parts.port
        except ValueError:
            port = None
        if not (port and parts.scheme == "udp"):
            raise UsageError(f"{url} needs a host and a port from 1 to 65535, as in {_EXAMPLE}")
        if parts.query or parts.fragment or parts.username or parts.path not in ("", "/"):
            raise UsageError(f"{url} has more than a host and a port: write it as in {_EXAMPLE}")
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
        except (OSError, ValueError):
            raise UsageError(f"{host} in {url} is unknown: give an address, as in {_EXAMPLE}") from None
        first = min(found, key=lambda each: each[0] != socket.AF_INET)  # localhost means 127.0.0.1 to most
        return cls(ipaddress.ip_address(str(first[4][0]).partition("%")[0]), port)

    @classmethod
    def of_peer(cls, text: str) -> "UdpAddress | None":
        """Parses an address that a peer sent. It must be numeric: a peer's text is never looked up."""
        try:
            parts = urlsplit(text)
            return cls(ipaddress.ip_address(parts.hostname or ""), parts.port or 0)
        except ValueError:
            return None

    def __str__(self) -> str:
        return f"udp://{self.ip if self.ip.version == 4 else f'[{self.ip}]'}:{self.port}"

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET if self.ip.version == 4 else socket.AF_INET6

    def feeds(self, source: "UdpAddress", host: str) -> bool:
        """Whether datagrams sent to this address would reach a sender on `host` whose input is `source`."""
        if self.port != source.port or self.ip.is_multicast or source.ip.is_multicast:
            return self == source
        own = {
            each.address for family in (socket.AF_INET, socket.AF_INET6) for each in list_interfaces(family)
        }
        target = self.ip if not self.ip.is_unspecified else ipaddress.ip_address("127.0.0.1")
        here = target.is_loopback or str(target) in own
        if source.ip.is_unspecified:
            return str(target) == host or (here and host in own)
        return target == source.ip and (host in own or not target.is_loopback)


def open_input(address: UdpAddress, selector: InterfaceSelector, interface: str | None) -> Endpoint:
    channel = _channel_of(address, selector, interface)
    if address.ip.is_multicast:
        return Endpoint(sockets.group_socket(channel, None, sockets.RECEIVE_BUFFER), channel)
    try:
        return Endpoint(sockets.input_socket(channel), channel)
    except OSError as error:
        cures = {
            errno.EADDRINUSE: "its port is in use; stop the program that has it, or choose another port",
            errno.EADDRNOTAVAIL: f"it is not an address of this host; give one that is, as in {_EXAMPLE}",
        }
        cause = cures.get(error.errno or 0, f"{error.strerror}; choose another port")
        raise UsageError(f"cannot listen on {address}: {cause}") from None


class UdpOutput:
    """Sends datagrams as they are, a turn's worth at a time. While the socket is full, more are refused."""

    def __init__(
        self,
        address: UdpAddress,
        selector: InterfaceSelector,
        interface: str | None,
        report: Callable[[Notice], None],
    ) -> None:
        self._address = address
        self._report = report
        self._errors: set[int | None] = set()  # each is reported once
        channel = _channel_of(address, selector, interface)
        self._endpoint = Endpoint(sockets.output_socket(channel, multicast=address.ip.is_multicast), channel)
        self._loop = asyncio.get_running_loop()
        self._batches: list[Batch] = []
        self._pending: asyncio.Handle | None = None
        self._full = False

    def send(self, datagrams: Batch) -> bool:
        if not self._full:
            self._batches.append(datagrams)
            self._pending = self._pending or self._loop.call_soon(self._flush)
        return not self._full

    def close(self) -> None:
        self._flush()
        if self._pending:
            self._pending.cancel()
        self._endpoint.socket.close()

    def _flush(self) -> None:
        if self._pending:
            self._pending.cancel()
        self._endpoint.queue(Batch.join(self._batches), None)
        self._batches = []
        self._full = not self._endpoint.flush()
        self._pending = self._loop.call_later(_FULL_RETRY, self._flush) if self._full else None
        if (error := self._endpoint.send_error) and error.errno not in self._errors:
            self._errors.add(error.errno)
            self._report(Notice("send-failed", f"cannot send to {self._address}: {error.strerror}"))


def _channel_of(address: UdpAddress, selector: InterfaceSelector, interface: str | None) -> Channel:
    if not address.ip.is_multicast:
        return Channel(str(address.ip), address.port, address.family, selector.main.interface)
    if (str(address.ip), address.port) == selector.main[:2]:
        raise UsageError(f"{address} is the --group and --port of the coded stream itself: choose another")
    return InterfaceSelector(str(address.ip), address.port, interface).main
