"""The built-in schemes, and the options that choose among them. A new one is a line in `SCHEMES`."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from ncbroadcast.coding import hlnc
from ncbroadcast.coding.auto import Auto
from ncbroadcast.coding.idnc import WORK_LIMIT, solve
from ncbroadcast.coding.partitions import PARTITIONS, classic_partition, partition
from ncbroadcast.coding.plan import Plan
from ncbroadcast.coding.rlnc import Rlnc
from ncbroadcast.coding.sfm import SFM
from ncbroadcast.coding.sizes import Sizes
from ncbroadcast.coding.strategies import SemiOnline, Sequential, Splitter
from ncbroadcast.errors import UsageError

STRATEGIES = ("semi-online", "sequential")

DEFAULT_G = "U/2"
"""Two sub-generations keep most of RLNC's throughput, and suit a block of any size."""


@dataclass(frozen=True)
class Coding:
    """A built-in scheme with its options. An option that a scheme has no use for is ignored.

    `auto` with a `g`, or with the sequential strategy, becomes `subgen`; a list of g is sequential.
    """

    scheme: str = "auto"
    g: str | int | None = None
    partition: str | None = None
    strategy: str | None = None
    merge: bool | None = None
    work_limit: int = WORK_LIMIT

    def __post_init__(self) -> None:
        for field in ("scheme", "partition", "strategy"):
            if isinstance(name := getattr(self, field), str):
                object.__setattr__(self, field, name.strip().lower())
        _check_choice("--scheme", self.scheme, SCHEMES)
        if self.partition is not None:
            _check_choice("--partition", self.partition, PARTITIONS)
        if self.strategy is not None:
            _check_choice("--strategy", self.strategy, STRATEGIES)
        if self.scheme == "auto" and (self.g is not None or self.strategy == "sequential"):
            object.__setattr__(self, "scheme", "subgen")

        if self.g is not None:
            if not SCHEMES[self.scheme].takes_g:
                raise UsageError(f"{self.scheme} has no sub-generation size: drop -g, or use --scheme subgen")
            if Sizes.parse(self.g).varies:
                if self.strategy == "semi-online" or self.merge:
                    option = "--merge" if self.merge else "--strategy semi-online"
                    raise UsageError(f"a list of g needs the sequential strategy: drop {option}")
                object.__setattr__(self, "strategy", "sequential")
        if self.merge and self.strategy == "sequential":
            raise UsageError("only the semi-online strategy can merge: drop --merge or --strategy")

    @property
    def max_packets(self) -> int | None:
        return SCHEMES[self.scheme].max_packets

    def plan(self, packets: int, packet_size: int | None = None) -> Plan:
        if self.max_packets is not None and packets > self.max_packets:
            raise UsageError(f"{self.scheme} plans blocks of up to {self.max_packets} packets, not {packets}")
        return SCHEMES[self.scheme].plan(self, packets, packet_size)

    def __str__(self) -> str:
        """The scheme and the options that were given, for people."""
        size = f"g = {self.g or DEFAULT_G}" if SCHEMES[self.scheme].takes_g else None
        merging = {True: "merging", False: "no merging", None: None}[self.merge]
        return ", ".join(filter(None, [self.scheme, size, self.partition, self.strategy, merging]))


def _check_choice(option: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise UsageError(f"{option} {value!r} is unknown: use {', '.join(choices)}")


def _strategy(coding: Coding, packets: int, split: Splitter, can_merge: bool = True) -> Plan:
    if coding.strategy == "sequential":
        return Sequential(packets, split)
    return SemiOnline(packets, split, merge=can_merge and coding.merge is not False)


def _framework(coding: Coding, packets: int, g: str | int) -> Plan:
    def split(sfm: SFM) -> list[int]:
        return partition(sfm, solve(sfm, coding.work_limit).coding_sets, g, coding.partition or "smart")

    return _strategy(coding, packets, split)


def _classic(coding: Coding, packets: int, g: str | int, can_merge: bool = True) -> Plan:
    return _strategy(coding, packets, lambda sfm: classic_partition(sfm, g), can_merge)


@dataclass(frozen=True)
class _Entry:
    plan: Callable[[Coding, int, int | None], Plan]  # from the options, the block's packets and their size
    takes_g: bool = False
    max_packets: int | None = None


SCHEMES: dict[str, _Entry] = {
    "auto": _Entry(lambda coding, k, size: Auto(k, size, PARTITIONS[coding.partition or "smart"])),
    "idnc": _Entry(lambda coding, k, size: _framework(coding, k, g=1)),
    "rlnc": _Entry(lambda coding, k, size: Rlnc(k, size)),
    "subgen": _Entry(lambda coding, k, size: _framework(coding, k, coding.g or DEFAULT_G), takes_g=True),
    "classic": _Entry(lambda coding, k, size: _classic(coding, k, coding.g or DEFAULT_G), takes_g=True),
    "hlnc": _Entry(lambda coding, k, size: hlnc.Hlnc(k), max_packets=hlnc.MAX_PACKETS),
    "uncoded": _Entry(lambda coding, k, size: _classic(coding, k, g=1, can_merge=False)),
}
