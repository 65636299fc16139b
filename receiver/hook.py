"""`--on-complete`: runs the user's command for each verified path, in order, while receiving goes on."""

import asyncio
import shlex
import shutil
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

from ncbroadcast.errors import UsageError
from ncbroadcast.events import Notice, Received

_STDERR = 2
_STOP_TIMEOUT = 5.0


class Hook:
    """Runs the command. With no shell and absolute paths, a file's name cannot act as code or an option."""

    def __init__(self, command: str, report: Callable[[Notice], None]) -> None:
        try:
            self._words = shlex.split(command)
        except ValueError as error:
            raise UsageError(
                f"--on-complete cannot be split into words ({error}): check its quotes"
            ) from None
        if not (self._words and shutil.which(self._words[0])):
            raise UsageError(
                f"--on-complete '{command}' does not start with a program: give its name or full path"
            )
        self._report = report
        self._turn = asyncio.Lock()
        self._unfinished: deque[str] = deque()
        self._tasks: set[asyncio.Task[str | None]] = set()

    def run_for(self, received: Received) -> Awaitable[str | None]:
        """Gives the first problem, if any. The commands go on even if that is not waited for."""
        self._unfinished += received.paths
        task = asyncio.create_task(self._run_each(received.paths))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return asyncio.shield(task)

    async def finish(self, stop: asyncio.Event) -> None:
        """Waits for the commands. Once `stop` is set, they have a few seconds more."""
        commands = asyncio.gather(*self._tasks, return_exceptions=True)
        either: list[asyncio.Future[Any]] = [commands, asyncio.create_task(stop.wait())]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        with suppress(TimeoutError):
            await asyncio.wait_for(commands, _STOP_TIMEOUT)
        for path in self._unfinished:
            self._report(
                Notice("on-complete", f"--on-complete was stopped before it had finished, for {path}")
            )

    async def _run_each(self, paths: Sequence[str]) -> str | None:
        problems = []
        async with self._turn:
            for path in paths:
                if problem := await self._run(path):
                    problems.append(f"--on-complete {problem}, for {path}")
                    self._report(Notice("on-complete", problems[-1]))
                self._unfinished.popleft()
        return problems[0] if problems else None

    async def _run(self, path: str) -> str | None:
        try:
            # Its output goes to stderr, so that stdout stays JSON.
            process = await asyncio.create_subprocess_exec(
                *self._words, path, stdin=asyncio.subprocess.DEVNULL, stdout=_STDERR
            )
        except OSError as error:
            return f"did not start ({error.strerror})"
        try:
            return f"exited with status {process.returncode}" if await process.wait() else None
        finally:
            if process.returncode is None:
                process.terminate()
