"""Network coding for one block: what to mix, and the mixing itself. No I/O.

A set of packets is an integer in which bit k stands for packet k, counted from 0.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ncbroadcast.coding.bits import indices, mask_of
    from ncbroadcast.coding.codec import Decoder, Encoder
    from ncbroadcast.coding.idnc import Solution, solve
    from ncbroadcast.coding.partitions import partition
    from ncbroadcast.coding.plan import Mix, Plan, Scheme
    from ncbroadcast.coding.schemes import Coding
    from ncbroadcast.coding.sfm import SFM

__all__ = [
    "SFM",
    "Coding",
    "Decoder",
    "Encoder",
    "Mix",
    "Plan",
    "Scheme",
    "Solution",
    "indices",
    "mask_of",
    "partition",
    "solve",
]

# Loaded on first use: a receiver plans nothing, and starts sooner without the schemes.
_LAZY = {
    "SFM": "sfm",
    "Coding": "schemes",
    "Decoder": "codec",
    "Encoder": "codec",
    "Mix": "plan",
    "Plan": "plan",
    "Scheme": "plan",
    "Solution": "idnc",
    "indices": "bits",
    "mask_of": "bits",
    "partition": "partitions",
    "solve": "idnc",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *_LAZY]
