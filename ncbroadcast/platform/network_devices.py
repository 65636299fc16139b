"""What Linux tells of network interfaces: their drivers by ethtool, and their changes by netlink."""

import array
import fcntl
import socket
import struct
from contextlib import ExitStack, suppress

from ncbroadcast.platform import LINUX

_SIOCETHTOOL = 0x8946
_ETHTOOL_GDRVINFO = 3
_DRVINFO_BYTES = 196
_ROUTING_EVENTS = 0x1 | 0x10 | 0x40 | 0x100 | 0x400  # links; addresses and routes of IPv4, and of IPv6


def driver_of(interface: str) -> str:
    """As `ethtool -i` asks; empty if unknown. /sys would describe the network namespace that mounted it."""
    if not LINUX:
        return ""
    answer = array.array("B", struct.pack("I", _ETHTOOL_GDRVINFO).ljust(_DRVINFO_BYTES, b"\0"))
    request = struct.pack("16sP", interface.encode(errors="surrogateescape"), answer.buffer_info()[0])
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        fcntl.ioctl(probe, _SIOCETHTOOL, request.ljust(40, b"\0"))
    return answer[4:36].tobytes().rstrip(b"\0").decode(errors="replace")


def open_netlink() -> socket.socket | None:
    """A socket that is readable after a link, address or route has changed. With None, the caller polls."""
    if LINUX:
        with suppress(OSError), ExitStack() as stack:
            sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
            stack.enter_context(sock).bind((0, _ROUTING_EVENTS))
            stack.pop_all()
            return sock
    return None
