"""The threads that run a machine's jobs, so that disks, hashing and coding never keep a socket waiting."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from queue import SimpleQueue

from ncbroadcast.platform.processes import lower_thread_priority, usable_cores
from ncbroadcast.protocol.machine import Job

_STOP_TIMEOUT = 3.0  # a job stuck on a dead disk or a full pipe must not keep us from exiting
_MOST_CREWS = 16  # past this, lanes share threads; only a dead disk keeps so many busy
_MOST_THREADS = 8  # of a crew: with more, its one turn at the disk would keep them waiting

Outcome = Callable[[], None]


def threads_for_each_lane() -> int:
    return min(_MOST_THREADS, usable_cores())


class Workers:
    """Gives each lane of jobs its own threads, so one transfer's sync does not hold up another.

    `wake` is called on the event loop when there are outcomes to take.
    """

    def __init__(self, wake: Callable[[], None], niceness: int) -> None:
        self._wake, self._niceness = wake, niceness
        self._loop = asyncio.get_running_loop()
        self._crews: list[_Crew] = []
        self._waking = False

    def submit(self, job: Job) -> None:
        crew = next((each for each in self._crews if job.lane in each.lanes), None) or self._least_busy()
        crew.submit(job)

    def take_outcomes(self) -> Iterator[Outcome]:
        for crew in self._crews:
            yield from crew.take_outcomes()

    async def stop(self) -> None:
        """Waits for the jobs already submitted."""
        stopped = [each for crew in self._crews for each in crew.stop()]
        with suppress(TimeoutError):
            async with asyncio.timeout(_STOP_TIMEOUT):
                for each in stopped:
                    await each.wait()

    def _least_busy(self) -> "_Crew":
        if all(crew.lanes for crew in self._crews) and len(self._crews) < _MOST_CREWS:
            self._crews.append(_Crew(self._handle_outcome, self._niceness))
        return min(self._crews, key=lambda crew: len(crew.lanes))

    def _handle_outcome(self) -> None:
        """On a worker's thread. Jobs that end while the loop is busy share one wake-up."""
        if not self._waking:
            self._waking = True
            _call_on(self._loop, self._handle_wake)

    def _handle_wake(self) -> None:
        self._waking = False
        if any(crew.has_outcome for crew in self._crews):
            self._wake()


class _Ticket:
    """A job's place in line. As a context, it is the job's turn, which follows that of the job before it."""

    def __init__(self, job: Job, earlier: "threading.Lock") -> None:
        self.job: Job | None = job
        self.lane = job.lane
        self.outcome: Outcome | None = None
        self.turn_over = threading.Lock()
        self.turn_over.acquire()
        self._earlier: threading.Lock | None = earlier

    def __enter__(self) -> None:
        assert self._earlier
        self._earlier.acquire()
        self._earlier = None

    def __exit__(self, *exception: object) -> None:
        self.turn_over.release()

    def run(self) -> None:
        job, self.job = self.job, None  # it may hold a block
        assert job
        try:
            outcome = job.run(self)
        except Exception as error:
            outcome = partial(_raise, error)
        if self._earlier:  # it failed before its turn, which the next job still waits for
            with self:
                pass
        self.outcome = outcome


class _Crew:
    """Runs jobs on daemon threads, started as needed. An executor's could hold up the exit for ever."""

    def __init__(self, on_outcome: Callable[[], None], niceness: int) -> None:
        self.lanes: dict[bytes, int] = {}  # the number of unfinished jobs in each
        self._on_outcome, self._niceness = on_outcome, niceness
        self._loop = asyncio.get_running_loop()
        self._queue: SimpleQueue[_Ticket | None] = SimpleQueue()
        self._tickets: deque[_Ticket] = deque()  # whose outcomes have not been taken
        self._last_turn = threading.Lock()
        self._most_threads = threads_for_each_lane()
        self._stopped: list[asyncio.Event] = []  # one for each thread

    @property
    def has_outcome(self) -> bool:
        return bool(self._tickets and self._tickets[0].outcome)

    def submit(self, job: Job) -> None:
        self.lanes[job.lane] = self.lanes.get(job.lane, 0) + 1
        self._tickets.append(ticket := _Ticket(job, self._last_turn))
        self._last_turn = ticket.turn_over
        useful = min(self._most_threads, len(self._tickets)) if job.before or job.after else 1
        if len(self._stopped) < useful:
            self._stopped.append(stopped := asyncio.Event())
            threading.Thread(target=self._work, args=(stopped,), name="ncb-worker", daemon=True).start()
        self._queue.put(ticket)

    def take_outcomes(self) -> Iterator[Outcome]:
        while self._tickets and (outcome := self._tickets[0].outcome):
            lane = self._tickets.popleft().lane
            self.lanes[lane] -= 1
            if not self.lanes[lane]:
                del self.lanes[lane]
            yield outcome

    def stop(self) -> list[asyncio.Event]:
        for _ in self._stopped:
            self._queue.put(None)
        return self._stopped

    def _work(self, stopped: asyncio.Event) -> None:
        lower_thread_priority(self._niceness)
        while ticket := self._queue.get():
            ticket.run()
            del ticket
            self._on_outcome()
        _call_on(self._loop, stopped.set)


def _call_on(loop: asyncio.AbstractEventLoop, callback: Callable[[], None]) -> None:
    with suppress(RuntimeError):  # the loop has closed
        loop.call_soon_threadsafe(callback)


def _raise(error: Exception) -> None:
    raise error
