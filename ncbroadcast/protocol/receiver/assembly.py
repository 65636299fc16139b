"""Which blocks a receiver wants, and how each is completed: from packets, from its disk, or from both."""

from collections.abc import Callable
from itertools import islice
from typing import Any

from ncbroadcast.coding.batches import BatchDecoder
from ncbroadcast.protocol.machine import Outbox
from ncbroadcast.protocol.receiver.decoders import Decoders
from ncbroadcast.protocol.receiver.delta.reuse import DeltaSearch
from ncbroadcast.protocol.receiver.delta.search import Found
from ncbroadcast.protocol.receiver.store import CompleteBlock, Store
from ncbroadcast.protocol.settings import ReceiverSettings
from ncbroadcast.protocol.storage_interface import Sink
from ncbroadcast.protocol.transfer_mode import mode_of
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire import index_set
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.ids import ANNEX, INDEX_LIMIT, BlockId, BlockSet, Form
from ncbroadcast.wire.block.sketch import Sketch, longest_sketch
from ncbroadcast.wire.block.widths import widths_of
from ncbroadcast.wire.capabilities import Capability, capabilities_of
from ncbroadcast.wire.messages import MAX_WANTED_RUNS, Data, Digests, Offer, Zeros

_METADATA_RUNS = 6  # the runs in a report that sketches and the annex may take


