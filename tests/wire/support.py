import importlib

from ncbroadcast.coding import indices
from ncbroadcast.wire.datagrams import Packet
from ncbroadcast.wire.messages import Data
from tests.support.tools import unavailable


def extension(name):
    try:
        return importlib.import_module(f"ncbroadcast.{name}")
    except ImportError:
        unavailable(f"the C extension {name} is not built")


def one_by_one(packets):
    """Undoes merging: a packet for each datagram."""
    singles = []
    for transfer, party, last, message, sequences, _ in packets:
        messages = [message]
        if isinstance(message, Data):
            messages = [message._replace(parts=[part]) for part in _single_parts(message)]
        numbers = [last - bit for bit in reversed(list(indices(sequences)))]
        singles += (Packet(transfer, party, *pair) for pair in zip(numbers, messages, strict=True))
    return singles


def _single_parts(data):
    for part in data.parts:
        if len(part) == 3:
            yield part
        else:
            first, payload = part
            for index, at in enumerate(range(0, len(payload), data.packet_size), first):
                yield index, payload[at : at + data.packet_size]
