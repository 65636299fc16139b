"""The sub-generation size g, as users write it: `4`, `all`, `half`, `all/4`, or a list such as `2,1,all`.

The paper's `U` stands for `all` too.
"""

import re
from dataclasses import dataclass
from typing import Self

from ncbroadcast.errors import UsageError

_TERM = r"([0-9]{1,9})|U(?:\s*/\s*([0-9]{1,9}))?"


@dataclass(frozen=True)
class Sizes:
    """A size for each sub-generation in turn. The last one repeats."""

    terms: tuple[tuple[int, bool], ...]  # a number, and whether it divides U

    @classmethod
    def parse(cls, g: str | int) -> Self:
        terms = []
        for text in str(g).split(","):
            match = re.fullmatch(_TERM, text.strip().upper().replace("HALF", "U/2").replace("ALL", "U"))
            number = int(match[1] or match[2] or 1) if match else 0
            if not match or number < 1:
                raise UsageError(
                    f"-g {g!r} is not a size: use 1 or more, all, half, all/4, or a list such as 2,1,all"
                )
            terms.append((number, match[1] is None))
        return cls(tuple(terms))

    @property
    def varies(self) -> bool:
        return len(self.terms) > 1

    def split(self, total: int) -> list[int]:
        """Sizes that add up to `total`, which is what U stands for. Fractions of it round up."""
        values = [-(-total // number) if divides else number for number, divides in self.terms]
        sizes: list[int] = []
        while total:
            sizes.append(min(total, values[min(len(sizes), len(values) - 1)]))
            total -= sizes[-1]
        return sizes
