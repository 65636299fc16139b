"""Numbers and untrusted text, made fit for a terminal, and numbers read from one."""

import re
from contextlib import suppress

from ncbroadcast.errors import UsageError

_PREFIXES = ("", "k", "M", "G", "T", "P")
_QUANTITY = re.compile(r"(\d+\.?\d*(?:e\d{1,2})?|\.\d+) ?(?:([kmgtp])(i)?)?(.*)", re.IGNORECASE | re.ASCII)
_DURATION = r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+) ?([a-z]+)\s*"
_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        0.001: "ms msec",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hour hours",
        86_400: "d day days",
    }.items()
    for spelling in spellings.split()
}


def printable(text: str) -> str:
    """Escapes whatever could move the cursor, break a log line, or reverse the text."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def quantity(value: float, unit: str) -> str:
    power = 0
    while value >= 999.5 and power < len(_PREFIXES) - 1:
        value /= 1000
        power += 1
    return f"{value:.{1 if power and value < 99.95 else 0}f} {_PREFIXES[power]}{unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def in_natural_order(name: str) -> list[str]:
    """A sort key under which pc9 comes before pc10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name.casefold())]


def is_udp_url(text: str) -> bool:
    return text.lower().startswith("udp://")


def parse_rate(option: str, text: str | None) -> float | None:
    """In bit/s. Bytes a second must be spelled out, as in 50MB/s, since `50MB` may mean either."""
    bits = dict.fromkeys(("", "b", "bit", "bits", "bit/s", "bits/s", "bps", "b/s"), 1)
    units = bits | dict.fromkeys(("B/s", "Bps", "byte/s", "bytes/s"), 8)
    return _parse(option, text, units, "a rate, such as 50M or 1.5G in bit/s, or 50MB/s")


def parse_size(option: str, text: str | None) -> int | None:
    size = _parse(option, text, dict.fromkeys(("", "B", "b"), 1), "a number of bytes, such as 500M or 2GiB")
    return None if size is None else int(size)


def parse_duration(option: str, text: str | None) -> float | None:
    """In seconds. Parts add up, as in 1m30s."""
    if text is None:
        return None
    with suppress(ValueError):
        return float(text)
    parts = re.findall(_DURATION, text.lower())
    if not re.fullmatch(rf"\s*({_DURATION})+", text.lower()[:60]) or any(
        unit not in _SECONDS for _, unit in parts
    ):
        raise _unreadable(option, text, "a time, such as 100ms, 30s, 5m or 1h")
    return sum(float(number) * _SECONDS[unit] for number, unit in parts)


def parse_share(option: str, text: str) -> float:
    number, percent, rest = text.strip().partition("%")
    with suppress(ValueError):
        if not rest:
            return float(number) / (100 if percent else 1)
    raise _unreadable(option, text, "a share, such as 0.2 or 20%")


def _parse(option: str, text: str | None, units: dict[str, int], expected: str) -> float | None:
    if text is None:
        return None
    match = _QUANTITY.fullmatch(text.strip()) if len(text) < 40 else None
    if match is None or match[4] not in units:
        raise _unreadable(option, text, expected)
    power = " kmgtp".index(match[2].lower()) if match[2] else 0
    return float(match[1]) * (1024.0 if match[3] else 1000.0) ** power * units[match[4]]


def _unreadable(option: str, text: str, expected: str) -> UsageError:
    cause = ": write decimals with a point, and no commas" if re.search(r"\d,\d", text) else ""
    return UsageError(f"{option} takes {expected}, not '{text}'{cause}")
