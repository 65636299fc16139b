"""Makes the containers stop in order, whatever became of the transfer.

Each receiver's container holds a TCP connection to the sender's. It is told its options and its name
over it, and stays until it closes. No file data goes this way. Without it, a sender that failed would leave
receivers waiting for ever, and the first to finish would make `--exit-code-from sender` stop the rest.
"""

import re
import socket
import threading
import time
from contextlib import suppress

_PORT = 7868
_RETRY_SECONDS = 0.1
_CONNECT_SECONDS = 20.0
_LEAVE_SECONDS = 10.0


class RollCall:
    """The sender's end. With no `options`, receivers only wait to be dismissed."""

    def __init__(self, options: list[str]) -> None:
        self._options = options
        self._present: dict[str, socket.socket] = {}
        self._arrival = threading.Condition()
        self._server = socket.create_server(("", _PORT))
        threading.Thread(target=self._admit, daemon=True).start()

    def dismiss(self, expected: int, timeout: float) -> None:
        """Returns once the receivers have left. Those still starting have `timeout` seconds to arrive."""
        with self._arrival:
            self._arrival.wait_for(lambda: len(self._present) >= expected, timeout)
            connections = list(self._present.values())
        for connection in connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_WR)
        deadline = time.monotonic() + _LEAVE_SECONDS
        for connection in connections:
            with suppress(OSError), connection:
                connection.settimeout(max(deadline - time.monotonic(), 0))
                connection.recv(1)

    def _admit(self) -> None:
        while True:
            connection, (host, _) = self._server.accept()
            with suppress(OSError):
                words = [*self._options, *_name_of(host)] if self._options else []
                connection.sendall(f"{' '.join(words)}\n".encode())
            with self._arrival:
                self._present[host] = connection
                self._arrival.notify()


def _name_of(host: str) -> list[str]:
    """As Compose's log has it. Only others can look it up: a container knows itself by a hexadecimal ID."""
    with suppress(OSError):
        return [
            f"receiver-{number}"
            for number in re.findall(r"receiver[-_](\d+)\.", socket.gethostbyaddr(host)[0] + ".")[:1]
        ]
    return []


def report_to(host: str) -> socket.socket:
    """The receiver's end. Raises OSError if the sender's container does not come up."""
    deadline = time.monotonic() + _CONNECT_SECONDS
    while True:
        try:
            connection = socket.create_connection((host, _PORT), _CONNECT_SECONDS)
        except OSError:
            if time.monotonic() > deadline:
                raise
            time.sleep(_RETRY_SECONDS)
        else:
            connection.settimeout(None)
            return connection
