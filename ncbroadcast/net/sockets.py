"""Every socket option, each with what happens where it is missing."""

import errno
import fcntl
import socket
import struct
import sys
import termios
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from ncbroadcast.errors import UsageError
from ncbroadcast.net.channels import Channel

LINUX = sys.platform == "linux"
RECEIVE_BUFFER = 4 << 20  # the kernel grants up to net.core.rmem_max
# Enough to ride out a late wake-up, yet a full link blocks the socket before its queue starts to drop.
_SEND_BUFFER_SECONDS, _LEAST_SEND_BUFFER, _MOST_SEND_BUFFER = 0.022, 128 << 10, 1 << 20

# Linux's numbers, which Python does not name.
UDP_SEGMENT = socket.IPPROTO_UDP, 103  # without it: the kernel handles a datagram at a time
_UDP_GRO = socket.IPPROTO_UDP, 104  # likewise
_SO_RXQ_OVFL = socket.SOL_SOCKET, 40  # without it: overflow looks like loss, until a trial shows otherwise
_IP_FREEBIND = socket.IPPROTO_IP, 15  # without it: a brand-new IPv6 address cannot be bound yet
_IP_MULTICAST_ALL = socket.IPPROTO_IP, 49  # other systems deliver only the groups joined anyway
_IPV6_MULTICAST_ALL = socket.IPPROTO_IPV6, 29
_MCAST_JOIN_SOURCE_GROUP, _MCAST_LEAVE_SOURCE_GROUP = (46, 47) if LINUX else (82, 83)  # else the BSDs'

SocketAddress = tuple[str, int] | tuple[str, int, int, int]


def socket_address(channel: Channel, host: str, port: int) -> SocketAddress:
    if channel.family == socket.AF_INET:
        return host, port
    return host, port, 0, channel.interface.number  # the scope, where one is needed


def sender_socket(channel: Channel, ttl: int) -> socket.socket:
    """On the group's port number if it is free, so that one firewall rule covers both ways."""
    with _opening(channel, RECEIVE_BUFFER) as sock:
        fit_send_buffer(sock, 0)
        _aim_multicast(sock, channel, ttl)
        if channel.family == socket.AF_INET6:
            _enable(sock, _IP_FREEBIND)
        try:
            sock.bind(socket_address(channel, channel.interface.address, channel.port))
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            sock.bind(socket_address(channel, channel.interface.address, 0))
        return sock


def feedback_socket(channel: Channel, buffer: int) -> socket.socket:
    """A receiver's own, for its reports and for data by unicast."""
    with _opening(channel, buffer) as sock:
        sock.bind((channel.interface.address if channel.interface.loopback else "", 0))
        return sock


def group_socket(channel: Channel, source: str | None, buffer: int) -> socket.socket:
    with _opening(channel, buffer) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        _enable(sock, _IP_MULTICAST_ALL if channel.family == socket.AF_INET else _IPV6_MULTICAST_ALL, 0)
        if LINUX and channel.family == socket.AF_INET6:  # or it hears every interface that has joined
            with suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, channel.interface.name.encode())
        sock.bind(socket_address(channel, channel.group, channel.port))
        _set_membership(sock, channel, source, join=True)
        return sock


def input_socket(channel: Channel) -> socket.socket:
    """Bound to an address of this host, which is the channel's `group`. Raises OSError."""
    with ExitStack() as stack:
        sock = stack.enter_context(socket.socket(channel.family, socket.SOCK_DGRAM))
        sock.setblocking(False)
        _enable(sock, (socket.SOL_SOCKET, socket.SO_RCVBUF), RECEIVE_BUFFER)
        sock.bind(socket_address(channel, channel.group, channel.port))
        stack.pop_all()
    return sock


def output_socket(channel: Channel, *, multicast: bool) -> socket.socket:
    with _opening(channel, 0) as sock:
        _enable(
            sock, (socket.SOL_SOCKET, socket.SO_SNDBUF), RECEIVE_BUFFER
        )  # a whole block may leave at once
        if multicast:
            _aim_multicast(sock, channel, ttl=1)
        return sock