class Assembly:
    """Tracks each block: undecided while `DeltaSearch` may find it, else missing, until it is complete.

    A complete block goes to the `Store`. Memory holds at most a window of decoders, a window of complete
    blocks, and half as many that are primed.
    """

    def __init__(self, offer: Offer, sink: Sink, settings: ReceiverSettings, outbox: Outbox) -> None:
        layout = self._layout = Layout(*offer[:3], offer.size)
        self._offer, self.sink, self._outbox = offer, sink, outbox
        self._mode = mode_of(layout, ordered_sink=sink.ordered)
        self._window, self._widths = layout.window, widths_of(layout)
        shared = capabilities_of(offer) & settings.capabilities
        self._takes_forms = Capability.FORMS in shared
        self._takes_zeros = Capability.ZERO_LISTS in shared and self._mode.can_skip_zeros
        self.store = Store(self._mode, sink, settings, outbox, self, offer)
        self.delta = DeltaSearch(layout, sink, self)
        self.decoders = Decoders()
        self._missing = Ranges([(0, layout.blocks)])
        self._wanted_digest: int | None = None

    @property
    def progress(self) -> int:
        """A count that rises whenever the receiver gets anywhere."""
        return self.decoders.useful_packets + self.store.jobs_done + self.sink.activity

    @property
    def undecided(self) -> int | None:
        """The first block of which it may yet find a part on its disk."""
        if self.store.prepared or self._mode.ordered or not self._takes_forms:
            return self.delta.undecided.first_from(0)
        return self._layout.manifest_blocks

    def wanted(self) -> BlockSet:
        """As much of what is wanted as a report has room for."""
        metadata = BlockSet()
        for index in self.delta.wanted_sketches():
            metadata.add(BlockId(index, Form.SKETCH))
        if self.store.annex is None:
            metadata.add(ANNEX)
        runs = list(islice(metadata, _METADATA_RUNS))
        stop = min(self.store.horizon, INDEX_LIMIT) if self.store.prepared else self._layout.manifest_blocks
        return BlockSet([*self._missing.first_runs(MAX_WANTED_RUNS - len(runs), stop), *runs])

    def needs(self, block: BlockId) -> int:
        """The packets of a block that would complete it; none if it cannot be taken now."""
        if not self._takes(block):
            return 0
        if block not in self.decoders and (found := self._primed(block)):
            self._feed(block, found.as_packets(block.pack(), self._widths[block.width]))
        if not block.is_data or block.position in self._missing:
            return self.decoders.wants(block) if block in self.decoders else index_set.ALL
        # It is undecided, and the disk may have what it lacks. Only a block that is nearly here is finished.
        return self.decoders.wants(block) if self.decoders.is_mostly_there(block) else 0

    def handle_data(self, message: Data) -> None:
        block = BlockId.unpack(message.block)
        if not self._fits(block, message):
            self._outbox.drop("misshapen", message.length)
        elif not self._takes(block):
            self._outbox.drop("unneeded", message.length)
        else:
            self._feed(block, message)

    def handle_digests(self, message: Digests) -> None:
        self.store.handle_digests(message)
        self.delta.handle_digests(message)

    def handle_zeros(self, message: Zeros) -> None:
        if not (self.store.prepared and self._takes_zeros):
            return
        for first, stop in message.blocks.within(self._layout.manifest_blocks, self.store.horizon):
            for run in (*self._missing.within(first, stop), *self.delta.unclaimed(first, stop)):
                self._claim(*run)
                self.store.put_zeros(*run)
        self.store.note_news()  # or the sender would list them again

    def advance(self) -> None:
        self.delta.start_searches(max(1, self._window // 2) - self.store.held // 2)
        if self._wanted_digest is None and self.delta.check is not None:
            self.store.note_news()
        self._wanted_digest = self.delta.check

    def close(self) -> None:
        self.decoders.clear()
        self.delta.forget(0, self._layout.blocks)
        self.store.close()

    def submit(self, work: Callable[[], Any], done: Callable[[Any], None]) -> None:
        def finish(result: Any) -> None:
            done(result)
            if self.undecided is None or self.delta.is_waiting:
                self.store.note_news()

        self.store.submit(work, finish)

    def handle_kept(self, index: int, digest: bytes) -> None:
        self._claim(index, index + 1)
        self.store.keep(index, digest)

    def handle_found(self, index: int, found: Found) -> None:
        if digest := found.digest:
            self._claim(index, index + 1)
            self.store.put(
                index, CompleteBlock(lambda: blocks.build(found.data, digest, 1), reused=len(found.data))
            )
            return
        self.handle_rejected(index)
        for width, shape in self._widths.items():
            if (block := BlockId(index, width=width)) in self.decoders:
                self.handle_data(found.as_packets(block.pack(), shape))

    def handle_absent(self, first: int, stop: int) -> None:
        if not self._missing:
            self.store.note_news()
        self._missing.add(first, stop)

    def handle_rejected(self, index: int) -> None:
        self._missing.add(index, index + 1)
        self.store.note_news()

    def handle_prepared(self, on_disk: Ranges) -> None:
        for start, stop in self.sink.unneeded if self.store.may_skip else ():
            for run in self._missing.within(*self._layout.blocks_within(start, stop)):
                self._claim(*run)
                self.store.skip(*run)
        self.delta.plan(on_disk, self.sink.similar if self._takes_forms else Ranges())
        for first, stop in list(self.delta.undecided):
            arrived = Ranges([(first, stop)])  # while the disk was being looked at
            for run in self._missing.within(first, stop):
                arrived.remove(*run)
            for run in arrived:
                self.delta.forget(*run)
            self._missing.remove(first, stop)

    def _primed(self, block: BlockId) -> Found | None:
        """What the disk has of it. That is of use only in the plain form."""
        return self.delta.primed.get(block.position) if block.form is Form.PLAIN else None

    def _feed(self, block: BlockId, message: Data) -> None:
        if block not in self.decoders:
            shape = self._widths[block.width]
            self.decoders.start(block, message.packets, message.packet_size, min(self._window, shape.window))
            if found := self._primed(block):  # this never completes it, since the disk lacks the trailer
                self.decoders.feed(block, found.as_packets(message.block, shape))
        if decoder := self.decoders.feed(block, message):
            self._complete(block, decoder)

    def _takes(self, block: BlockId) -> bool:
        store, index = self.store, block.position
        if store.closed or block.width not in self._widths or not (self._takes_forms or block.is_basic):
            return False
        if block.form is Form.ANNEX:
            return store.annex is None and index == 0
        if block.form is Form.SKETCH:
            return not self._mode.ordered and self.delta.takes_sketch(index)
        # Accept manifest and in-order blocks even when full: nothing drains without them.
        essential = index < self._layout.manifest_blocks or self._mode.ordered
        has_room = essential or store.held < self._window or block in self.decoders
        return (
            has_room and index < store.horizon and (index in self._missing or self.delta.takes_block(index))
        )

    def _fits(self, block: BlockId, message: Data) -> bool:
        """Whether the size and the number of its packets are possible for that block."""
        shape, length = self._widths.get(block.width), self._layout.span(block.position)[1]
        if shape is None or message.packet_size != shape.packet_size:
            return False
        if block in self.decoders:
            return self.decoders.fits(block, message)
        if block.form is Form.PLAIN:
            return self._mode.allows_length(block.position, message.packets, shape.packets_for(length))
        if block.form is Form.SKETCH:
            length = longest_sketch(length // self._layout.packet_size)
        elif block.form is Form.ANNEX:
            length = self._offer.annex_size
        return message.packets <= shape.packets_for(length)

    def _complete(self, block: BlockId, decoder: BatchDecoder) -> None:
        index = block.position
        if block.is_data:
            reused = found.right_bytes if (found := self._primed(block)) else 0
            self._claim(index, index + 1)
            self.store.put(index, CompleteBlock(decoder.block, block.form is Form.COMPRESSED, reused))
            return
        decoded = decoder.block()
        data = blocks.verified_data(decoded, block._replace(width=0).pack())
        packets = self._layout.span(index)[1] // self._layout.packet_size
        authentic = self.store.signed is None or blocks.stated_digest(decoded) == self._offer.annex_digest
        if data and block.form is Form.ANNEX and authentic:
            self.store.put_annex(bytes(data))
        elif data and block.form is Form.SKETCH and (sketch := Sketch.decode(data, packets)):
            self.delta.handle_sketch(index, sketch)
        else:
            self.store.handle_corrupt()

    def _claim(self, first: int, stop: int) -> None:
        """These blocks are complete, so they are neither wanted nor searched for any more."""
        self.decoders.drop(first, stop)
        self._missing.remove(first, stop)
        self.delta.forget(first, stop)
