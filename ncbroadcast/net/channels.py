"""Checks a group address, and chooses the interfaces to use it on, again whenever the network changes."""

import ipaddress
import socket
from typing import NamedTuple

from ncbroadcast.errors import UsageError
from ncbroadcast.net.interfaces import Interface, list_interfaces, route_source

DEFAULT_GROUP = "239.255.78.67"  # administratively scoped; 78 and 67 spell NC
DEFAULT_PORT = 7867
_USUAL_MTU = 1500
_LARGEST_MTU = 9000
_MOST_CHANNELS = 32  # each takes a socket or two


class Channel(NamedTuple):
    """A group and port on one interface."""

    group: str
    port: int
    family: socket.AddressFamily
    interface: Interface

    @property
    def source_specific(self) -> bool:
        packed = ipaddress.ip_address(self.group).packed
        return packed[0] == 232 or (packed[0] == 0xFF and packed[1] >> 4 == 3 and packed[2:4] == bytes(2))

    @property
    def largest_datagram(self) -> int:
        return min(self.interface.mtu, _LARGEST_MTU) - self._headers

    @property
    def usual_datagram(self) -> int:
        """On loopback, packets keep the size that they would have on a LAN."""
        usual = _USUAL_MTU - self._headers
        return min(self.largest_datagram, usual) if self.interface.loopback else self.largest_datagram

    @property
    def _headers(self) -> int:
        return 28 if self.family == socket.AF_INET else 48


class InterfaceSelector:
    """Chooses the interfaces to use. `main` is the named one, else the routed one, a LAN, or loopback.

    A tunnel or a containers' bridge is chosen only if it is named, is the route to the host `peer`, or had
    the group's route at the start. So a VPN that comes up later does not expose a receiver to its network.
    """

    def __init__(self, group: str, port: int, interface: str | None, peer: str | None = None) -> None:
        self.peer = peer
        self._group = _parse_group(group)
        self._port = port
        self._family = group_family(group)
        if not 0 < port < 65536:
            raise UsageError(f"--port is from 1 to 65535, not {port}")
        self._known = list_interfaces(self._family)
        self._named = interface is not None
        self._preferred = self._find_named(interface) if interface is not None else self._find_first()
        self.main = self._channel(self._preferred)

    def set_peer(self, host: str) -> None:
        self.peer = host

    def require_usable(self) -> None:
        interface = self.main.interface
        if "up" not in interface.flags:
            raise UsageError(f"--interface {interface.name} is down: bring it up, or choose another")
        if not interface.address:
            raise self._unknown(interface.name)

    def refresh(self) -> None:
        """Chooses again. If there is no better choice `main` stays, since its link may come back."""
        self._known = list_interfaces(self._family)
        current = self.main.interface
        if self._named:
            choices = self._current(self._preferred)
        else:
            routed = [each for each in self._routed() if self.peer or each.reaches_a_lan]
            back = [each for each in self._current(self._preferred) if each.multicasts]
            choices = [*routed, *back, *(self._lans() if current.loopback else []), *self._current(current)]
        if choices:
            self.main = self._channel(choices[0])

    def receiver_channels(self) -> list[Channel]:
        """Where a receiver joins the group: `main`, and unless that was named, every other network card."""
        cards = [] if self._named else [each for each in self._lans() if not each.bridge]
        by_name: dict[str, Interface] = {}
        for each in (self.main.interface, *cards):
            by_name.setdefault(each.name, each)
        return [self._channel(each) for each in by_name.values()][:_MOST_CHANNELS]

    def sender_channels(self) -> list[Channel]:
        """Where a sender takes feedback: all addresses of `main`, and private ones of the others."""
        main = self.main.interface
        own = [each for each in self._known if each.name == main.name and each.address]
        others = [
            each
            for each in self._known
            if each.address and not (self._named or main.loopback or each.for_containers)
            if not ipaddress.ip_address(each.address).is_global
        ]
        return [self._channel(each) for each in dict.fromkeys((main, *own, *others))][:_MOST_CHANNELS]

    def warning(self, *, sending: bool) -> str:
        """Why `main` may not be the interface that the user wants. Empty if there is no such reason."""
        main = self.main.interface
        if self._named:
            return "" if main.address else f"{main.name} has no {_name_of(self._family)} address yet: waiting"
        if self.peer and main in self._routed():
            return ""
        used = {main.name} if sending else {each.interface.name for each in self.receiver_channels()}
        if others := sorted({each.name for each in self._lans()} - used):
            return f"using {main.name}; for {' or '.join(others)}, give --interface"
        if main.loopback:
            return f"{main.name} reaches only this host, until a network is up or --interface names one"
        return ""

    def _channel(self, interface: Interface) -> Channel:
        return Channel(self._group, self._port, self._family, interface)

    def _current(self, interface: Interface) -> list[Interface]:
        """The interface's present addresses, with the one that it had first."""
        same = [each for each in self._known if each.name == interface.name]
        return sorted(same, key=lambda each: each.address != interface.address)

    def _lans(self) -> list[Interface]:
        return [each for each in self._known if each.reaches_a_lan]

    def _routed(self) -> list[Interface]:
        source = route_source(self._family, self.peer or self._group, self._port)
        return [each for each in self._known if each.address == source]

    def _find_first(self) -> Interface:
        routed = [each for each in self._routed() if self.peer or each.loopback or each.multicasts]
        loopback = [each for each in self._known if each.loopback and each.address and "up" in each.flags]
        if not (choices := [*routed, *self._lans(), *loopback]):
            raise UsageError(f"no interface is up with an {_name_of(self._family)} address: bring one up")
        return choices[0]

    def _find_named(self, wanted: str) -> Interface:
        match = next((each for each in self._known if wanted and wanted in (each.name, each.address)), None)
        if match is None:
            raise self._unknown(wanted)
        return match

    def _unknown(self, wanted: str) -> UsageError:
        listing = ", ".join(f"{each.name} ({each.address})" for each in self._known if each.address) or "none"
        problem = f"is unknown or has no {_name_of(self._family)} address"
        return UsageError(f"--interface {wanted} {problem}: choose from {listing}")


def group_family(group: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in _parse_group(group) else socket.AF_INET


def resolve(host: str, family: socket.AddressFamily) -> str:
    try:
        address = str(socket.getaddrinfo(host, None, family, socket.SOCK_DGRAM)[0][4][0]).partition("%")[0]
    except (OSError, ValueError):
        raise UsageError(
            f"--sender {host} has no {_name_of(family)} address: give the sender's name or address"
        ) from None
    if ipaddress.ip_address(address).is_multicast:
        raise UsageError(f"--sender {host} is a group: give the sender's own address")
    return address


def _parse_group(group: str) -> str:
    try:
        address = ipaddress.ip_address(group)
    except ValueError:
        address = None
    if address is None or not address.is_multicast or "%" in group:
        raise UsageError(
            f"--group {group} is not a multicast address: use one like {DEFAULT_GROUP} or ff15::4e43"
        )
    return str(address)


def _name_of(family: socket.AddressFamily) -> str:
    return "IPv4" if family == socket.AF_INET else "IPv6"
