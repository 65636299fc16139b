"""Turns a source into finished blocks, through jobs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import takewhile
from typing import Any, NamedTuple

from ncbroadcast import limits
from ncbroadcast.errors import TransferError
from ncbroadcast.field import active_kernel
from ncbroadcast.protocol.machine import Job, Outbox
from ncbroadcast.protocol.sender.blocks.compression import AdaptiveCompressor
from ncbroadcast.protocol.sender.blocks.demand import Demand
from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.protocol.storage_interface import Source
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.digest import digest_of
from ncbroadcast.wire.block.ids import ANNEX, BlockId, BlockSet, Form
from ncbroadcast.wire.block.widths import widths_of
from ncbroadcast.wire.messages import DIGEST_BYTES, MAX_DIGESTS, Digests


class LoadedBlock(NamedTuple):
    block: bytearray
    form: Form = Form.PLAIN
    saved: int = 0  # bytes, by compression


Then = Callable[[LoadedBlock], None]


class BlockReader(ABC):
    """Makes any `available` block on request, and works out the transfer's `end`.

    The end is the number of blocks and their fingerprint. It is set only once the whole source has been read
    and found unchanged, and no receiver can verify without it.
    """

    def __init__(self, source: Source, layout: Layout, settings: SenderSettings, outbox: Outbox) -> None:
        self.layout, self.title, self.annex = layout, source.title, source.annex
        self.compressor = AdaptiveCompressor(settings)
        self.end: tuple[int, bytes] | None = None
        self.checked = False  # whether what has been read of the source was found unchanged
        self.failure: TransferError | None = None
        self.size = layout.size or 0  # of the content, as far as it is known
        self.available = BlockSet([(0, layout.manifest_blocks)])
        self.zeros = Ranges()  # blocks that are known to hold nothing else
        self._source, self._outbox = source, outbox
        annex_packets = max(each.packets_for(len(self.annex)) for each in widths_of(layout).values())
        if annex_packets > limits.MAX_BLOCK_PACKETS:
            self.annex = b""
            outbox.notice(
                "not-kept", "too many hard links for packets this small: they will arrive as copies"
            )
        if self.annex:
            self.available.add(ANNEX)
        self._fingerprint = bytes(DIGEST_BYTES)
        self._jobs_begun = self._jobs_done = 0
        self._manifest = []
        for index in range(layout.manifest_blocks):
            offset, length = layout.span(index)
            self._manifest.append(self._block_of(BlockId(index), source.manifest[offset : offset + length]))
            self._fold(self._manifest[-1])

    @property
    def has_start(self) -> bool:
        """Whether a receiver that joins now can still get all of it."""
        return True

    @property
    def working(self) -> bool:
        """Whether the source is being read or checked, so that receivers may be waiting for it."""
        return self._jobs_begun > self._jobs_done

    def check_stalled(self, now: float) -> None:  # noqa: B027
        """Fails if the source has stopped answering. A stream may pause for as long as it likes."""

    def fetch(self, wanted: BlockId, then: Then, *, compress: bool) -> None:
        """Calls `then` with an available block, now or after a job."""
        if wanted == ANNEX:
            then(LoadedBlock(self._block_of(ANNEX, self.annex), Form.ANNEX))
        elif wanted.position < len(self._manifest):
            then(LoadedBlock(self._manifest[wanted.position]))
        else:
            self._fetch_content(wanted, then, compress)

    @abstractmethod
    def _fetch_content(self, wanted: BlockId, then: Then, compress: bool) -> None: ...

    @abstractmethod
    def advance(self, demand: Demand, floor: int, now: float, *, link_idle: bool) -> None:
        """Every receiver has stored the blocks below `floor`. `link_idle`: there is no data to send."""

    def digests_from(self, first: int) -> Digests | None:
        """The digests that are known from a block on. Starts work on those that are not."""
        return None

    def known_digests(self, first: int, stop: int) -> Digests | None:
        """Those in a row from `first` that need no reading."""
        known = takewhile(bool, map(self._known_digest, range(first, min(stop, first + MAX_DIGESTS))))
        return Digests(first, digests) if (digests := b"".join(known)) else None

    def _known_digest(self, index: int) -> bytes:
        return blocks.stated_digest(self._manifest[index]) if index < len(self._manifest) else b""

    def _blank(self, data_bytes: int) -> bytearray:
        """A block with its padding. The place of its data may hold anything."""
        block = active_kernel().blank(self.layout.packets_for(data_bytes) * self.layout.packet_size)
        block[data_bytes:] = bytes(len(block) - data_bytes)
        return block

    def _block_of(self, name: BlockId, data: bytes) -> bytearray:
        return blocks.build(data, digest_of(name.pack(), data), self.layout.packet_size)

    def _load(self, block: bytearray, compress: bool) -> LoadedBlock:
        shorter = self.compressor.compress(block) if compress else None
        return (
            LoadedBlock(shorter, Form.COMPRESSED, len(block) - len(shorter))
            if shorter
            else LoadedBlock(block)
        )

    def _fold(self, block: bytearray) -> None:
        self._fingerprint = blocks.fold(self._fingerprint, blocks.stated_digest(block))

    def _submit(
        self, work: Callable[[], Any], done: Callable[[Any], None], after: Callable[[Any], Any] | None = None
    ) -> None:
        def count_and_finish(result: Any) -> None:
            self._jobs_done += 1
            done(result)

        self._jobs_begun += 1
        self._outbox.submit(Job(work, count_and_finish, self._fail, after=after))

    def _fail(self, error: TransferError) -> None:
        self.failure = self.failure or error
