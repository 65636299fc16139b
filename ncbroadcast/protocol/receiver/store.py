"""Checks complete blocks against their digests, and puts them in the sink, through jobs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.protocol.machine import Job, Outbox
from ncbroadcast.protocol.receiver.signed_digests import SignedDigests
from ncbroadcast.protocol.settings import ReceiverSettings
from ncbroadcast.protocol.storage_interface import Sink
from ncbroadcast.protocol.transfer_mode import TransferMode
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.capabilities import Capability, capabilities_of
from ncbroadcast.wire.messages import DIGEST_BYTES, Digests, Offer

_CORRUPT_BLOCKS = 16  # in a row: past this it is not the network's doing
_ZERO_BLOCKS_PER_JOB = 1024


class CompleteBlock(NamedTuple):
    """A block that has all its packets."""

    block: Callable[[], bytearray] | None  # solves for its bytes; None for a block of zeros
    compressed: bool = False
    reused: int = 0  # bytes


class _Checked(NamedTuple):
    digest: bytes
    data: memoryview


class StoreListener(Protocol):
    def handle_prepared(self, on_disk: Ranges) -> None:
        """The sink has accepted the manifest, and may have these bytes of content already."""

    def handle_rejected(self, index: int) -> None:
        """A block has failed its digest."""


class Store:
    """Holds each complete block until it can be written, and then checks and writes it in a job.

    Content waits until the sink has accepted the manifest and, with `--trust`, for its signed digest. Once
    every block is stored, and they match the sender's fingerprint, the sink is committed. If blocks may be
    skipped, there is no fingerprint to match, so each one waits for the sender's digest as if it were signed.

    Jobs run in a lane that is the same for a restarted sender, so the old sink closes before the new opens.
    """

    def __init__(
        self,
        mode: TransferMode,
        sink: Sink,
        settings: ReceiverSettings,
        outbox: Outbox,
        listener: StoreListener,
        offer: Offer,
    ) -> None:
        shared = capabilities_of(offer) & settings.capabilities
        has_annex = Capability.FORMS in shared and offer.annex_size > 0
        self.may_skip = bool(offer.quick or offer.dry_run) and Capability.MIRRORING in settings.capabilities
        self.end: tuple[int, bytes] | None = None
        self.annex: bytes | None = None if has_annex else b""  # None until it has come
        self.signed = SignedDigests() if settings.trust or self.may_skip else None
        self.outcome: tuple[str, ...] | TransferError | None = None
        self.stored_bytes = self.zero_bytes = self.reused_bytes = self.jobs_done = 0
        self.prepared = self.committing = self.closed = False
        self._news = False
        self._mode, self._layout, self._sink, self._outbox = mode, mode.layout, sink, outbox
        self._max_size, self._listener, self._lane = settings.max_size, listener, offer.origin
        self._quick = self.may_skip and bool(offer.quick)
        self._source_checked = self._has_skipped = False
        self._manifest_blocks = mode.layout.manifest_blocks
        self._unstored = Ranges([(0, mode.layout.blocks)])
        self._parked: dict[int, CompleteBlock] = {}
        self._storing = self._corrupt = 0
        self._manifest: dict[int, bytes] = {}
        self._fingerprint = bytes(DIGEST_BYTES)

    @property
    def floor(self) -> int:
        """The first block that is not stored."""
        first = self._unstored.first_from(0)
        return self._layout.blocks if first is None else first

    @property
    def horizon(self) -> int:
        """The first block that cannot be taken yet."""
        stop = self._mode.horizon(self.floor)
        return min(stop, self.end[0]) if self.end else stop

    @property
    def held(self) -> int:
        """Complete blocks in memory."""
        return self._storing + len(self._parked)

    @property
    def backlog(self) -> int:
        """Blocks that wait for the disk. Those that wait for the manifest or an earlier block do not."""
        draining = self.prepared and (self._storing or not self._mode.ordered)
        return self._storing + (len(self._parked) if draining else 0)

    @property
    def is_computing(self) -> bool:
        """Whether the backlog is waiting for a core."""
        return self.backlog > 1 and self._outbox.is_computing

    @property
    def unsigned(self) -> int | None:
        """The first complete block that waits for its signed digest."""
        return min(filter(self._lacks_signature, self._parked), default=None)

    @property
    def restartable(self) -> bool:
        """Whether another transfer could resume this one. A pipe cannot take back what it was given."""
        return not (self.committing or (self._sink.ordered and (self.stored_bytes or self._storing)))

    def note_news(self) -> None:
        """Something has changed that the sender may be waiting to hear of."""
        self._news = True

    def take_news(self) -> bool:
        news, self._news = self._news, False
        return news

    def put(self, index: int, complete: CompleteBlock) -> None:
        self._parked[index] = complete
        self._news |= self._lacks_signature(index)
        self._release()

    def handle_digests(self, message: Digests) -> None:
        if self.signed is not None:
            waited_for = self.unsigned
            self.signed.add(message, self._unstored)
            self._release()
            self._news |= self.unsigned not in (None, waited_for)

    def put_zeros(self, first: int, stop: int) -> None:
        if self._mode.ordered:
            self._parked.update(dict.fromkeys(range(first, stop), CompleteBlock(None)))
            self._release()
            return
        for start in range(first, stop, _ZERO_BLOCKS_PER_JOB):
            run = start, min(stop, start + _ZERO_BLOCKS_PER_JOB)
            self.submit(partial(self._write_zeros, *run), partial(self._zeroed, *run))

    def put_annex(self, annex: bytes) -> None:
        self.annex = annex
        self._prepare_if_ready()

    def keep(self, index: int, digest: bytes) -> None:
        """Counts a block that was found in place on the disk."""
        length = self._layout.span(index)[1]
        self.reused_bytes += length
        self._account(index, index + 1, digest, length)

    def skip(self, first: int, stop: int) -> None:
        """Counts blocks that the sink has no use for."""
        length = self._extent(first, stop)[1]
        self._has_skipped = True
        self.reused_bytes += length
        self._account(first, stop, bytes(DIGEST_BYTES), length)

    def handle_offer(self, offer: Offer) -> None:
        self.end = self.end or offer.end
        self._source_checked |= bool(offer.checked or offer.end)
        self._commit_if_whole()

    def handle_corrupt(self) -> None:
        self._corrupt += 1
        self._outbox.drop("bad-digest")
        if self._corrupt > _CORRUPT_BLOCKS:
            self._conclude(
                TransferError(Status.CORRUPT, "blocks keep failing their SHA-256: use a --key-file")
            )

    def close(self) -> None:
        """What is stored is kept, whatever went wrong: it will be checked before it is used again."""
        self.closed = True
        self._parked.clear()
        close = partial(self._sink.close, resumable=self._mode.can_catch_up)
        self._outbox.submit(Job(close, lambda _: None, lambda _: None, self._lane))

    def submit(
        self, work: Callable[..., Any], done: Callable[[Any], None], before: Callable[[], Any] | None = None
    ) -> None:
        def unless_over(step: Callable[..., Any], *given: Any) -> Any:
            return None if self.closed or self.outcome is not None else step(*given)

        def if_still_open(result: Any) -> None:
            self.jobs_done += 1
            if not self.closed and self.outcome is None:
                done(result)

        before = before and partial(unless_over, before)
        self._outbox.submit(
            Job(partial(unless_over, work), if_still_open, self._conclude, self._lane, before)
        )

    def _lacks_signature(self, index: int) -> bool:
        """Zeros are listed in a signed message, and need no digest."""
        return self.signed is not None and index not in self.signed and self._parked[index].block is not None

    def _release(self) -> None:
        """Hands to jobs the parked blocks that can be stored now."""
        if self.committing:
            return
        for index in sorted(self._parked):
            in_turn = index < self._manifest_blocks or (
                self.prepared and self._mode.is_next(index, self.floor)
            )
            if in_turn and not self._lacks_signature(index):
                self._storing += 1
                complete, offset = self._parked.pop(index), self._mode.offset(index, self.stored_bytes)
                done = partial(self._stored, index, complete.reused, zeros=complete.block is None)
                signed = self.signed.pop(index, None) if self.signed else None
                if complete.block is None:
                    self.submit(partial(self._write_zero_block, index), done)
                else:
                    check = partial(self._check, index, complete, signed)
                    self.submit(partial(self._write, index, offset), done, before=check)

    def _check(self, index: int, complete: CompleteBlock, signed: bytes | None) -> _Checked | None:
        """Solves, expands and hashes a block, on any core. None if it is corrupt."""
        assert complete.block
        block, full_length = complete.block(), self._layout.span(index)[1]
        data = blocks.verified_data(block, index, full_length if complete.compressed else None)
        if data is None or not self._mode.allows_length(index, len(data), full_length):
            return None
        digest = blocks.stated_digest(block)
        return _Checked(digest, data) if signed in (None, digest) else None

    def _write(self, index: int, offset: int, checked: _Checked | None) -> tuple[bytes, int] | None:
        """Gives the block's digest and length, unless it is corrupt."""
        if checked is None:
            return None
        digest, data = checked
        if index < self._manifest_blocks:
            self._manifest[index] = bytes(data)
        elif self._max_size is not None and offset + len(data) > self._max_size:
            raise TransferError(Status.TOO_LARGE, f"the stream is over --max-size, {self._max_size:,} bytes")
        else:
            self._sink.write(offset, data)
        return digest, len(data)

    def _write_zero_block(self, index: int) -> tuple[bytes, int]:
        return self._write_zeros(index, index + 1), self._layout.span(index)[1]

    def _stored(self, index: int, reused: int, verified: tuple[bytes, int] | None, *, zeros: bool) -> None:
        backlog = self.backlog
        self._storing -= 1
        if verified:
            self._corrupt = 0
            self.reused_bytes += reused
            self.zero_bytes += verified[1] if zeros else 0
            self._account(index, index + 1, *verified)
        else:
            self.handle_corrupt()
            self._listener.handle_rejected(index)
        self._prepare_if_ready()
        self._release()
        # The sender may be waiting for room here, or holding a stream's blocks until they are stored.
        marks = self._layout.full_backlog, self._layout.low_backlog
        self._news |= any(backlog > mark >= self.backlog for mark in marks) or not self._mode.can_catch_up

    def _extent(self, first: int, stop: int) -> tuple[int, int]:
        offset = self._layout.span(first)[0]
        return offset, sum(self._layout.span(stop - 1)) - offset

    def _write_zeros(self, first: int, stop: int) -> bytes:
        self._sink.write_zeros(*self._extent(first, stop))
        return blocks.fold_zeros(self._layout, first, stop)

    def _zeroed(self, first: int, stop: int, digests: bytes) -> None:
        length = self._extent(first, stop)[1]
        self.zero_bytes += length
        self._account(first, stop, digests, length)

    def _account(self, first: int, stop: int, digests: bytes, length: int) -> None:
        self._unstored.remove(first, stop)
        self._fingerprint = blocks.fold(self._fingerprint, digests)
        self.stored_bytes += length if first >= self._manifest_blocks else 0
        self._commit_if_whole()

    def _prepare_if_ready(self) -> None:
        if self._manifest and self.floor >= self._manifest_blocks and self.annex is not None:
            self._storing += 1
            manifest = b"".join(self._manifest.pop(part) for part in range(self._manifest_blocks))
            self.submit(
                partial(self._sink.prepare, manifest, self._layout.size, self.annex, self._quick), self._begin
            )

    def _begin(self, on_disk: Ranges) -> None:
        self._storing -= 1
        self.prepared = self._news = True
        self._listener.handle_prepared(on_disk)
        self._release()
        self._commit_if_whole()

    def _commit_if_whole(self) -> None:
        confirmed = self._source_checked if self._has_skipped else self.end is not None
        if not confirmed or self.committing or not self.prepared:
            return
        if self._storing or self.floor < self.horizon:
            return
        self.committing = True
        matches = self._has_skipped or (self.floor, self._fingerprint) == self.end
        if matches and self._mode.is_whole(self.stored_bytes):
            self.submit(self._sink.commit, self._conclude)
        else:
            self._conclude(
                TransferError(Status.CORRUPT, "the blocks are not those that the sender read: send again")
            )

    def _conclude(self, outcome: tuple[str, ...] | TransferError) -> None:
        if self.outcome is None:
            self.outcome = outcome
