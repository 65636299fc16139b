"""As in `statistics`, which takes a twentieth of a program's start to import."""

from collections.abc import Iterable


def median_low(values: Iterable[float]) -> float:
    ordered = sorted(values)
    return ordered[(len(ordered) - 1) // 2]


def median_high(values: Iterable[float]) -> float:
    ordered = sorted(values)
    return ordered[len(ordered) // 2]
