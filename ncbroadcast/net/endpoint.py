"""One non-blocking socket, read and written in batches, with loss injected if asked for."""

import errno
import mmap
import socket
import struct
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import groupby, takewhile
from operator import itemgetter
from typing import NamedTuple

from ncbroadcast.batch import Batch
from ncbroadcast.erasure import Erasure
from ncbroadcast.net import sockets
from ncbroadcast.net.channels import Channel
from ncbroadcast.platform import socket_options
from ncbroadcast.protocol.machine import Address

try:
    from ncbroadcast.platform import _mmsg
except ImportError:
    _mmsg = None  # type: ignore[assignment]

_READ_DATAGRAMS = 1024  # in one turn, so that a flood cannot keep timers waiting
_SEGMENTS = 64  # the most in one GSO send
_SEGMENTED_BYTES = 65_000
_NO_SEGMENTATION = (errno.EIO, errno.EINVAL, errno.ENOPROTOOPT, errno.EOPNOTSUPP, errno.EMSGSIZE)
_RESIZE_INTERVAL = 0.15  # long enough to tell a link's rate from a burst
_CLOCK_STEP = 0.0005  # the wall clock has been set, if it moves this far against the monotonic one


class ReceivedBatch(NamedTuple):
    """Datagrams that came in a row from one source. They last until the socket is next read."""

    datagrams: Batch
    source: Address
    first_waited: float = 0.0  # seconds that the first of them spent in the socket
    waited: float = 0.0  # and the last

    def in_runs(self, seconds: float) -> Iterator[tuple[Batch, float]]:
        """Runs that came within so long, if they came evenly, each with the wait of its first."""
        count, span = len(self.datagrams), self.first_waited - self.waited
        length = max(1, int(count * seconds / span)) if span > seconds else max(1, count)
        for first in range(0, count, length):
            yield self.datagrams[first : first + length], self.first_waited - span * first / max(1, count - 1)


