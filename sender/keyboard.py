"""Enter, typed at the terminal, ends the wait for receivers."""

import asyncio
import os
from contextlib import suppress


class Keyboard:
    """Watches the terminal, and sets `entered` when a line is typed."""

    def __init__(self) -> None:
        self.entered = asyncio.Event()
        self._terminal: int | None = None

    def listen(self) -> None:
        # A descriptor of our own can be non-blocking, which matters if a pager takes the line first.
        with suppress(OSError):
            if os.isatty(0):  # otherwise what feeds the pipe may be asking there for a password
                self._terminal = os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK)
                asyncio.get_running_loop().add_reader(self._terminal, self._read, self._terminal)

    def release(self) -> None:
        """Leaves what is typed from now on to the shell."""
        if self._terminal is not None:
            asyncio.get_running_loop().remove_reader(self._terminal)
            os.close(self._terminal)
            self._terminal = None

    def _read(self, terminal: int) -> None:
        with suppress(OSError):
            in_foreground = os.tcgetpgrp(terminal) == os.getpgrp()  # reading would stop a background job
            if in_foreground and os.read(terminal, 1024):
                self.entered.set()
        self.release()
