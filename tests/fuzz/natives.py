"""A fuzz target for the C functions: any lengths and indices. It is most telling under the sanitizers."""

import struct
from contextlib import suppress

from ncbroadcast.batch import Batch
from ncbroadcast.wire import frames as framing
from ncbroadcast.wire import header, pieces
from ncbroadcast.wire.crypto.sealing import Cipher
from tests.fuzz.choices import Choices
from tests.wire.support import extension, in_python


def natives(data):
    choices = Choices(data)
    while choices:
        with suppress(ValueError, OverflowError, IndexError):
            choices.among(*_CALLS)(choices)


def _buffer(choices, size):
    """Usually of the right size, and sometimes a byte off."""
    size = max(0, size + choices.among(0, 0, 0, 0, 0, 0, -1, 1))
    return bytearray((choices.take(5) * size)[:size])


def _size(choices, stop):
    return choices.below(stop) if choices.below(16) < 15 else choices.among(-1, -(1 << 62), 1 << 31, 1 << 62)


def _accumulate(choices):
    native = extension("field._native")
    kernel, width, columns = choices.among(*native.kernels()), choices.below(200), choices.below(70)
    rows = choices.several(lambda: _size(choices, 10), 9)
    dest, source = _buffer(choices, 9 * width), _buffer(choices, columns * width)
    factors = _buffer(choices, len(rows) * columns)
    native.accumulate(kernel, dest, rows, factors, source, choices.among(width, width, _size(choices, 9)))


def _batch(choices, longest=60):
    """Its spans usually lie within its buffer, in any order, and may overlap."""
    buffer = bytes(_buffer(choices, choices.below(200)))

    def span():
        start = choices.below(len(buffer) + 1)
        size = choices.below(min(longest, len(buffer) - start) + 1)
        return struct.pack("II", start, size if choices.below(32) < 31 else choices.among(201, 2**32 - 1))

    return Batch(buffer, b"".join(choices.several(span, 6)))


def _eliminate(choices):
    native, columns = extension("field._native"), choices.take(choices.below(6))
    kernel, width = choices.among(*native.kernels()), int.from_bytes(columns).bit_count()
    matrix = _buffer(choices, 2 * width * width)
    states = choices.among(bytearray(width), _buffer(choices, width))
    packets = choices.among(8 * len(columns), _size(choices, 50))
    for _ in range(3):
        equations = _buffer(choices, packets % 64 * choices.below(4))
        native.eliminate(kernel, matrix, states, columns, equations, packets, choices.take(choices.below(7)))


def _coefficients(choices):
    members, seeds = choices.take(3) * choices.below(30), choices.take(choices.below(7))
    packets = choices.among(8 * len(members), 8 * len(members) - choices.below(9), -1, 1 << 31)
    extension("field._native").coefficients(members, seeds, packets)


def _place(choices):
    batch, row_bytes = _batch(choices), choices.among(60, _size(choices, 60))
    rows = ((1 << len(batch)) - 1 << choices.below(4)).to_bytes(2, "little")
    extension("field._native").place(
        _buffer(choices, 480), row_bytes, choices.among(rows, choices.take(1)), batch
    )


def _plan(choices):
    masks, packets = extension("coding._masks"), choices.below(140)

    def mask():
        return int.from_bytes(choices.take(3) * 6) % (1 << packets + (choices.below(32) == 31))

    wants, sets = choices.several(mask, 5) * choices.among(1, 14), choices.several(mask, 6)
    masks.colour(wants, choices.among(packets, packets, _size(choices, 140)))
    choices.among(masks.combine, masks.extend, masks.demand)(wants, packets, sets)
    masks.smart(wants, packets, sets, choices.several(lambda: _size(choices, 8), 6))


def _hash(choices):
    extension("wire.block._lanes").hash_slices(
        _buffer(choices, 1024 * choices.below(4)), choices.among(2, 8, 16, _size(choices, 40))
    )


def _roll(choices):
    rolling, data = extension("wire.block._rolling"), _buffer(choices, choices.below(250))
    size = choices.among(_size(choices, 40), len(data), len(data) + 1, 8960, 8961)
    hashes = rolling.hash_packets(data, size) * choices.among(1, 1, 100)
    rolling.search(data, size, choices.among(hashes, bytes(_buffer(choices, len(hashes)))))
    rolling.anchors(data, size, _size(choices, 66), choices.among(_size(choices, 4), 65536, 65537))


def _write(choices):
    """The datagram target covers `merge`."""
    party = choices.among(header.SENDER, choices.take(8))
    first = header.build(header.SEALED, choices.take(8), choices.among(0, (1 << 48) - 3), party)

    def run():
        payloads = _batch(choices)
        numbers = choices.among(b"", bytes(_buffer(choices, 2 * len(payloads))))
        return header.FROM_RECEIVER * bool(party) + 1, choices.take(choices.below(9)), numbers, payloads

    runs, cipher = list(choices.several(run, 3)), Cipher(bytes(32), first[header.TRANSFER], party)
    plain, sealed = framing.write_plain(first, runs), cipher.write(first, runs)
    with in_python():
        assert (framing.write_plain(first, runs), cipher.write(first, runs)) == (plain, sealed)
    assert not sealed or cipher.open_run(sealed) == (framing.build(first, runs), len(sealed))


def _open(choices):
    (_, spans, _), _ = extension("wire.native._frames").open_run(_batch(choices), bytes(_buffer(choices, 32)))
    assert not spans, "a forgery opened"


def _cut_and_parse(choices):
    arguments = _batch(choices), choices.number(), _size(choices, 40)
    in_c = pieces.cut(*arguments), pieces.parse(arguments[0])
    with in_python():
        assert (pieces.cut(*arguments), pieces.parse(arguments[0])) == in_c


_CALLS = _accumulate, _eliminate, _coefficients, _place, _plan, _hash, _roll, _write, _open, _cut_and_parse
