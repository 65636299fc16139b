"""Runs a state machine on asyncio: sockets, one timer and worker threads."""

import asyncio
import math
from collections import deque
from collections.abc import AsyncGenerator, Callable, Coroutine
from functools import partial

from ncbroadcast import limits
from ncbroadcast.events import Event, Notice, Progress
from ncbroadcast.net.endpoint import Endpoint, ReceivedBatch
from ncbroadcast.net.read_coalescer import ReadCoalescer
from ncbroadcast.net.worker import Workers
from ncbroadcast.platform.socket_options import unsent_bytes
from ncbroadcast.protocol.machine import Address, Machine

_TRANSMITS_PER_TURN = 8  # then the sockets are read again
_EVENT_BACKLOG = 64  # past this, a caller that is not listening misses progress events
_LINGER_SECONDS = 0.5  # for a full socket to take the last messages
_BLOCKED_WAKE = 0.01  # the timer's shortest interval while a socket is full

BatchHandler = Callable[[ReceivedBatch, float], None]


class Driver:
    """Feeds a machine its datagrams, time and finished jobs, and carries out what it asks for.

    A peer is answered from the socket that it was heard on. All else leaves by the default endpoint.
    """

    _default_endpoint: Endpoint

    def __init__(self, machine: Machine, worker_niceness: int = 0) -> None:
        self._machine = machine
        self._loop = asyncio.get_running_loop()
        self._workers = Workers(self.act, worker_niceness)
        self._events: asyncio.Queue[Event | Exception | None] = asyncio.Queue()
        self._endpoints: dict[Endpoint, Endpoint] = {}  # from each that is read to the one that replies
        self._routes: dict[Address | None, Endpoint] = {}
        self._unflushed: deque[Endpoint] = deque()
        self._timer: asyncio.TimerHandle | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._blocked: Endpoint | None = None
        self._over = False
        self._send_errors: set[int | None] = set()

    def listen(
        self, endpoint: Endpoint, handler: BatchHandler, answer_by: Endpoint | None = None, delay: float = 0.0
    ) -> None:
        """Datagrams may be left to gather for `delay`, or for as long as the machine allows."""
        self._endpoints[endpoint] = answer_by or endpoint
        coalescer = ReadCoalescer(endpoint.buffer_bytes, lambda: delay or self._machine.read_delay)
        self._read_when_ready(endpoint, handler, coalescer)

    def set_default_endpoint(self, endpoint: Endpoint) -> None:
        self._default_endpoint = endpoint

    def forget(self, endpoint: Endpoint) -> None:
        """Call it before the socket is closed."""
        del self._endpoints[endpoint]
        self._routes = {peer: each for peer, each in self._routes.items() if each is not endpoint}
        self._unflushed = deque(each for each in self._unflushed if each is not endpoint)
        self._loop.remove_reader(endpoint.socket.fileno())
        if self._blocked is endpoint:
            self._unblock()

    def notice(self, kind: str, message: str) -> None:
        self._events.put_nowait(Notice(kind, message))

    def spawn(self, work: Coroutine[None, None, None]) -> None:
        """Runs a task until the machine finishes. If it fails, `events` raises its exception."""

        def pass_on_failure(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                self._events.put_nowait(error)

        self._tasks.add(task := self._loop.create_task(work))
        task.add_done_callback(pass_on_failure)

    def when(self, signal: asyncio.Event | None, action: Callable[[], None]) -> None:
        async def wait(signal: asyncio.Event) -> None:
            await signal.wait()
            self.act(action)

        if signal:
            self.spawn(wait(signal))

    def interrupt(self) -> None:
        self._machine.interrupt(self._loop.time())

    def act(self, action: Callable[[], object] = lambda: None) -> None:
        """Does something to the machine, and then whatever the machine asks for."""
        if self._over:
            return
        try:
            action()
            self._step()
        except Exception as bug:
            self._over = True
            self._events.put_nowait(bug)

    async def events(self) -> AsyncGenerator[Event, None]:
        """Runs until the machine finishes. If the caller leaves first, the other side is told."""
        try:
            self.act()
            while event := await self._events.get():
                if isinstance(event, Exception):
                    raise event
                yield event
        finally:
            await self._shut_down()

    def _read_when_ready(self, endpoint: Endpoint, handler: BatchHandler, coalescer: ReadCoalescer) -> None:
        read = partial(self._read, endpoint, handler, coalescer, by_timer=False)
        self._loop.add_reader(endpoint.socket.fileno(), self.act, read)

    def _read(
        self, endpoint: Endpoint, handler: BatchHandler, coalescer: ReadCoalescer, by_timer: bool
    ) -> None:
        """An idle socket is read when it is readable, and a busy one on a timer."""
        if endpoint not in self._endpoints:  # it was closed while the timer ran
            return
        batches, more = endpoint.receive()
        now = self._loop.time()
        if len(self._routes) > 2 * limits.MAX_RECEIVERS:
            self._routes.clear()
        for batch in batches:
            self._routes[batch.source] = self._endpoints[endpoint]
            self._machine.handle_lag(max(0.0, batch.first_waited - coalescer.allowed()))
            handler(batch, now)
        delay = coalescer.next_read([each.datagrams for each in batches], more, now)
        if delay is not None:
            read = partial(self._read, endpoint, handler, coalescer, by_timer=True)
            self._loop.call_at(now + delay, self.act, read)
            if not by_timer:
                self._loop.remove_reader(endpoint.socket.fileno())
        elif by_timer:
            self._read_when_ready(endpoint, handler, coalescer)

    def _step(self) -> None:
        machine = self._machine
        for outcome in self._workers.take_outcomes():
            outcome()
        machine.advance(self._loop.time())
        self._transmit()
        while job := machine.poll_job():
            self._workers.submit(job)
        while event := machine.poll_event():
            if not (isinstance(event, Progress) and self._events.qsize() > _EVENT_BACKLOG):
                self._events.put_nowait(event)
        if machine.finished:
            self._over = True
            self._events.put_nowait(None)
        else:
            # While the socket is full, what is due cannot be sent, so it must not wake us at once.
            self._wake_at(max(machine.deadline(), self._loop.time() + _BLOCKED_WAKE if self._blocked else 0))

    def _transmit(self) -> None:
        for _ in range(_TRANSMITS_PER_TURN):
            if self._blocked or not self._queue_next():
                return
            self._flush()
        self._wake_at(0)

    def _queue_next(self) -> bool:
        if not (transmit := self._machine.poll_transmit(self._loop.time())):
            return False
        for destination in transmit.destinations:
            endpoint = self._routes.get(destination, self._default_endpoint)
            endpoint.queue(transmit.datagrams, destination)
            if endpoint not in self._unflushed:
                self._unflushed.append(endpoint)
        return True

    def _flush(self) -> None:
        backlog = 0
        while self._unflushed:
            endpoint = self._unflushed[0]
            if not endpoint.flush():
                self._blocked = endpoint
                self._loop.add_writer(endpoint.socket.fileno(), self.act, self._unblock)
                return
            self._unflushed.popleft()
            backlog += unsent_bytes(endpoint.socket) if self._machine.watches_backlog else 0
            if (error := endpoint.send_error) and error.errno not in self._send_errors:
                self._send_errors.add(error.errno)
                self.notice("send-failed", f"cannot send ({error.strerror}): check the link and the firewall")
        self._machine.handle_sent(backlog, self._loop.time())

    def _unblock(self) -> None:
        if self._blocked:
            self._loop.remove_writer(self._blocked.socket.fileno())
        self._blocked = None
        self._flush()

    def _wake_at(self, time: float) -> None:
        if time < (self._timer.when() if self._timer else math.inf):  # waking too early is harmless
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(time, self.act, self._clear_timer)

    def _clear_timer(self) -> None:
        self._timer = None

    async def _shut_down(self) -> None:
        self._over = True
        for pending in (self._timer, *self._tasks):
            if pending:
                pending.cancel()
        for endpoint in self._endpoints:
            self._loop.remove_reader(endpoint.socket.fileno())
            self._loop.remove_writer(endpoint.socket.fileno())
        try:
            self.interrupt()
            while self._queue_next():
                pass
            while job := self._machine.poll_job():
                self._workers.submit(job)
            deadline = self._loop.time() + _LINGER_SECONDS
            while not all(each.flush() for each in self._unflushed) and self._loop.time() < deadline:
                await asyncio.sleep(0.005)
        finally:
            await self._workers.stop()
