"""The hosts that the user has named, and which receiver stands for which."""

import ipaddress
from collections import Counter, defaultdict
from collections.abc import Iterable

_NAMES_LISTED = 20


class Expected:
    """Matches receivers to the names of `--expect`: in any case, by short or full name, or by address."""

    def __init__(self, names: Iterable[str]) -> None:
        given = {_fold(name): name for name in names}
        shortened = {_short(name) for name in given if _short(name) != name}
        self._names = {name: spelling for name, spelling in given.items() if name not in shortened}
        self._by_short: defaultdict[str, list[str]] = defaultdict(list)
        for name in self._names:
            self._by_short[_short(name)].append(name)
        self._present: Counter[str] = Counter()

    def __len__(self) -> int:
        return len(self._names)

    @property
    def all_present(self) -> bool:
        return len(self._present) == len(self._names)

    @property
    def absent(self) -> list[str]:
        return [spelling for name, spelling in self._names.items() if name not in self._present]

    def claim(self, own_name: str, address: str) -> str | None:
        """The name that a receiver stands for until `release`. Of several, one that nobody has yet."""
        name = _fold(own_name)
        short = _short(name)
        alike = [each for each in self._by_short.get(short, ()) if short in (each, name)]
        matches = [each for each in (name, _fold(address), *alike) if each in self._names]
        if not matches:
            return None
        chosen = next((each for each in matches if each not in self._present), matches[0])
        self._present[chosen] += 1
        return chosen

    def release(self, name: str) -> None:
        self._present[name] -= 1
        if not self._present[name]:
            del self._present[name]


def listed(names: list[str]) -> str:
    rest = len(names) - _NAMES_LISTED
    return ", ".join(names[:_NAMES_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")


def _fold(name: str) -> str:
    try:
        return str(ipaddress.ip_address(name))
    except ValueError:
        return name.casefold().rstrip(".")


def _short(name: str) -> str:
    return name if name.replace(".", "").isdigit() else name.partition(".")[0]
