"""What a driver, on real sockets or on a virtual clock, sees of a state machine."""

import math
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

from ncbroadcast import limits
from ncbroadcast.batch import Batch
from ncbroadcast.errors import TransferError
from ncbroadcast.events import Event, Notice
from ncbroadcast.wire import header
from ncbroadcast.wire.datagrams import Packet, Reader

_NOTICE_REARM_SECONDS = 5.0  # seconds with no sign of it: several of the slowest offers, beats or joins
_AT_ONCE = nullcontext()

Address = tuple[str, int]
Targets = tuple[Address | None, ...]  # None stands for the group
Trace = Callable[[float, Mapping[str, object]], None]
"""Takes the time of a decision about the rate, and its fields. Rates in those are in bit/s."""


class Transmit(NamedTuple):
    """Datagrams to send in order, to each destination."""

    datagrams: Batch
    destinations: Targets


class Job(NamedTuple):
    """Slow work (disk, hashing, coding). It may run on any thread.

    The `work` of one lane's jobs runs one at a time, and in order, as do `done` and `failed`. Other lanes
    do not wait for it. `before` and `after` may run beside any other job, so they use all the cores.
    """

    work: Callable[..., Any]
    done: Callable[[Any], None]
    failed: Callable[[TransferError], None]
    lane: bytes = b""
    before: Callable[[], Any] | None = None  # gives `work` its argument
    after: Callable[[Any], Any] | None = None  # is given the result of `work`, and gives that of the job

    @classmethod
    def parallel(cls, compute: Callable[[], Any], done: Callable[[Any], None], lane: bytes) -> "Job":
        """For work that touches no storage, and so cannot fail."""
        return cls(lambda result: result, done, _raise, lane, before=compute)

    def run(self, turn: AbstractContextManager[object] = _AT_ONCE) -> Callable[[], None]:
        """Runs `work` within its `turn`. Call what it returns on the machine's own thread."""
        try:
            given = (self.before(),) if self.before else ()
            with turn:
                result = self.work(*given)
            return partial(self.done, self.after(result) if self.after else result)
        except TransferError as error:
            return partial(self.failed, error)


def _raise(error: TransferError) -> None:
    raise error


class Outbox:
    """Collects what the parts of one machine have for its driver: events, jobs, and counts of drops."""

    def __init__(self) -> None:
        self.events: deque[Event] = deque()
        self.jobs: deque[Job] = deque()
        self.dropped: Counter[str] = Counter()
        self._noticed_at: dict[str, float] = {}
        self._computing: list[object] = []  # an item for each step under way: threads can share a list

    @property
    def is_computing(self) -> bool:
        """Whether a job is at its `before` or its `after`, and so waits for a core and not for a disk."""
        return bool(self._computing)

    def emit(self, event: Event) -> None:
        self.events.append(event)

    def submit(self, job: Job) -> None:
        before, after = (step and partial(self._compute, step) for step in (job.before, job.after))
        self.jobs.append(job._replace(before=before, after=after))

    def drop(self, reason: str, datagrams: int = 1) -> None:
        self.dropped[reason] += datagrams

    def notice(self, kind: str, message: str) -> None:
        self.events.append(Notice(kind, message))

    def lasting_notice(self, kind: str, message: str, now: float) -> None:
        """For a condition that shows itself again and again. It is told once each time that it arises."""
        if now - self._noticed_at.get(kind, -math.inf) > _NOTICE_REARM_SECONDS:
            self.notice(kind, message)
        self._noticed_at[kind] = now

    def _compute(self, step: Callable[..., Any], *given: Any) -> Any:
        self._computing.append(step)
        try:
            return step(*given)
        finally:
            self._computing.pop()


_LIKELY_CAUSES = {
    "version": f"a peer speaks protocol version {{}}, not {header.VERSION}: upgrade the older side",
    "sealed": "a peer seals its packets, and there is no key here: give both sides the same --key-file",
    "unsealed": "a peer sends unsealed packets, which are ignored: give both sides the same --key-file",
    "wrong-key": "the key is likely wrong, as packets do not open: give both sides the same --key-file",
}
_UNDERSTOOD_SECONDS = 2.0  # if a peer was understood this recently, blame damage on the way instead


class Machine(ABC):
    """Feed it datagrams and finished jobs, call `advance`, drain the `poll_*` methods, and wait."""

    watches_backlog = False  # whether `handle_sent` is worth a system call

    def __init__(self, key: bytes | None) -> None:
        self.outbox = Outbox()
        self._reader = Reader(key)
        self._understood_at: dict[Address, float] = {}

    def handle_datagrams(
        self, datagrams: Sequence[bytes], source: Address, arrived: float, now: float
    ) -> None:
        """Takes datagrams from one source. The last of them reached this host at `arrived`."""
        datagrams = Batch.of(datagrams)
        packets, errors = self._reader.read(datagrams)
        if packets:
            if len(self._understood_at) > limits.MAX_RECEIVERS:
                self._understood_at.clear()
            self._understood_at[source] = now
        for error in errors:
            if error.kind in _LIKELY_CAUSES and not self._was_just_understood(source, now):
                cause = _LIKELY_CAUSES[error.kind].format(error)
                self.outbox.lasting_notice(error.kind, f"{source[0]}: {cause}", now)
            self.outbox.drop(error.kind)
        if packets:
            self._handle_packets(packets, datagrams, source, arrived, now)

    def _was_just_understood(self, source: Address, now: float) -> bool:
        return now - self._understood_at.get(source, -math.inf) <= _UNDERSTOOD_SECONDS

    @property
    def read_delay(self) -> float:
        """How long datagrams may be left unread without holding up the other side."""
        return 0.0

    def handle_lag(self, seconds: float) -> None:  # noqa: B027
        """The first of the next datagrams has waited this long in its socket, beyond any `read_delay`."""

    def handle_sent(self, backlog: int, now: float) -> None:  # noqa: B027
        """The socket has taken the last transmit, and `backlog` bytes have yet to leave this host."""

    def poll_event(self) -> Event | None:
        return self.outbox.events.popleft() if self.outbox.events else None

    def poll_job(self) -> Job | None:
        return self.outbox.jobs.popleft() if self.outbox.jobs else None

    @abstractmethod
    def _handle_packets(
        self, packets: list[Packet], datagrams: Batch, source: Address, arrived: float, now: float
    ) -> None: ...

    @abstractmethod
    def advance(self, now: float) -> None:
        """Acts on everything that has happened, and on the time."""

    @abstractmethod
    def poll_transmit(self, now: float) -> Transmit | None:
        """What to send now. Do not ask while the socket is full."""

    @abstractmethod
    def deadline(self) -> float:
        """When to call `advance` and `poll_transmit` again, if nothing else happens first."""

    @abstractmethod
    def interrupt(self, now: float) -> None:
        """Tells the other side that this one is stopping, and finishes."""

    @property
    @abstractmethod
    def finished(self) -> bool:
        """Whether nothing remains to send or to wait for, but for jobs that tidy up."""
