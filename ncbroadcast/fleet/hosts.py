"""Lists of hosts as people write them: `pc1,pc2`, `node[01-32]`, or `@FILE`."""

import ipaddress
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from ncbroadcast import limits
from ncbroadcast.errors import UsageError
from ncbroadcast.text_files import read_list

_WORD = re.compile(r"(?:\[[^\[\]]*\]|[^\s,;])+")  # a comma inside brackets is part of a range
_QUOTES = "\"'\u201c\u201d\u2018\u2019"
_NAME = re.compile(r"(\w[\w.+-]*@)?\w[\w.-]*")  # never a leading -, which ssh would take for an option
_SPAN = re.compile(r"(\d+)-(\d+)")


def parse_hosts(hosts: str | Sequence[str], option: str) -> list[str]:
    """Each host once, in the order given. A `user@` in front of one is kept."""
    found: dict[str, str] = {}
    for text in [hosts] if isinstance(hosts, str) else hosts:
        for origin, line in _lines(text, option):
            try:
                for host in _hosts_in(line):
                    found.setdefault(name_of(host).casefold(), host)
            except UsageError as error:
                raise UsageError(f"{origin}: {error}") from None
            if len(found) > limits.MAX_RECEIVERS:
                raise UsageError(f"{option} names over {limits.MAX_RECEIVERS:,} hosts: send to them in parts")
    if not found:
        raise UsageError(f"{option} names no host: give some, as in pc1,pc2 or node[01-32] or @FILE")
    return list(found.values())


def fold_hosts(names: list[str]) -> str:
    """As `parse_hosts` takes them: node[01-32]."""
    from ClusterShell.NodeSet import RESOLVER_NOGROUP, NodeSet, NodeSetException  # slow to import

    with suppress(NodeSetException):
        return str(NodeSet(",".join(names), resolver=RESOLVER_NOGROUP))
    return ",".join(names)


def name_of(host: str) -> str:
    return host.rpartition("@")[2].rstrip(".")


def _lines(text: str, option: str) -> Iterator[tuple[str, str]]:
    if not text.startswith("@"):
        yield option, text
        return
    path = os.path.expanduser(text[1:])  # a shell does not expand the ~ of @~/hosts
    for number, line in read_list(path, "host names"):
        yield f"{path}, line {number}", line


def _hosts_in(line: str) -> Iterator[str]:
    for word in _WORD.findall(line):
        if word := word.strip(_QUOTES):
            yield from map(_checked, _expand(word) if "[" in word and not _is_address(word) else [word])


def _is_address(word: str) -> bool:
    with suppress(ValueError):
        return bool(ipaddress.ip_address(name_of(word).strip("[]")))
    return False


def _checked(host: str) -> str:
    if _is_address(host) and _NAME.fullmatch(host.replace(name_of(host), "x")):
        return host.replace("[", "").replace("]", "")
    if not _NAME.fullmatch(host):
        raise UsageError(f"'{host[:70]}' is not a host name: use letters, digits, dots and hyphens")
    if len(name_of(host).encode()) > limits.MAX_LABEL_BYTES:
        raise UsageError(f"'{host[:70]}' is over {limits.MAX_LABEL_BYTES} bytes long: give its short name")
    return host


def _expand(word: str) -> list[str]:
    from ClusterShell.NodeSet import RESOLVER_NOGROUP, NodeSet, NodeSetException  # slow to import

    word = re.sub(r"\s", "", word)
    problem = "is not a range: write it as in node[01-32] or node[1,3,7-9]"
    if len(word) > 100_000 or re.search(r"\d{20}|[*?]", word):
        raise UsageError(f"'{word[:70]}' {problem}")
    # Counted first, since expanding node[1-9999999999] would take all the memory there is.
    sizes = (
        1 + part.count(",") + sum(abs(int(last) - int(first)) for first, last in _SPAN.findall(part))
        for part in re.findall(r"\[(.*?)\]", word.partition("!")[0])
    )
    spans = [
        abs(int(last) - int(first)) for part in word.split("[")[1:] for first, last in _SPAN.findall(part)
    ]
    if math.prod(sizes) > limits.MAX_RECEIVERS or max(spans, default=0) > limits.MAX_RECEIVERS:
        raise UsageError(f"'{word[:70]}' is over {limits.MAX_RECEIVERS:,} hosts: send to them in parts")
    user, at, pattern = word.rpartition("@")
    try:
        return [user + at + host for host in NodeSet(pattern, resolver=RESOLVER_NOGROUP)]
    except NodeSetException:
        raise UsageError(f"'{word[:70]}' {problem}") from None