def renew_membership(sock: socket.socket, channel: Channel, source: str | None) -> None:
    """Makes the kernel announce it again, for a switch that has forgotten it."""
    for join in (False, True):
        with suppress(OSError):  # the link may be down; the next renewal will do
            _set_membership(sock, channel, source, join=join)


def fit_send_buffer(sock: socket.socket, bytes_per_second: float) -> None:
    size = int(min(_MOST_SEND_BUFFER, max(_LEAST_SEND_BUFFER, bytes_per_second * _SEND_BUFFER_SECONDS)))
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size // 2 if LINUX else size)  # Linux doubles it


def unsent_bytes(sock: socket.socket) -> int:
    """What the host still holds of a socket's datagrams. If unknown, it counts as a queue beyond."""
    try:
        return int.from_bytes(fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    except OSError:
        return 0


@contextmanager
def _opening(channel: Channel, buffer: int) -> Iterator[socket.socket]:
    sock = None
    try:
        sock = socket.socket(channel.family, socket.SOCK_DGRAM)
        sock.setblocking(False)
        with suppress(OSError):  # the BSDs refuse what Linux caps
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer)
        yield sock
    except OSError as error:
        if sock:
            sock.close()
        where = f"{channel.group} port {channel.port} on {channel.interface.name}"
        raise UsageError(
            f"cannot use {where}: {error.strerror or error}; try another --port or --interface"
        ) from None


def can_segment(sock: socket.socket) -> bool:
    """Kernels before 4.18 ignore the request, and would send a whole burst as one datagram."""
    try:
        return LINUX and sock.getsockopt(*UDP_SEGMENT) == 0
    except OSError:
        return False


def enable_ancillary_data(sock: socket.socket, timestamp_option: int) -> None:
    """Only for a reader that splits what the kernel has joined. The option depends on its `time_t`."""
    _enable(sock, _UDP_GRO)
    _enable(sock, _SO_RXQ_OVFL)
    _enable(sock, (socket.SOL_SOCKET, timestamp_option))  # without it: time in the socket looks like a queue


def _enable(sock: socket.socket, option: tuple[int, int], value: int = 1) -> None:
    if LINUX:
        with suppress(OSError):
            sock.setsockopt(*option, value)


def _aim_multicast(sock: socket.socket, channel: Channel, ttl: int) -> None:
    if channel.family == socket.AF_INET:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, _packed_address(channel))
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, bytes([ttl]))
    else:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, channel.interface.number)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)


def _set_membership(sock: socket.socket, channel: Channel, source: str | None, *, join: bool) -> None:
    group, index = socket.inet_pton(channel.family, channel.group), channel.interface.number
    level = socket.IPPROTO_IP if channel.family == socket.AF_INET else socket.IPPROTO_IPV6
    if source:
        option = _MCAST_JOIN_SOURCE_GROUP if join else _MCAST_LEAVE_SOURCE_GROUP
        request = struct.pack("I0P", index) + _storage(channel, channel.group) + _storage(channel, source)
    elif channel.family == socket.AF_INET:
        option = socket.IP_ADD_MEMBERSHIP if join else socket.IP_DROP_MEMBERSHIP
        request = group + (bytes(4) + struct.pack("i", index) if LINUX else _packed_address(channel))
    else:
        option = socket.IPV6_JOIN_GROUP if join else socket.IPV6_LEAVE_GROUP
        request = group + struct.pack("I", index)
    sock.setsockopt(level, option, request)


def _packed_address(channel: Channel) -> bytes:
    return socket.inet_aton(channel.interface.address or "0.0.0.0")


def _storage(channel: Channel, host: str) -> bytes:
    """A struct sockaddr_storage."""
    length, padding = (16, 2) if channel.family == socket.AF_INET else (28, 6)
    family = struct.pack("H", channel.family) if LINUX else bytes([length, channel.family])
    return (family + bytes(padding) + socket.inet_pton(channel.family, host)).ljust(128, b"\0")
