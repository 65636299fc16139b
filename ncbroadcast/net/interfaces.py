"""This host's network interfaces, and what kind of network each leads to."""

import ipaddress
import re
import socket
from contextlib import suppress
from typing import NamedTuple

import psutil

from ncbroadcast.platform.network_devices import driver_of

_CONTAINER_NAME = "docker|br-[0-9a-f]{12}|veth|virbr|lxc|lxd|incus|cni|podman|vmnet|vboxnet|dummy"
_TUNNEL_NAME = "tap|tun|gre|ip6gre|erspan|l2tp|wg|zt"  # some of these name no driver
_TUNNEL_DRIVERS = {"tun", "vxlan", "geneve", "wireguard"}
_BRIDGE_DRIVERS = {"bridge", "openvswitch"}


class Interface(NamedTuple):
    """One address of a network interface."""

    name: str
    address: str  # empty if it has none yet
    mtu: int
    flags: frozenset[str]
    hardware: str = ""  # its link-layer address, if it has one
    number: int = 0  # the kernel's index, which changes if the interface is made again
    driver: str = ""

    @property
    def loopback(self) -> bool:
        return "loopback" in self.flags

    @property
    def for_containers(self) -> bool:
        """Whether it seems to lead only to this host's containers or virtual machines."""
        return bool(re.match(_CONTAINER_NAME, self.name)) or self.driver == "dummy"

    @property
    def tunnel(self) -> bool:
        return self.driver in _TUNNEL_DRIVERS or bool(re.match(_TUNNEL_NAME, self.name))

    @property
    def bridge(self) -> bool:
        return self.driver in _BRIDGE_DRIVERS

    @property
    def multicasts(self) -> bool:
        ready = self.address and {"up", "running", "multicast"} <= self.flags
        return bool(ready) and not self.flags & {"loopback", "pointopoint"}

    @property
    def reaches_a_lan(self) -> bool:
        return self.multicasts and not (self.for_containers or self.tunnel)


def list_interfaces(family: socket.AddressFamily) -> list[Interface]:
    """One for each address, with link-local addresses late, and then one for each that has no address."""
    everything = psutil.net_if_addrs()
    found = []
    addresses: dict[str, list[str]] = {}
    for label, listed in everything.items():
        own = (each.address.partition("%")[0] for each in listed if each.family == family)
        addresses.setdefault(label.partition(":")[0], []).extend(own)  # eth0:1 is an alias
    for name, state in psutil.net_if_stats().items():
        hardware = "".join(each.address for each in everything.get(name, ()) if each.family == psutil.AF_LINK)
        with suppress(OSError):  # it may be gone by now
            facts = state.mtu, frozenset(state.flags.split(",")), hardware, socket.if_nametoindex(name)
            driver = driver_of(name) if addresses.get(name) else ""
            found += [Interface(name, address, *facts, driver) for address in addresses.get(name) or [""]]
    return sorted(
        found, key=lambda each: ipaddress.ip_address(each.address).is_link_local if each.address else 2
    )


def route_source(family: socket.AddressFamily, host: str, port: int) -> str | None:
    """The address that the kernel would send from. Connecting a UDP socket sends nothing."""
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect((host, port))
            return str(probe.getsockname()[0]).partition("%")[0]
    except OSError:
        return None
