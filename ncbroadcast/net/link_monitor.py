"""Notices when interfaces, addresses or routes change."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

from ncbroadcast.platform.network_devices import open_netlink

_SETTLING_SECONDS = 0.1  # changes come in groups
_POLL_SECONDS, _BACKSTOP_SECONDS = 2.0, 30.0  # without netlink, and with it


class LinkMonitor:
    """Calls `changed` soon after each, and now and then besides."""

    def __init__(self, changed: Callable[[], None]) -> None:
        self._changed, self._loop = changed, asyncio.get_running_loop()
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
        with suppress(OSError):  # an overflow is news too
            netlink.recv(1)
        if self._timer.when() > self._loop.time() + _SETTLING_SECONDS:
            self._timer.cancel()
            self._timer = self._loop.call_later(_SETTLING_SECONDS, self._fire)

    def _fire(self) -> None:
        self._timer = self._loop.call_later(_BACKSTOP_SECONDS if self._netlink else _POLL_SECONDS, self._fire)
        self._changed()
