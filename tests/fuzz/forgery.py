"""Well-formed lies: messages made up from nothing, and true ones with a field changed."""

from ncbroadcast import limits
from ncbroadcast.errors import Status
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire import index_set
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.ids import INDEX_LIMIT, BlockId, BlockSet
from ncbroadcast.wire.messages import (
    BLOCK_NUMBERS,
    DIGEST_BYTES,
    HELLO,
    ID_BYTES,
    ChangesLabel,
    ChangesPart,
    Close,
    Data,
    Digests,
    Fetch,
    Join,
    Offer,
    Poll,
    Report,
    Roster,
    Zeros,
)
from tests.wire.support import data_of, packets_of


class Forger:
    def __init__(self, choices, layout):
        self.parties = [bytes([number]) * ID_BYTES for number in range(3)]  # and any that it overhears
        self._choices, self._layout = choices, layout

    def party(self):
        return self._choices.among(*reversed(self.parties))

    def as_sender(self):
        offer = Offer(*self._layout[:3], b"original", "mallory", "file", 5.0, self._layout.size, level=1)
        templates = offer, Roster(), Poll(index_set.ALL), Digests(0, bytes(DIGEST_BYTES)), Close("done")
        make = self._choices.among(
            self._false_block, self._data, *templates, Zeros(Ranges([(1, 3)])), Fetch(0, Ranges([(0, 2)]))
        )
        return make() if callable(make) else self._alter_some(make)

    def as_receiver(self, sequence):
        report = Report(sequence, 0.0, sequence, BlockSet([(0, self._layout.blocks)]), poll=sequence)
        outcome = report._replace(status="exists", changes=ChangesLabel(bytes(16), 2000))
        others = Join("mallory", bytes(ID_BYTES)), HELLO, outcome, ChangesPart(0, b"part")
        return self._alter_some(self._choices.among(report, report, *others))

    def alter(self, message):
        if isinstance(message, Data):
            *coding, payload = packets_of(message)[0]
            flipped = (*coding, bytes([payload[0] ^ 1]) + payload[1:])
            return self._choices.among(
                data_of(*message[:3], [flipped]), message._replace(block=self._block())
            )
        name = self._choices.among(*message._fields)
        return message._replace(**{name: self._value(name, getattr(message, name))})

    def _alter_some(self, message):
        for _ in range(self._choices.below(5)):
            message = self.alter(message)
        return message

    def _value(self, name, true):
        choices = self._choices
        match name:
            case "origin" | "identity" | "cookie" | "hardware" | "place":
                return self.party()
            case "sender" | "title" | "name" | "reason" | "host" | "version":
                return choices.among("", "a", "a#2", "\x1b[2J[red]{0}%s", "\xe9" * 200)
            case "status":
                return self._status()
            case "timeout" | "spread" | "held" | "read_delay":
                return choices.among(0.0, 1e-6, 0.01, 1.0, 60.0, 1e9)
            case "size" | "set_bytes":
                return choices.among(None, choices.number(true or 0))
            case "end":
                return self._block(), choices.among(
                    bytes(DIGEST_BYTES), true[1] if true else b"e" * DIGEST_BYTES
                )
            case "welcomed":
                return choices.several(
                    lambda: (self.party(), choices.number(most=limits.MAX_RECEIVERS - 1)), 3
                )
            case "dismissed":
                return choices.several(lambda: (self.party(), self._status()), 3)
            case "receivers":
                return self._set()
            case "blocks" | "parts" if isinstance(true, Ranges):
                return Ranges(self._value("wanted", true))
            case "blocks":
                return choices.several(lambda: BlockId.unpack(self._block()), 6)
            case "primed":
                return choices.several(self._block, 6)
            case "needs":
                return choices.several(lambda: (BlockId.unpack(self._block()), self._set()), 4)
            case "wanted":
                return BlockSet(choices.several(lambda: (self._block(), self._block()), 3))
            case "digests":
                return choices.among(true[::-1], true[:DIGEST_BYTES] * 32)
            case "first" | "floor" | "check" | "undecided" | "unsigned":
                return self._block()
            case "echo":
                return self.party(), choices.number(), 0.0
            case "changes":
                return ChangesLabel(bytes(16), choices.number(most=BLOCK_NUMBERS) or 1)
            case "padding" | "annex_digest" | "short_changes" | "data":
                return true
        return choices.number(true)

    def _status(self):
        return self._choices.among(*map(str, Status), "done", "", "unheard-of")

    def _block(self):
        form = self._choices.among(0, 0, 0, 1, 4, 8, 12)
        return (self._choices.number(self._layout.blocks, BLOCK_NUMBERS) + form * INDEX_LIMIT) % 2**32

    def _set(self):
        choices = self._choices
        return choices.among(
            index_set.ALL, choices.below(256), 1 << choices.number(most=index_set.UNIVERSE - 1)
        )

    def _data(self):
        choices, layout = self._choices, self._layout
        packets = choices.among(layout.block_packets, 1, choices.number(most=limits.MAX_BLOCK_PACKETS) or 1)
        size = choices.among(layout.packet_size, layout.packet_size, 1, 2 * layout.packet_size)
        payload, members = choices.take(1) * size, self._set() % (1 << packets) or 1
        run, coded = (
            (choices.below(packets), payload),
            (members, choices.among(None, choices.below(256)), payload),
        )
        return data_of(self._block(), packets, size, [choices.among(run, coded)])

    def _false_block(self):
        layout, index = self._layout, self._choices.below(12)
        length = self._choices.among(max(1, layout.span(index)[1]), 1 + self._choices.below(layout.capacity))
        return false_block(layout, index, length)


def false_block(layout, index, length):
    """One that passes its own digest, so that only the transfer's fingerprint gives it away."""
    packets = layout.packets_for(length)
    block = bytearray(b"\xee" * length).ljust(packets * layout.packet_size, b"\0")
    blocks.finish(block, index, length)
    return data_of(index, packets, layout.packet_size, [(0, bytes(block))])
