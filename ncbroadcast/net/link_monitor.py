"""Notices when interfaces, addresses or routes change."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

from ncbroadcast.net import sockets

_ROUTING_EVENTS = 0x1 | 0x10 | 0x40 | 0x100 | 0x400  # links; addresses and routes of IPv4, and of IPv6
_SETTLING_SECONDS = 0.1  # changes come in groups
_POLL_SECONDS, _BACKSTOP_SECONDS = 2.0, 30.0  # without netlink, and with it


class LinkMonitor:
    """Calls `changed` soon after each, and now and then besides."""

    def __init__(self, changed: Callable[[], None]) -> None:
        self._changed, self._loop = changed, asyncio.get_running_loop()
        self._netlink = _open_netlink()
        if self._netlink:
            self._loop.add_reader(self._netlink, self._read, self._netlink)
        self._timer = self._loop.call_later(_SETTLING_SECONDS, self._fire)  # for what came before we listened

    def close(self) -> None:
        self._timer.cancel()
        if self._netlink:
            self._loop.remove_reader(self._netlink)
            self._netlink.close()

    def _read(self, netlink: socket.socket) -> None:
        with suppress(OSError):  # an overflow is news too
            netlink.recv(1)
        if self._timer.when() > self._loop.time() + _SETTLING_SECONDS:
            self._timer.cancel()
            self._timer = self._loop.call_later(_SETTLING_SECONDS, self._fire)

    def _fire(self) -> None:
        self._timer = self._loop.call_later(_BACKSTOP_SECONDS if self._netlink else _POLL_SECONDS, self._fire)
        self._changed()


def _open_netlink() -> socket.socket | None:
    netlink = None
    if sockets.LINUX:
        try:
            netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
            netlink.bind((0, _ROUTING_EVENTS))
        except OSError:
            if netlink:
                netlink.close()
            return None
    return netlink
