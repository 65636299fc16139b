"""Many seeded blocks, and the means of what they cost."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ncbroadcast.coding import Coding, Scheme, mask_of
from ncbroadcast.coding.codec import MAX_PACKETS
from ncbroadcast.erasure import Erasure
from ncbroadcast.errors import UsageError
from ncbroadcast.sim.block import repair
from ncbroadcast.sim.estimate import Estimate

MAX_RECEIVERS = 100_000
"""Each has a random generator of its own, of 2.5 kB."""


@dataclass(frozen=True, kw_only=True)
class Setting:
    """The conditions of an experiment. The defaults are the paper's."""

    receivers: int
    packets: int = 20
    erasure: float | Sequence[float] = 0.2
    """One rate for all, or several that are dealt to the receivers in turn."""
    burst: float | None = None
    """The mean length of a run of losses. Without it, losses are independent."""
    lossless_repair: bool = False
    packet_size: int | None = None
    """Passed to the scheme. Without it, headers are free."""
    trials: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        for option, value, most in [
            ("--receivers", self.receivers, MAX_RECEIVERS),
            ("--packets", self.packets, MAX_PACKETS),
        ]:
            if not 1 <= value <= most:
                raise UsageError(f"{option} is from 1 to {most:,}, not {value}")
        if self.trials < 1:
            raise UsageError(f"--trials is 1 or more, not {self.trials}")
        if not 1 <= len(self.rates) <= self.receivers:
            raise UsageError(
                f"{len(self.rates)} erasure rates for {self.receivers} receivers: give one, or one for each"
            )
        for rate in self.rates:
            Erasure(rate, self.burst)  # refuses what no channel can do

    @property
    def rates(self) -> Sequence[float]:
        return self.erasure if isinstance(self.erasure, Sequence) else [self.erasure]


@dataclass(frozen=True)
class Result:
    transmissions: Estimate
    """U, over all blocks."""
    delay: Estimate
    """D, over the blocks in which something was lost."""
    rounds: Estimate


def simulate(scheme: Scheme | str, setting: Setting, on_trial: Callable[[], None] | None = None) -> Result:
    """Measures a scheme, which may be given by name. The erasures depend on the setting alone."""
    return compare([scheme], setting, on_trial)[0]


def compare(
    schemes: Sequence[Scheme | str], setting: Setting, on_trial: Callable[[], None] | None = None
) -> list[Result]:
    """Gives what `simulate` gives for each scheme, but draws the erasures only once."""
    chosen = [Coding(each) if isinstance(each, str) else each for each in schemes]
    seeds = random.Random(setting.seed)
    samples: list[list[tuple[int, float, int]]] = [[] for _ in schemes]
    for _ in range(setting.trials):
        erasures = _Erasures(setting, seeds)
        heard = None if setting.lossless_repair else erasures.heard
        for scheme, rows in zip(chosen, samples, strict=True):
            outcome = repair(scheme, setting.packets, erasures.wants, heard, setting.packet_size)
            rows.append((outcome.transmissions, outcome.delay, outcome.rounds))
        if on_trial:
            on_trial()
    return [
        Result(
            transmissions=Estimate.of([sent for sent, _, _ in rows]),
            delay=Estimate.of([delay for sent, delay, _ in rows if sent]),
            rounds=Estimate.of([rounds for _, _, rounds in rows]),
        )
        for rows in samples
    ]


class _Erasures:
    """Every receiver's erasures in one trial, drawn as far as any scheme asks."""

    def __init__(self, setting: Setting, seeds: random.Random) -> None:
        rates = setting.rates
        self._channels = [
            Erasure(rates[n % len(rates)], setting.burst, seeds.getrandbits(64))
            for n in range(setting.receivers)
        ]
        self._lost = [[channel.drops() for _ in range(setting.packets)] for channel in self._channels]
        self.wants = [mask_of(k for k, missed in enumerate(lost) if missed) for lost in self._lost]

    def heard(self, receiver: int, slot: int) -> bool:
        lost = self._lost[receiver]
        while len(lost) <= slot:
            lost.append(self._channels[receiver].drops())
        return not lost[slot]
