"""The fuzz targets, each a function of bytes that raises on a fault, with inputs to start from."""

import random
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from tests.fuzz import live, machines, natives, parsers


class Target(NamedTuple):
    run: Callable[[bytes], None]
    seeds: list[bytes]
    share: float  # of a long run's time


_NOISE = [b"", *(random.Random(seed).randbytes(8 * seed) for seed in range(1, 20))]

TARGETS = {
    "datagrams": Target(parsers.datagrams, parsers.DATAGRAM_SEEDS, 0.12),
    "manifest": Target(parsers.manifest, parsers.MANIFEST_SEEDS, 0.06),
    "annex": Target(parsers.annex, parsers.ANNEX_SEEDS, 0.02),
    "side-data": Target(parsers.side_data, parsers.SIDE_SEEDS, 0.04),
    "key-file": Target(parsers.key_file, parsers.KEY_SEEDS, 0.02),
    "sfm-file": Target(parsers.sfm_file, parsers.SFM_SEEDS, 0.04),
    "natives": Target(natives.natives, _NOISE, 0.04),
    "sender": Target(partial(machines.attack, "sender"), _NOISE, 0.28),
    "receiver": Target(partial(machines.attack, "receiver"), _NOISE, 0.28),
    "live": Target(live.attack, _NOISE, 0.1),
}