class Endpoint:
    """Reads a socket in batches, and queues what is to be sent until the socket takes it."""

    def __init__(
        self,
        sock: socket.socket,
        channel: Channel,
        incoming: Erasure | None = None,
        outgoing: Erasure | None = None,
    ) -> None:
        self.socket = sock
        self.channel = channel
        self.buffer_bytes = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self._overflows = 0
        self.send_error: OSError | None = None
        self._incoming = incoming
        self._outgoing = outgoing
        self._scope = sockets.socket_address(channel, channel.group, channel.port)[2:]
        self._unsent: deque[tuple[Batch, Address]] = deque()
        self._segmenting = socket_options.can_segment(sock)
        self._clock_offset = time.time() - time.monotonic()
        self._timestamps_valid = True
        self._kernel_drops = self._sent_bytes = 0
        self._resized_at = time.monotonic()
        self._arena = None
        if _mmsg:
            self._arena = mmap.mmap(-1, _mmsg.ARENA_BYTES)
            socket_options.enable_ancillary_data(sock, _mmsg.SO_TIMESTAMPNS)

    def update_channel(self, channel: Channel) -> None:
        """The interface's MTU or address has changed, and the socket stays."""
        self.channel = channel

    def take_overflows(self) -> int:
        """How many datagrams the socket has had no room for since the last call."""
        count = self._overflows
        self._overflows = 0
        return count

    def receive(self) -> tuple[list[ReceivedBatch], bool]:
        """What has arrived, and whether more may be waiting."""
        batches, more = self._receive_batch(self._arena) if self._arena else self._receive_singly()
        if not more:  # the socket is empty, so nothing in it predates a step of the clock
            self._timestamps_valid = True
        if self._incoming:
            batches = [
                each._replace(datagrams=_survivors(each.datagrams, self._incoming)) for each in batches
            ]
        return batches, more

    def queue(self, datagrams: Batch, destination: Address | None) -> None:
        if self._outgoing:
            datagrams = _survivors(datagrams, self._outgoing)
        if datagrams:
            self._unsent.append((datagrams, destination or (self.channel.group, self.channel.port)))

    def flush(self) -> bool:
        """Sends what is queued, and says whether the socket took it all."""
        while self._unsent:
            datagrams, address = self._unsent[0]
            try:
                count = self._send_some(datagrams, address)
            except BlockingIOError:
                self._resize_send_buffer()
                return False
            except OSError as error:
                count = 1
                if error.errno != errno.ENOBUFS:
                    self.send_error = error  # to the protocol it is loss, and the link may come back
            if count < len(datagrams):
                self._unsent[0] = datagrams[count:], address
            else:
                self._unsent.popleft()
        return True

    def _send_some(self, datagrams: Batch, address: Address) -> int:
        try:
            count, size = self._send(datagrams, address, self._segmenting)
        except OSError as error:
            if not (self._segmenting and error.errno in _NO_SEGMENTATION):
                raise
            count, size = self._send(datagrams, address, segmenting=False)
            self._segmenting = False  # it worked without, so segmentation was the cause
        self._sent_bytes += size
        return count

    def _send(self, datagrams: Batch, address: Address, segmenting: bool) -> tuple[int, int]:
        """How many of the first datagrams the socket took, and their bytes."""
        if _mmsg:
            sockaddr = _sockaddr(self.channel.family, *address, *self._scope)
            return _mmsg.send(self.socket.fileno(), datagrams, sockaddr, segmenting)
        size = len(datagrams[0])
        most = min(_SEGMENTS, _SEGMENTED_BYTES // size or 1) if segmenting and size else 1
        same_size = list(takewhile(lambda datagram: len(datagram) == size, datagrams[:most]))
        segments = [(*socket_options.UDP_SEGMENT, struct.pack("H", size))] if len(same_size) > 1 else []
        return len(same_size), self.socket.sendmsg(same_size, segments, 0, (*address, *self._scope))

    def _resize_send_buffer(self) -> None:
        if (elapsed := time.monotonic() - self._resized_at) > _RESIZE_INTERVAL:
            sockets.fit_send_buffer(self.socket, self._sent_bytes / elapsed)
            self._sent_bytes = 0
            self._resized_at += elapsed

    def _receive_batch(self, arena: mmap.mmap) -> tuple[list[ReceivedBatch], bool]:
        try:
            groups, messages, kernel_drops, more = _mmsg.receive(self.socket.fileno(), arena, _READ_DATAGRAMS)
        except OSError:  # an ICMP error about an earlier send
            return [], False
        if kernel_drops and kernel_drops != self._kernel_drops:
            coalesced = sum(len(Batch(arena, spans)) for _, spans, *_ in groups) / messages
            self._overflows += round((kernel_drops - self._kernel_drops) % 2**32 * coalesced)
            self._kernel_drops = kernel_drops
        now = time.time()
        # The kernel's timestamps are by the wall clock. If that has been set, they would falsify round trips.
        offset = now - time.monotonic()
        self._timestamps_valid &= abs(offset - self._clock_offset) < _CLOCK_STEP
        self._clock_offset = offset
        batches = []
        for source, spans, size, *stamps in groups:
            waits = [max(0.0, now - stamp) for stamp in stamps if stamp and self._timestamps_valid]
            address = _address(self.channel.family, source)
            batches.append(ReceivedBatch(Batch(arena, spans, size), address, *waits))
        return batches, more

    def _receive_singly(self) -> tuple[list[ReceivedBatch], bool]:
        received = []
        with suppress(OSError):  # empty, or an ICMP error about an earlier send
            for _ in range(_READ_DATAGRAMS):
                datagram, (host, port, *_) = self.socket.recvfrom(65_535)
                received.append((datagram, (host.partition("%")[0], port)))
        batches = [
            ReceivedBatch(Batch.of(datagram for datagram, _ in run), source)
            for source, run in groupby(received, key=itemgetter(1))
        ]
        return batches, len(received) == _READ_DATAGRAMS


def _survivors(datagrams: Batch, erasure: Erasure) -> Batch:
    drops = erasure.drops
    return datagrams.select([not drops() for _ in range(len(datagrams))])


@lru_cache(maxsize=8192)
def _address(family: socket.AddressFamily, sockaddr: bytes) -> Address:
    host = sockaddr[4:8] if family == socket.AF_INET else sockaddr[8:24]
    return socket.inet_ntop(family, host), int.from_bytes(sockaddr[2:4])


@lru_cache(maxsize=8192)
def _sockaddr(family: socket.AddressFamily, host: str, port: int, flow: int = 0, scope: int = 0) -> bytes:
    start = struct.pack("H", family) + port.to_bytes(2)
    packed = socket.inet_pton(family, host)
    if family == socket.AF_INET:
        return start + packed + bytes(8)
    return start + flow.to_bytes(4) + packed + struct.pack("I", scope)
