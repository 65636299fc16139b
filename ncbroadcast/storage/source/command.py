"""A command's output as a source. Unlike with a pipe, its exit status tells if the output is complete."""

import shutil
import signal
import subprocess
from contextlib import suppress
from typing import BinaryIO, cast

import psutil

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.storage.failures import failing_to
from ncbroadcast.storage.source.pipe import PipeSource, StreamSource

_EXIT_POLL_SECONDS = 0.2
_STOP_TIMEOUT = 1.0


class CommandSource(StreamSource):
    """Runs a shell command and reads its output. It starts at the first read, once receivers have joined."""

    def __init__(self, command: str, name: str) -> None:
        super().__init__(name)
        self._command = command
        self._name = name
        self._running: tuple[subprocess.Popen[bytes], PipeSource] | None = None

    def read(self, offset: int, buffer: memoryview) -> int | None:
        process, output = self._running = self._running or self._start()
        if (count := output.read(offset, buffer)) != 0:
            return count
        try:
            status = process.wait(_EXIT_POLL_SECONDS)
        except subprocess.TimeoutExpired:
            return None
        if status:
            how = f"exited with status {status}" if status > 0 else f"was killed: {signal.strsignal(-status)}"
            raise TransferError(Status.IO_ERROR, f"the sender's --from-command {how}; see its messages there")
        return 0

    def close(self) -> None:
        """Ends the command, and all of its pipeline, if it still runs."""
        if self._running is None:
            return
        process, _ = self._running
        pipeline = []
        if process.poll() is None:
            with suppress(psutil.Error):
                shell = psutil.Process(process.pid)
                pipeline = [shell, *shell.children(recursive=True)]
        for each in pipeline:
            with suppress(psutil.Error):
                each.terminate()
        cast(BinaryIO, process.stdout).close()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_STOP_TIMEOUT)
        for each in pipeline:
            with suppress(psutil.Error):
                each.kill()
        process.poll()

    def _start(self) -> tuple[subprocess.Popen[bytes], PipeSource]:
        # Without pipefail, `cat missing | gzip` would succeed.
        shell = [bash, "-o", "pipefail"] if (bash := shutil.which("bash")) else ["/bin/sh"]
        with failing_to("start --from-command"):
            process = subprocess.Popen([*shell, "-c", self._command], stdout=subprocess.PIPE, bufsize=0)
        return process, PipeSource(cast(BinaryIO, process.stdout), self._name)
