"""A receiver's blocks: decoded from packets, checked against their digests, and stored through jobs."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ncbroadcast.coding import Decoder
from ncbroadcast.errors import Status, TransferError
from ncbroadcast.protocol.flow import flow_of
from ncbroadcast.protocol.machine import Job, Outbox
from ncbroadcast.protocol.ports import Sink
from ncbroadcast.protocol.receiver.decoders import Decoders
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire import blocks, index_set
from ncbroadcast.wire.blocks import Layout
from ncbroadcast.wire.digest import digest_of
from ncbroadcast.wire.forms import Form, widths_of
from ncbroadcast.wire.messages import DIGEST_BYTES, MAX_DIGESTS, MAX_WANTED_RUNS, Data, Digests

_CORRUPT_BLOCKS = 16  # in a row: past this it is not the network's doing

Verified = tuple[bytes, int] | None  # a block's digest and data length


class Assembly:
    """Each block is in turn missing, decoding, parked (decoded), with a job, and stored.

    Content is parked until the sink has accepted the manifest. A block that may be on the disk already
    is unchecked until its digest comes, and then stored or missing. Memory holds at most a window of
    decoders and a window of decoded blocks.
    """

    def __init__(self, layout: Layout, sink: Sink, max_size: int | None, outbox: Outbox, lane: bytes) -> None:
        self.end: tuple[int, bytes] | None = None
        self.outcome: tuple[str, ...] | TransferError | None = None
        self.stored_bytes = 0
        self.changed = False  # in a way that the sender may be waiting to hear of
        self._layout, self._sink, self._outbox = layout, sink, outbox
        self._max_size, self._lane = max_size, lane
        self._window, self._manifest_blocks = layout.window, layout.manifest_blocks
        self._flow = flow_of(layout, ordered_sink=sink.ordered)
        self._missing = Ranges([(0, layout.blocks)])  # neither decoded nor, as far as is known, on the disk
        self._unstored = Ranges([(0, layout.blocks)])
        self._unchecked = Ranges()  # perhaps on the disk
        self._widths = widths_of(layout)
        self._decoders = Decoders()
        self._parked: dict[int, Decoder] = {}
        self._storing = self._checking = self._jobs_done = self._corrupt = 0
        self._manifest: dict[int, bytes] = {}
        self._prepared = self._committing = self._closed = False
        self._fingerprint = bytes(DIGEST_BYTES)

    @property
    def floor(self) -> int:
        """The first block that is not stored."""
        first = self._unstored.first_from(0)
        return self._layout.blocks if first is None else first

    @property
    def backlog(self) -> int:
        """Blocks that wait for the disk. Those that wait for the manifest or an earlier block do not."""
        draining = self._prepared and (self._storing or not self._flow.ordered)
        return self._storing + (len(self._parked) if draining else 0)

    @property
    def useful_packets(self) -> int:
        return self._decoders.useful_packets

    @property
    def progress(self) -> int:
        return self.useful_packets + self._jobs_done + self._sink.activity

    @property
    def check(self) -> int | None:
        """The first block whose digest would help."""
        return self._unchecked.first_from(0) if self._checking <= MAX_DIGESTS else None

    @property
    def committing(self) -> bool:
        return self._committing and self.outcome is None

    @property
    def restartable(self) -> bool:
        """A pipe cannot take back what was written to it."""
        return not (self._committing or (self._sink.ordered and (self.stored_bytes or self._storing)))

    def wanted(self) -> Ranges:
        stop = self._horizon() if self._prepared else self._manifest_blocks
        return self._missing.first_runs(MAX_WANTED_RUNS, stop)

    def needs(self, number: int) -> int:
        """The packets of a block that would complete it; none if it cannot be taken now."""
        if number in self._decoders:
            return self._decoders.wants(number)
        index = Form.split(number)[1]
        return index_set.ALL if self._takes(index) and index in self._missing else 0

    def handle_data(self, message: Data) -> None:
        form, index = Form.split(message.block)
        if not self._fits(message, form, index):
            self._outbox.dropped["misshapen"] += message.length
            return
        if message.block not in self._decoders:
            if not self._takes(index):
                self._outbox.dropped["unneeded"] += message.length
                return
            window = min(self._window, self._widths[form.width].window)
            self._decoders.start(
                message.block, Decoder(message.packets, message.packet_size), message.packets, window
            )
        if decoder := self._decoders.feed(message):
            self._claim(index)
            self._parked[index] = decoder
            self._release()

    def handle_digests(self, message: Digests) -> None:
        for index, at in enumerate(range(0, len(message.digests), DIGEST_BYTES), message.first):
            if index in self._unchecked and self._checking < 2 * MAX_DIGESTS:
                self._claim(index)
                self._checking += 1
                digest = message.digests[at : at + DIGEST_BYTES]
                self._submit(partial(self._adopt, index, digest), partial(self._checked, index))

    def handle_end(self, end: tuple[int, bytes]) -> None:
        if self.end is None:
            self.end = end
            self._commit_if_whole()

    def close(self) -> None:
        """What is stored is kept, whatever went wrong: it will be checked before it is used again."""
        self._closed = True
        resumable = self._flow.rereadable
        self._decoders.clear()
        self._parked.clear()
        self._outbox.jobs.append(
            Job(partial(self._sink.close, resumable=resumable), lambda _: None, lambda _: None, self._lane)
        )

    def _horizon(self) -> int:
        stop = self._flow.horizon(self.floor)
        return min(stop, self.end[0]) if self.end else stop

    def _takes(self, index: int) -> bool:
        # Accept manifest and in-order blocks even when full: nothing drains without them.
        essential = index < self._manifest_blocks or self._flow.ordered
        roomy = essential or self._storing + len(self._parked) < self._window
        lacking = index in self._missing or index in self._unchecked
        return roomy and lacking and index < self._horizon() and not self._closed

    def _fits(self, message: Data, form: Form, index: int) -> bool:
        shape = self._widths.get(form.width)
        if shape is None or message.packet_size != shape.packet_size:
            return False
        if message.block in self._decoders:
            return self._decoders.fits(message)
        return self._flow.allows_length(
            index, message.packets, shape.packets_for(self._layout.span(index)[1])
        )

    def _claim(self, index: int) -> None:
        self._decoders.drop([Form(width).number(index) for width in self._widths])
        self._missing.remove(index, index + 1)
        self._unchecked.remove(index, index + 1)

    def _release(self) -> None:
        """Hands to jobs the parked blocks that can be stored now."""
        if self._committing:
            return
        for index in sorted(self._parked):
            if index < self._manifest_blocks or (self._prepared and self._flow.is_next(index, self.floor)):
                self._storing += 1
                offset = self._flow.offset(index, self.stored_bytes)
                work = partial(self._store, index, self._parked.pop(index), offset)
                self._submit(work, partial(self._stored, index))

    def _store(self, index: int, decoder: Decoder, offset: int) -> Verified:
        block = decoder.block()
        data = blocks.verified_data(block, index)
        if data is None or not self._flow.allows_length(index, len(data), self._layout.span(index)[1]):
            return None
        if index < self._manifest_blocks:
            self._manifest[index] = bytes(data)
        elif self._max_size is not None and offset + len(data) > self._max_size:
            raise TransferError(Status.TOO_LARGE, f"the stream is over --max-size, {self._max_size:,} bytes")
        else:
            self._sink.write(offset, data)
        return blocks.stated_digest(block), len(data)

    def _adopt(self, index: int, digest: bytes) -> Verified:
        offset, length = self._layout.span(index)
        adopted = self._sink.adopt(offset, length, lambda data: digest_of(index, data) == digest)
        return (digest, length) if adopted else None

    def _stored(self, index: int, verified: Verified) -> None:
        backlog = self.backlog
        self._storing -= 1
        self._corrupt = 0 if verified else self._corrupt + 1
        if not verified:
            self._outbox.dropped["bad-digest"] += 1
        if self._corrupt > _CORRUPT_BLOCKS:
            self._conclude(
                TransferError(Status.CORRUPT, "blocks keep failing their SHA-256: use a --key-file")
            )
        self._account(index, verified)
        if index < self._manifest_blocks <= self.floor:
            self._storing += 1
            manifest = b"".join(self._manifest.pop(part) for part in range(self._manifest_blocks))
            self._submit(partial(self._sink.prepare, manifest, self._layout.size), self._plan_checks)
        self._release()
        # The sender may be waiting for room here, or holding a stream's blocks until they are stored.
        marks = self._layout.full_backlog, self._layout.low_backlog
        self.changed |= any(backlog > mark >= self.backlog for mark in marks) or not self._flow.rereadable

    def _checked(self, index: int, verified: Verified) -> None:
        self._checking -= 1
        self.changed |= self._checking in (0, MAX_DIGESTS)
        self._account(index, verified)

    def _account(self, index: int, verified: Verified) -> None:
        if verified is None:
            self._missing.add(index, index + 1)
        else:
            digest, length = verified
            self._unstored.remove(index, index + 1)
            self._fingerprint = blocks.fold(self._fingerprint, digest)
            self.stored_bytes += length if index >= self._manifest_blocks else 0
        self._commit_if_whole()

    def _plan_checks(self, on_disk: Ranges) -> None:
        self._storing -= 1
        self._prepared = self.changed = True
        capacity, first = self._layout.capacity, self._manifest_blocks
        for start, stop in on_disk:
            last = self._layout.blocks if stop == self._layout.size else first + stop // capacity
            self._unchecked.add(first - (-start // capacity), last)
        for start, stop in self._unchecked:
            self._missing.remove(start, stop)
        for index in self._parked:
            self._claim(index)
        self._release()
        self._commit_if_whole()

    def _commit_if_whole(self) -> None:
        if self.end is None or self._committing or not self._prepared:
            return
        if self._storing or self.floor < self._horizon():
            return
        self._committing = True
        if (self.floor, self._fingerprint) == self.end and self._flow.is_whole(self.stored_bytes):
            self._submit(self._sink.commit, self._conclude)
        else:
            self._conclude(
                TransferError(Status.CORRUPT, "the blocks are not those that the sender read: send again")
            )

    def _conclude(self, outcome: tuple[str, ...] | TransferError) -> None:
        if self.outcome is None:
            self.outcome = outcome

    def _submit(self, work: Callable[[], Any], done: Callable[[Any], None]) -> None:
        def unless_over() -> Any:
            return None if self._closed or self.outcome is not None else work()

        def if_still_open(result: Any) -> None:
            self._jobs_done += 1
            if not self._closed and self.outcome is None:
                done(result)

        self._outbox.jobs.append(Job(unless_over, if_still_open, self._conclude, self._lane))
