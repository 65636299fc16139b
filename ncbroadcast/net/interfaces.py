"""Checks a group address, and chooses the interface to use it on."""

import ipaddress
import re
import socket
from typing import NamedTuple

import psutil

from ncbroadcast.errors import UsageError

DEFAULT_GROUP = "239.255.78.67"  # administratively scoped; 78 and 67 spell NC
DEFAULT_PORT = 7867
_USUAL_MTU = 1500
_LARGEST_MTU = 9000
_VIRTUAL_NAME = "docker|br-|veth|virbr|lxc|lxd|cni|podman|vmnet|vboxnet|dummy"


class Interface(NamedTuple):
    name: str
    address: str
    mtu: int
    flags: frozenset[str]
    hardware: str = ""  # its link-layer address, if it has one

    @property
    def loopback(self) -> bool:
        return "loopback" in self.flags

    @property
    def virtual(self) -> bool:
        """Whether it seems to lead only to this host's containers or virtual machines."""
        return bool(re.match(_VIRTUAL_NAME, self.name))

    @property
    def reaches_a_lan(self) -> bool:
        return {"up", "running", "multicast"} <= self.flags and not self.flags & {"loopback", "pointopoint"}


class Channel(NamedTuple):
    """A group and port on one interface."""

    group: str
    port: int
    family: socket.AddressFamily
    interface: Interface
    doubt: str = ""  # why the interface, if we chose it, may not be the one that was meant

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
        return (
            min(self.largest_datagram, _USUAL_MTU - self._headers)
            if self.interface.loopback
            else self.largest_datagram
        )

    @property
    def _headers(self) -> int:
        return 28 if self.family == socket.AF_INET else 48


def find_channel(group: str, port: int, interface: str | None, towards: str | None = None) -> Channel:
    """Without `interface`: where the group, or the host `towards`, is routed; else the likeliest LAN."""
    address = _parse_group(group)
    if not 0 < port < 65536:
        raise UsageError(f"--port is from 1 to 65535, not {port}")
    family = group_family(group)
    known = _interfaces(family)
    if interface is not None:
        return Channel(address, port, family, _named(interface, known, family))
    lans = sorted((each for each in known if each.reaches_a_lan), key=lambda each: each.virtual)
    source = _route_source(family, towards or address, port)
    routed = [
        each for each in known if each.address == source and (towards or each.loopback or each.reaches_a_lan)
    ]
    choices = [*routed, *lans, *(each for each in known if "up" in each.flags)]
    if not choices:
        raise UsageError(f"no interface is up with an {_name_of(family)} address: bring one up")
    return Channel(address, port, family, choices[0], "" if towards and routed else _doubt(choices[0], lans))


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


def _doubt(chosen: Interface, lans: list[Interface]) -> str:
    if others := sorted({each.name for each in lans if not each.virtual} - {chosen.name}):
        return f"using {chosen.name}; for {' or '.join(others)}, give --interface"
    if chosen.loopback:
        return f"{chosen.name} reaches only this host: for others, bring a network up and start again"
    return ""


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


def _interfaces(family: socket.AddressFamily) -> list[Interface]:
    """One for each address, with link-local addresses last."""
    statistics = psutil.net_if_stats()
    found = []
    everything = psutil.net_if_addrs()
    for label, addresses in everything.items():
        name = label.partition(":")[0]  # an alias such as eth0:1
        hardware = "".join(each.address for each in everything.get(name, ()) if each.family == psutil.AF_LINK)
        for each in addresses:
            if each.family == family and name in statistics:
                flags = frozenset(statistics[name].flags.split(","))
                address = each.address.partition("%")[0]
                found.append(Interface(name, address, statistics[name].mtu, flags, hardware))
    return sorted(found, key=lambda each: ipaddress.ip_address(each.address).is_link_local)


def _named(wanted: str, known: list[Interface], family: socket.AddressFamily) -> Interface:
    match = next((each for each in known if wanted in (each.name, each.address)), None)
    if match is None:
        listing = ", ".join(f"{each.name} ({each.address})" for each in known) or "none"
        raise UsageError(
            f"--interface {wanted} is unknown or has no {_name_of(family)} address: choose from {listing}"
        )
    if "up" not in match.flags:
        raise UsageError(f"--interface {match.name} is down: bring it up, or choose another")
    return match


def _route_source(family: socket.AddressFamily, host: str, port: int) -> str | None:
    """The address that the kernel would send from. Connecting a UDP socket sends nothing."""
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect((host, port))
            return str(probe.getsockname()[0]).partition("%")[0]
    except OSError:
        return None


def _name_of(family: socket.AddressFamily) -> str:
    return "IPv4" if family == socket.AF_INET else "IPv6"
