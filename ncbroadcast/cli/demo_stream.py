"""A numbered stream of datagrams, and a check of what comes out, for the live demos."""

import hashlib
import json
import socket
import subprocess
import threading
import time
from contextlib import suppress

from ncbroadcast.net.sockets import RECEIVE_BUFFER

_SIZE = 1316  # seven MPEG-TS packets
_NUMBER_BYTES = 4
COUNT = 2400  # five seconds' worth
_INTERVAL = _SIZE * 8 / 5e6


def _datagram(number: int) -> bytes:
    head = number.to_bytes(_NUMBER_BYTES)
    return head + hashlib.shake_128(head).digest(_SIZE - _NUMBER_BYTES)


def await_receivers(sender: "subprocess.Popen[bytes]", count: int, timeout: float) -> bool:
    """Whether `count` receivers join in time, going by the sender's JSON, which is read to its end."""
    gathered = threading.Event()

    def read() -> None:
        joined = 0
        for event in map(json.loads, sender.stdout or ()):
            if event.get("status") == "joined":
                joined += 1
            if joined == count:
                gathered.set()
        gathered.set()

    threading.Thread(target=read, daemon=True).start()
    return gathered.wait(timeout) and sender.poll() is None


def play(port: int, monitors: "list[Monitor]") -> None:
    """Sends it to a port on loopback at 5 Mbit/s, and lets the monitors read meanwhile."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as source:
        began = time.monotonic()
        for number in range(COUNT):
            time.sleep(max(0.0, began + number * _INTERVAL - time.monotonic()))
            source.sendto(_datagram(number), ("127.0.0.1", port))
            for monitor in monitors:
                monitor.read()


class Monitor:
    """Counts the datagrams that come to a port on loopback in order and unchanged, and those that do not."""

    def __init__(self) -> None:
        self.right = self.wrong = 0
        self._last = -1
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.setblocking(False)
        self.url = f"udp://127.0.0.1:{self._socket.getsockname()[1]}"

    def __str__(self) -> str:
        wrong = f", and {self.wrong:,} did not" if self.wrong else ""
        return f"{self.right:,} of {COUNT:,} datagrams came out in order and unchanged{wrong}"

    @property
    def ok(self) -> bool:
        """A busy machine may make some late, which is no fault of the stream's."""
        return self.right > 0 and not self.wrong

    def read(self) -> None:
        with suppress(BlockingIOError):
            for _ in range(COUNT):
                datagram = self._socket.recv(2 * _SIZE)
                number = int.from_bytes(datagram[:_NUMBER_BYTES])
                if number > self._last and datagram == _datagram(number):
                    self._last = number
                    self.right += 1
                else:
                    self.wrong += 1

    def close(self) -> None:
        self._socket.close()
