"""The options of UDP sockets that only Linux has, or that it spells differently from the BSDs."""

import fcntl
import socket
import struct
import sys
import termios
from contextlib import suppress

from ncbroadcast.platform import LINUX

# Linux's numbers, which Python does not name.
UDP_SEGMENT = socket.IPPROTO_UDP, 103  # without it: the kernel handles a datagram at a time
_UDP_GRO = socket.IPPROTO_UDP, 104  # likewise
_SO_RXQ_OVFL = socket.SOL_SOCKET, 40  # without it: an overflow of the socket looks like loss on the link
_IP_FREEBIND = socket.IPPROTO_IP, 15  # without it: a brand-new IPv6 address cannot be bound yet
_IP_MULTICAST_ALL = socket.IPPROTO_IP, 49  # other systems deliver only the groups joined anyway
_IPV6_MULTICAST_ALL = socket.IPPROTO_IPV6, 29
MCAST_JOIN_SOURCE_GROUP, MCAST_LEAVE_SOURCE_GROUP = (46, 47) if LINUX else (82, 83)


def can_segment(sock: socket.socket) -> bool:
    """Kernels before 4.18 ignore UDP_SEGMENT, and would send a whole burst as one datagram."""
    try:
        return LINUX and sock.getsockopt(*UDP_SEGMENT) == 0
    except OSError:
        return False


def enable_ancillary_data(sock: socket.socket, timestamp_option: int) -> None:
    """Only for sockets that _mmsg.c reads, since GRO joins datagrams that the reader must split again."""
    _try_option(sock, _UDP_GRO, 1)
    _try_option(sock, _SO_RXQ_OVFL, 1)
    _try_option(sock, (socket.SOL_SOCKET, timestamp_option), 1)  # without it: a late read looks like delay


def allow_tentative_address(sock: socket.socket) -> None:
    """Lets an IPv6 address be bound before duplicate address detection has finished."""
    _try_option(sock, _IP_FREEBIND, 1)


def hear_only_own_memberships(sock: socket.socket, interface: str) -> None:
    """By default, Linux delivers a group from every interface on which any socket has joined it."""
    if sock.family == socket.AF_INET:
        _try_option(sock, _IP_MULTICAST_ALL, 0)
    elif LINUX:
        _try_option(sock, _IPV6_MULTICAST_ALL, 0)
        _try_option(sock, (socket.SOL_SOCKET, socket.SO_BINDTODEVICE), interface.encode())


def set_send_buffer(sock: socket.socket, size: int) -> None:
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size // 2 if LINUX else size)  # Linux doubles it


def unsent_bytes(sock: socket.socket) -> int:
    """The bytes that a socket has taken and this host has yet to send. 0 if the system does not tell."""
    try:
        return int.from_bytes(fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    except OSError:
        return 0


def ip_mreq(group: bytes, address: bytes, index: int) -> bytes:
    """Names the interface by index on Linux, so it needs no address yet, and by address elsewhere."""
    return group + (bytes(4) + struct.pack("i", index) if LINUX else address)


def sockaddr_storage(family: socket.AddressFamily, host: str) -> bytes:
    length, padding = (16, 2) if family == socket.AF_INET else (28, 6)
    head = struct.pack("H", family) if LINUX else bytes([length, family])
    return (head + bytes(padding) + socket.inet_pton(family, host)).ljust(128, b"\0")


def _try_option(sock: socket.socket, option: tuple[int, int], value: int | bytes) -> None:
    if LINUX:
        with suppress(OSError):
            sock.setsockopt(*option, value)
