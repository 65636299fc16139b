"""The thread that runs a machine's jobs, so that disks and hashing never keep a socket waiting."""

import asyncio
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

from ncbroadcast.net.sockets import LINUX
from ncbroadcast.protocol.machine import Job

_STOP_TIMEOUT = 3.0  # a job stuck on a dead disk or a full pipe must not keep us from exiting


class Worker:
    """A daemon thread, unlike an executor's, which Python would wait for without limit."""

    def __init__(self, deliver: Callable[[Callable[[], None]], None], niceness: int) -> None:
        self._loop = asyncio.get_running_loop()
        self._jobs: SimpleQueue[Job | None] = SimpleQueue()
        self._stopped = asyncio.Event()
        self._thread = threading.Thread(
            target=self._work, args=(deliver, niceness), name="ncb-storage", daemon=True
        )
        self._thread.start()

    def submit(self, job: Job) -> None:
        self._jobs.put(job)

    async def stop(self) -> None:
        """Waits for the jobs already submitted."""
        self._jobs.put(None)
        with suppress(TimeoutError):
            async with asyncio.timeout(_STOP_TIMEOUT):
                await self._stopped.wait()

    def _work(self, deliver: Callable[[Callable[[], None]], None], niceness: int) -> None:
        if LINUX:  # where each thread has its own priority
            with suppress(OSError):
                os.nice(niceness)
        while job := self._jobs.get():
            self._call_on_loop(deliver, _outcome(job))
            del job  # it may hold a block
        self._call_on_loop(self._stopped.set)

    def _call_on_loop(self, callback: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(callback, *arguments)


def _outcome(job: Job) -> Callable[[], None]:
    try:
        return job.run()
    except Exception as error:
        bug = error

    def raise_it() -> None:
        raise bug

    return raise_it
