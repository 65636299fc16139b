"""Sends more than a round strictly needs, where that saves rounds for next to no airtime."""

import math

from ncbroadcast.coding import Mix

_SURPLUS_SHARE = 0.005  # of the source packets: the most that a transfer spends to end sooner
_SURPLUS_DEVIATIONS = 2.5  # spare packets cover this many standard deviations of a round's loss
_NEGLIGIBLE_LOSS = 0.01
_REMAINDER = 0.08  # of a block: solving for more would take longer than the rounds saved


class ProactiveRepair:
    """Lengthens rounds by the loss that is expected, and spends a small allowance on the last blocks."""

    def __init__(self) -> None:
        self._ending = False
        self._surplus = 0.0

    def set_ending(self, ending: bool) -> None:
        """Whether new blocks are running out, so that the link would idle between rounds."""
        self._ending = ending

    def earn(self, source_packets: int) -> None:
        self._surplus += _SURPLUS_SHARE * source_packets

    def pad(self, mixes: list[Mix], rlnc: Mix, loss: float) -> list[Mix]:
        """`rlnc` is the same round as one random mix, and `loss` the least among its receivers."""
        if not _NEGLIGIBLE_LOSS < loss < 1 - _NEGLIGIBLE_LOSS:
            return mixes
        if self._ending and rlnc.count <= _REMAINDER * rlnc.members.bit_count():
            mixes = [rlnc]  # a spare XOR covers one loss, and a spare random mix covers any
        # Whoever needs the most of a random mix will lose its share of them too, so this is free.
        mixes = [mix if mix.xor else _times(mix, math.floor(mix.count / (1 - loss))) for mix in mixes]
        if not self._ending:
            return mixes
        extras = [mix if mix.xor else _times(mix, _margin(mix.count, loss)) for mix in mixes]
        cost = sum(mix.count for mix in extras)
        if cost > self._surplus / 2:  # the later, smaller rounds gain more by it
            return mixes
        self._surplus -= cost
        return mixes + extras


def _margin(count: int, loss: float) -> int:
    return math.ceil(_SURPLUS_DEVIATIONS * math.sqrt(count * loss))


def _times(mix: Mix, count: int) -> Mix:
    return Mix(mix.members, count, xor=False)
