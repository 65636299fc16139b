"""Notices when interfaces, addresses or routes change."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

from ncbroadcast.platform.network_devices import open_netlink

_SETTLING_SECONDS = 0.1  # changes come in groups
_POLL_SECONDS = 2.0
_NETLINK_POLL_SECONDS = 30.0


class LinkMonitor:
    """Calls `changed` soon after each change, and periodically in case one was missed."""

    def __init__(self, changed: Callable[[], None]) -> None:
        self._changed = changed
        self._loop = asyncio.get_running_loop()
        self._netlink = open_netlink()
        if self._netlink:
            self._loop.add_reader(self._netlink, self._read, self._netlink)
        self._timer = self._loop.call_later(_SETTLING_SECONDS, self._fire)  # for what came before we listened

    def close(self) -> None:
        self._timer.cancel()
        if self._netlink:
            self._loop.remove_reader(self._netlink)
            self._netlink.close()

    def _read(self, netlink: socket.socket) -> None:
        with suppress(OSError):  # an overflow also means that something has changed
            netlink.recv(1)
        if self._timer.when() > self._loop.time() + _SETTLING_SECONDS:
            self._timer.cancel()
            self._timer = self._loop.call_later(_SETTLING_SECONDS, self._fire)

    def _fire(self) -> None:
        interval = _NETLINK_POLL_SECONDS if self._netlink else _POLL_SECONDS
        self._timer = self._loop.call_later(interval, self._fire)
        self._changed()
