"""Chooses a multicast group that an internal Docker network carries.

Where bridged traffic passes through iptables, Docker drops every IPv4 packet that is addressed outside an
internal network's subnet, and so all IPv4 multicast. Link-local IPv6 passes, and cannot be routed anywhere.
"""

import ipaddress
import socket
import time
from contextlib import suppress
from pathlib import Path

from ncbroadcast.net.channels import DEFAULT_GROUP

_LINK_LOCAL_GROUP = "ff12::4e43"
_TENTATIVE = 0x40  # the flag of an address that is still being checked for duplicates
_SETTLE_SECONDS = 5.0


def group_and_address() -> tuple[str, str]:
    """The group, and this container's own address in the same family."""
    address = settled_link_local_address()
    if address is None:
        return DEFAULT_GROUP, socket.gethostbyname(socket.gethostname())
    return _LINK_LOCAL_GROUP, address


def settled_link_local_address() -> str | None:
    deadline = time.monotonic() + _SETTLE_SECONDS
    while time.monotonic() < deadline:
        with suppress(FileNotFoundError):
            for line in Path("/proc/net/if_inet6").read_text().splitlines():
                digits, _, _, _, flags, _ = line.split()
                address = ipaddress.IPv6Address(int(digits, 16))
                if address.is_link_local and not int(flags, 16) & _TENTATIVE:
                    return str(address)
        time.sleep(0.1)
    return None
