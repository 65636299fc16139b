"""How many coded packets it takes to make it unlikely that a receiver is left short."""

import math
from bisect import bisect_left
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple


class LossModel(NamedTuple):
    """`burstiness` is how many times the variance of a count of losses exceeds that of independent ones."""

    rate: float
    burstiness: float = 1.0


class Shortfall(NamedTuple):
    """A receiver that needed `needs` more packets of a block, and has been sent `sent` since."""

    needs: int
    sent: int
    loss: LossModel


def enough_for_all(shortfalls: Collection[Shortfall], risk: float, most: int) -> int:
    """The fewest packets after which the chance that anyone is short is at most `risk`."""

    def suffices(extra: int) -> bool:
        complete = (1 - chance_short(needs, sent + extra, loss) for needs, sent, loss in shortfalls)
        return math.prod(complete) >= 1 - risk

    return bisect_left(range(most), True, key=suffices)


def enough_for_each(shortfalls: Collection[Shortfall], risk: float, most: int) -> int:
    """The fewest packets after which no receiver's own chance of being short is over `risk`."""

    def suffices(extra: int) -> bool:
        return all(chance_short(needs, sent + extra, loss) <= risk for needs, sent, loss in shortfalls)

    return bisect_left(range(most), True, key=suffices)


@lru_cache(maxsize=8192)
def chance_short(needs: int, sent: int, loss: LossModel) -> float:
    """That fewer than `needs` of `sent` packets arrive.

    This is the signed root of the binomial deviance, which stays close far out in the tail, where a normal
    approximation does not.
    """
    if sent < needs:
        return 1.0
    share, delivery = (needs - 0.5) / sent, 1 - loss.rate
    divergence = share * math.log(share / delivery) + (1 - share) * math.log((1 - share) / loss.rate)
    root = math.sqrt(max(0.0, sent * divergence / loss.burstiness))
    return math.erfc(math.copysign(root, delivery - share)) / 2
