"""Opens each kind of UDP socket, and joins groups."""

import errno
import socket
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from ncbroadcast.errors import UsageError
from ncbroadcast.net.channels import Channel
from ncbroadcast.platform import socket_options

RECEIVE_BUFFER = 4 << 20  # the kernel grants up to net.core.rmem_max
# Enough to ride out a late wake-up, yet a full link blocks the socket before its queue starts to drop.
_SEND_BUFFER_SECONDS = 0.022
_LEAST_SEND_BUFFER = 128 << 10
_MOST_SEND_BUFFER = 1 << 20

SocketAddress = tuple[str, int] | tuple[str, int, int, int]


def socket_address(channel: Channel, host: str, port: int) -> SocketAddress:
    if channel.family == socket.AF_INET:
        return host, port
    return host, port, 0, channel.interface.number  # the scope, where one is needed


def sender_socket(channel: Channel, ttl: int) -> socket.socket:
    """On the group's port number if it is free, so that one firewall rule covers both ways."""
    with _opening(channel, RECEIVE_BUFFER) as sock:
        fit_send_buffer(sock, 0)
        _set_multicast_interface(sock, channel, ttl)
        if channel.family == socket.AF_INET6:
            socket_options.allow_tentative_address(sock)
        try:
            sock.bind(socket_address(channel, channel.interface.address, channel.port))
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            sock.bind(socket_address(channel, channel.interface.address, 0))
        return sock


def feedback_socket(channel: Channel, buffer: int) -> socket.socket:
    """A receiver's unicast socket, for its reports and for data sent to it alone."""
    with _opening(channel, buffer) as sock:
        sock.bind((channel.interface.address if channel.interface.loopback else "", 0))
        return sock


def group_socket(channel: Channel, source: str | None, buffer: int) -> socket.socket:
    with _opening(channel, buffer) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        socket_options.hear_only_own_memberships(sock, channel.interface.name)
        sock.bind(socket_address(channel, channel.group, channel.port))
        _set_membership(sock, channel, source, join=True)
        return sock


def input_socket(channel: Channel) -> socket.socket:
    """Bound to an address of this host, which is the channel's `group`. Raises OSError."""
    with ExitStack() as stack:
        sock = stack.enter_context(socket.socket(channel.family, socket.SOCK_DGRAM))
        sock.setblocking(False)
        _ask_for_buffer(sock, socket.SO_RCVBUF, RECEIVE_BUFFER)
        sock.bind(socket_address(channel, channel.group, channel.port))
        stack.pop_all()
    return sock


def output_socket(channel: Channel, *, multicast: bool) -> socket.socket:
    with _opening(channel, 0) as sock:
        _ask_for_buffer(sock, socket.SO_SNDBUF, RECEIVE_BUFFER)  # a whole block may leave at once
        if multicast:
            _set_multicast_interface(sock, channel, ttl=1)
        return sock


def renew_membership(sock: socket.socket, channel: Channel, source: str | None) -> None:
    """Leaves and joins, so that the kernel sends a new IGMP or MLD report to a switch that has forgotten."""
    for join in (False, True):
        with suppress(OSError):  # the link may be down; the next renewal will do
            _set_membership(sock, channel, source, join=join)


def fit_send_buffer(sock: socket.socket, bytes_per_second: float) -> None:
    size = int(min(_MOST_SEND_BUFFER, max(_LEAST_SEND_BUFFER, bytes_per_second * _SEND_BUFFER_SECONDS)))
    socket_options.set_send_buffer(sock, size)


@contextmanager
def _opening(channel: Channel, buffer: int) -> Iterator[socket.socket]:
    sock = None
    try:
        sock = socket.socket(channel.family, socket.SOCK_DGRAM)
        sock.setblocking(False)
        _ask_for_buffer(sock, socket.SO_RCVBUF, buffer)
        yield sock
    except OSError as error:
        if sock:
            sock.close()
        where = f"{channel.group} port {channel.port} on {channel.interface.name}"
        raise UsageError(
            f"cannot use {where}: {error.strerror or error}; try another --port or --interface"
        ) from None


def _ask_for_buffer(sock: socket.socket, option: int, size: int) -> None:
    with suppress(OSError):  # the BSDs refuse a size that Linux would cap
        sock.setsockopt(socket.SOL_SOCKET, option, size)


def _set_multicast_interface(sock: socket.socket, channel: Channel, ttl: int) -> None:
    if channel.family == socket.AF_INET:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, _packed_address(channel))
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, bytes([ttl]))
    else:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, channel.interface.number)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)


def _set_membership(sock: socket.socket, channel: Channel, source: str | None, *, join: bool) -> None:
    group = socket.inet_pton(channel.family, channel.group)
    index = channel.interface.number
    level = socket.IPPROTO_IP if channel.family == socket.AF_INET else socket.IPPROTO_IPV6
    if source:
        option = socket_options.MCAST_JOIN_SOURCE_GROUP if join else socket_options.MCAST_LEAVE_SOURCE_GROUP
        addresses = (
            socket_options.sockaddr_storage(channel.family, host) for host in (channel.group, source)
        )
        request = struct.pack("I0P", index) + b"".join(addresses)
    elif channel.family == socket.AF_INET:
        option = socket.IP_ADD_MEMBERSHIP if join else socket.IP_DROP_MEMBERSHIP
        request = socket_options.ip_mreq(group, _packed_address(channel), index)
    else:
        option = socket.IPV6_JOIN_GROUP if join else socket.IPV6_LEAVE_GROUP
        request = group + struct.pack("I", index)
    sock.setsockopt(level, option, request)


def _packed_address(channel: Channel) -> bytes:
    return socket.inet_aton(channel.interface.address or "0.0.0.0")
