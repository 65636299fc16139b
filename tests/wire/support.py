import importlib
from unittest.mock import patch

from ncbroadcast.batch import Batch
from ncbroadcast.bit_sets import run_mask
from ncbroadcast.coding import indices
from ncbroadcast.wire import native
from ncbroadcast.wire.datagrams import Packet
from ncbroadcast.wire.messages import Data, Mixes, Sources
from tests.support.tools import unavailable


def extension(name):
    try:
        return importlib.import_module(f"ncbroadcast.{name}")
    except ImportError:
        unavailable(f"the C extension {name} is not built")


def in_python():
    """A context in which the stand-ins do all the work on datagrams."""
    return patch.object(native, "frames", None)


def data_of(block, packets, size, parts):
    """From runs, as (first packet, payloads end to end), and mixes, as (members, seed or None, payload)."""

    def run(first, payloads):
        return Sources(run_mask(first, len(payloads) // size), Batch.rows(payloads, size))

    def mix(members, seed, payload):
        return Mixes(members, b"" if seed is None else seed.to_bytes(2), Batch.single(payload))

    return Data(block, packets, size, [(run if len(part) == 2 else mix)(*part) for part in parts])


def packets_of(data):
    """A part for each packet, in the form that `data_of` takes."""
    singles = []
    for part in data.parts:
        if isinstance(part, Sources):
            singles += zip(indices(part.packets), part.payloads, strict=True)
        else:
            seeds = [int.from_bytes(part.seeds[at : at + 2]) for at in range(0, len(part.seeds), 2)] or [None]
            singles += ((part.members, *each) for each in zip(seeds, part.payloads, strict=True))
    return singles


def one_by_one(packets):
    """Undoes merging: a packet for each datagram."""
    singles = []
    for transfer, party, last, message, sequences, _ in packets:
        messages = [message]
        if isinstance(message, Data):
            messages = [data_of(*message[:3], [part]) for part in packets_of(message)]
        numbers = [last - bit for bit in reversed(list(indices(sequences)))]
        singles += (Packet(transfer, party, *pair) for pair in zip(numbers, messages, strict=True))
    return singles
