"""Which blocks a receiver wants, and how each becomes whole: from packets, from its disk, or from both."""

from collections.abc import Callable
from itertools import islice
from typing import Any

from ncbroadcast.coding import Decoder
from ncbroadcast.protocol.machine import Outbox
from ncbroadcast.protocol.receiver.decoders import Decoders
from ncbroadcast.protocol.receiver.delta.reuse import Reuse
from ncbroadcast.protocol.receiver.delta.search import Found
from ncbroadcast.protocol.receiver.signed_digests import SignedDigests
from ncbroadcast.protocol.receiver.store import Store, Whole
from ncbroadcast.protocol.settings import ReceiverSettings
from ncbroadcast.protocol.storage_interface import Sink
from ncbroadcast.protocol.transfer_mode import mode_of
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire import index_set
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.forms import ANNEX, INDEXES, SKETCHES, Form, Holds, widths_of
from ncbroadcast.wire.block.sketch import Sketch, longest_sketch
from ncbroadcast.wire.messages import MAX_WANTED_RUNS, Data, Offer, Zeros

_SKETCH_RUNS = 6  # of those in a report


class Assembly:
    """Each block is undecided (see `Reuse`) or missing, until it is whole and goes to the `Store`.

    Memory holds at most a window of decoders, a window of whole blocks, and half as many that are primed.
    """

    def __init__(self, offer: Offer, sink: Sink, settings: ReceiverSettings, outbox: Outbox) -> None:
        layout = self._layout = Layout(*offer[:3], offer.size)
        self._offer, self.sink, self._outbox = offer, sink, outbox
        self._mode = mode_of(layout, ordered_sink=sink.ordered)
        self._window, self._widths = layout.window, widths_of(layout)
        self._level = min(offer.level, settings.level)
        annex_size = offer.annex_size if self._level else 0
        # A restarted sender has the same origin, so the old sink is closed before the new one opens.
        self.store = Store(self._mode, sink, settings.max_size, outbox, offer.origin, annex_size)
        self.store.on_prepared, self.store.on_failed = self._plan, self._want_again
        self.store.signed = SignedDigests() if settings.trust else None
        self.reuse = Reuse(layout, sink, self)
        self.decoders = Decoders()
        self._missing = Ranges([(0, layout.blocks)])
        self._asked: int | None = None  # the digest that was last worth asking for

    @property
    def progress(self) -> int:
        return self.decoders.useful_packets + self.store.jobs_done + self.sink.activity

    @property
    def undecided(self) -> int | None:
        """The first block of which it may yet find a part on its disk."""
        if self.store.prepared or self._mode.ordered or not self._level:
            return self.reuse.undecided.first_from(0)
        return self._layout.manifest_blocks

    def wanted(self) -> Ranges:
        sides = [SKETCHES + index for index in self.reuse.wanted_sketches()] + [ANNEX] * (
            self.store.annex is None
        )
        side_runs = list(islice(Ranges((item, item + 1) for item in sides), _SKETCH_RUNS))
        stop = self.store.horizon if self.store.prepared else self._layout.manifest_blocks
        return Ranges(
            [*self._missing.first_runs(MAX_WANTED_RUNS - len(side_runs), min(stop, INDEXES)), *side_runs]
        )

    def needs(self, number: int) -> int:
        """The packets of a block that would complete it; none if it cannot be taken now."""
        form, index = Form.split(number)
        if not self._takes(form, index):
            return 0
        if number not in self.decoders and form.holds is Holds.PLAIN and index in self.reuse.primed:
            shape = self._widths[form.width]
            self.handle_data(
                Data(number, shape.packets_for(self._layout.span(index)[1]), shape.packet_size, [])
            )
        if form.holds >= Holds.SKETCH or index in self._missing:
            return self.decoders.wants(number) if number in self.decoders else index_set.ALL
        # It is undecided, and its disk may have what it lacks. Only a block that is nearly here is finished.
        return self.decoders.wants(number) if self.decoders.is_mostly_there(number) else 0

    def handle_data(self, message: Data) -> None:
        form, index = Form.split(number := message.block)
        if not self._fits(message, form, index):
            self._outbox.dropped["misshapen"] += message.length
            return
        if not self._takes(form, index):
            self._outbox.dropped["unneeded"] += message.length
            return
        if number not in self.decoders:
            shape = self._widths[form.width]
            self.decoders.start(number, message.packets, message.packet_size, min(self._window, shape.window))
            if form.holds is Holds.PLAIN and (found := self.reuse.primed.get(index)):
                self.decoders.feed(found.as_packets(number, shape))  # never all: the trailer is not there
        if decoder := self.decoders.feed(message):
            self._complete(form, index, decoder)

    def handle_zeros(self, message: Zeros) -> None:
        if not (self.store.prepared and self._mode.rereadable and self._level):
            return
        for first, stop in message.blocks.within(self._layout.manifest_blocks, self.store.horizon):
            for run in (*self._missing.within(first, stop), *self.reuse.settled(first, stop)):
                self._claim(*run)
                self.store.put_zeros(*run)
        self.store.changed = True  # or the sender would say it again

    def advance(self) -> None:
        self.reuse.start_searches(max(1, self._window // 2) - self.store.held // 2)
        check, self._asked = self._asked, self.reuse.check
        self.store.changed |= check is None and self._asked is not None

    def close(self) -> None:
        self.decoders.clear()
        self.reuse.forget(0, self._layout.blocks)
        self.store.close()

    def submit(self, work: Callable[[], Any], done: Callable[[Any], None]) -> None:
        def and_tell(result: Any) -> None:
            done(result)
            self.store.changed |= self.undecided is None or self.reuse.is_waiting

        self.store.submit(work, and_tell)

    def handle_kept(self, index: int, digest: bytes) -> None:
        self._claim(index, index + 1)
        self.store.keep(index, digest)

    def handle_found(self, index: int, found: Found) -> None:
        if digest := found.digest:
            self._claim(index, index + 1)
            self.store.put(index, Whole(lambda: blocks.build(found.data, digest, 1), reused=len(found.data)))
            return
        self._want_again(index)
        for width, shape in self._widths.items():
            if (number := Form(width).number(index)) in self.decoders:
                self.handle_data(found.as_packets(number, shape))

    def handle_absent(self, first: int, stop: int) -> None:
        self.store.changed |= self._missing.first_from(0) is None
        self._missing.add(first, stop)

    def _want_again(self, index: int) -> None:
        self._missing.add(index, index + 1)
        self.store.changed = True

    def _plan(self, on_disk: Ranges) -> None:
        self.reuse.plan(on_disk, self.sink.similar if self._level else Ranges())
        for first, stop in list(self.reuse.undecided):
            had = Ranges([(first, stop)])
            for run in self._missing.within(first, stop):
                had.remove(*run)
            for run in had:
                self.reuse.forget(*run)
            self._missing.remove(first, stop)

    def _takes(self, form: Form, index: int) -> bool:
        store = self.store
        if store.closed or form.width not in self._widths or (form != Form() and not self._level):
            return False
        if form.holds is Holds.ANNEX:
            return store.annex is None and index == 0
        if form.holds is Holds.SKETCH:
            return not self._mode.ordered and self.reuse.takes_sketch(index)
        # Accept manifest and in-order blocks even when full: nothing drains without them.
        essential = index < self._layout.manifest_blocks or self._mode.ordered
        roomy = essential or store.held < self._window or form.number(index) in self.decoders
        return roomy and index < store.horizon and (index in self._missing or self.reuse.takes_block(index))

    def _fits(self, message: Data, form: Form, index: int) -> bool:
        shape, length = self._widths.get(form.width), self._layout.span(index)[1]
        if shape is None or message.packet_size != shape.packet_size:
            return False
        if message.block in self.decoders:
            return self.decoders.fits(message)
        if form.holds is Holds.PLAIN:
            return self._mode.allows_length(index, message.packets, shape.packets_for(length))
        if form.holds is Holds.SKETCH:
            length = longest_sketch(length // self._layout.packet_size)
        return message.packets <= shape.packets_for(
            self._offer.annex_size if form.holds is Holds.ANNEX else length
        )

    def _complete(self, form: Form, index: int, decoder: Decoder) -> None:
        if form.holds < Holds.SKETCH:
            found = self.reuse.primed.get(index) if form.holds is Holds.PLAIN else None
            self._claim(index, index + 1)
            self.store.put(
                index, Whole(decoder.block, form.holds is Holds.PACKED, found.right_bytes if found else 0)
            )
            return
        block = decoder.block()
        data = blocks.verified_data(block, Form(0, form.holds).number(index))
        vouched_for = self.store.signed is None or blocks.stated_digest(block) == self._offer.annex_digest
        if form.holds is Holds.ANNEX and not vouched_for:
            self.store.handle_corrupt()
        elif data and form.holds is Holds.ANNEX:
            self.store.put_annex(bytes(data))
        elif data and (
            sketch := Sketch.decode(data, self._layout.span(index)[1] // self._layout.packet_size)
        ):
            self.reuse.handle_sketch(index, sketch)
        else:
            self.store.handle_corrupt()

    def _claim(self, first: int, stop: int) -> None:
        self.decoders.drop(first, stop)
        self._missing.remove(first, stop)
        self.reuse.forget(first, stop)
