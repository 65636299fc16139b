"""The threads that run a machine's jobs, so that disks and hashing never keep a socket waiting."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import SimpleQueue

from ncbroadcast.platform.processes import lower_thread_priority
from ncbroadcast.protocol.machine import Job

_STOP_TIMEOUT = 3.0  # a job stuck on a dead disk or a full pipe must not keep us from exiting
_MOST_THREADS = 16  # past this, lanes share threads; only a dead disk keeps so many busy

Deliver = Callable[[Callable[[], None]], None]


class Workers:
    """Gives each lane of jobs its own thread, so one transfer's sync does not hold up another."""

    def __init__(self, deliver: Deliver, niceness: int) -> None:
        self._deliver = deliver
        self._niceness = niceness
        self._workers: list[_Worker] = []

    def submit(self, job: Job) -> None:
        worker = next((each for each in self._workers if job.lane in each.lanes), None) or self._least_busy()
        worker.submit(job)

    async def stop(self) -> None:
        """Waits for the jobs already submitted."""
        stopped = [worker.stop() for worker in self._workers]
        with suppress(TimeoutError):
            async with asyncio.timeout(_STOP_TIMEOUT):
                for each in stopped:
                    await each.wait()

    def _least_busy(self) -> "_Worker":
        if all(worker.lanes for worker in self._workers) and len(self._workers) < _MOST_THREADS:
            self._workers.append(_Worker(self._deliver, self._niceness))
        return min(self._workers, key=lambda worker: len(worker.lanes))


class _Worker:
    """Runs jobs in order on a daemon thread. An executor's thread could hold up the exit for ever."""

    def __init__(self, deliver: Deliver, niceness: int) -> None:
        self.lanes: dict[bytes, int] = {}  # the number of unfinished jobs in each
        self._deliver = deliver
        self._loop = asyncio.get_running_loop()
        self._jobs: SimpleQueue[Job | None] = SimpleQueue()
        self._stopped = asyncio.Event()
        threading.Thread(target=self._work, args=(niceness,), name="ncb-storage", daemon=True).start()

    def submit(self, job: Job) -> None:
        self.lanes[job.lane] = self.lanes.get(job.lane, 0) + 1
        self._jobs.put(job)

    def stop(self) -> asyncio.Event:
        self._jobs.put(None)
        return self._stopped

    def _work(self, niceness: int) -> None:
        lower_thread_priority(niceness)
        while job := self._jobs.get():
            self._call_on_loop(self._finish, job.lane, _outcome(job))
            del job  # it may hold a block
        self._call_on_loop(self._stopped.set)

    def _finish(self, lane: bytes, outcome: Callable[[], None]) -> None:
        self.lanes[lane] -= 1
        if not self.lanes[lane]:
            del self.lanes[lane]
        self._deliver(outcome)

    def _call_on_loop(self, callback: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(callback, *arguments)


def _outcome(job: Job) -> Callable[[], None]:
    try:
        return job.run()
    except Exception as error:
        return partial(_raise, error)


def _raise(error: Exception) -> None:
    raise error
