"""A fuzz target for the C functions: any lengths and indices. It is most telling under the sanitizers."""

import sys
from contextlib import suppress

from ncbroadcast.wire import header, runs
from tests.fuzz.choices import Choices
from tests.wire.support import extension


def natives(data):
    choices = Choices(data)
    while choices:
        with suppress(ValueError, OverflowError, IndexError):
            choices.among(_accumulate, _eliminate, _spread, _plan, _hash, _roll, _seal, _split)(choices)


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


def _eliminate(choices):
    native = extension("field._native")
    kernel, unknowns = choices.among(*native.kernels()), choices.below(40)
    matrix = _buffer(choices, 2 * unknowns * unknowns)
    states = choices.among(bytearray(unknowns), _buffer(choices, unknowns))
    for _ in range(4):
        native.eliminate(kernel, matrix, states, _buffer(choices, unknowns))


def _spread(choices):
    members = choices.take(choices.below(10))
    values = bytes(_buffer(choices, int.from_bytes(members).bit_count()))
    places = b"".join(choices.below(100).to_bytes(2, sys.byteorder) for _ in range(8 * len(members)))
    places = choices.among(None, places, _buffer(choices, len(places)))
    extension("field._native").spread(values, members, choices.among(100, choices.below(100), -1), places)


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


def _seal(choices):
    gcm, key = extension("wire.crypto._gcm"), bytes(_buffer(choices, 32))
    model = header.build(header.SEALED, choices.take(8), 0, header.SENDER)

    def frame():
        return (model + bytes(_buffer(choices, choices.below(40))))[: choices.among(None, choices.below(40))]

    frames = list(choices.several(frame, 4))
    sealed = gcm.seal_run(key, model[: choices.among(None, choices.below(20))], frames, 0)
    assert gcm.open_run(key, model, sealed, 0) == frames[: len(sealed)]
    assert gcm.open_run(key, model, frames, _size(choices, 5)) == []


def _split(choices):
    """The datagram target covers `merge`."""
    packets, size = choices.number(most=5000), choices.below(150)

    def run():
        return _size(choices, 20), bytes(_buffer(choices, size * choices.below(5)))

    def mix():
        members = int.from_bytes(choices.take(3) * choices.below(200)) | 1 << choices.number(most=5000)
        return members, choices.among(None, choices.number()), bytes(_buffer(choices, size))

    head = header.build(choices.among(0, header.SEALED), choices.take(8), choices.below(9), header.SENDER)
    head += choices.take(4) + packets.to_bytes(2)
    parts = list(choices.several(lambda: choices.among(run, mix)(), 4))
    arguments = head, parts, size, bool(choices.below(2))
    assert extension("wire._runs").split(*arguments) == runs.split_in_python(*arguments)
