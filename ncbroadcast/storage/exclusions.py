"""`--exclude`: rsync's patterns. The sender leaves out what matches, and `--delete` spares it.

A path is matched name by name with `fnmatch`, whose time is bounded whatever a peer sends. Libraries for
git's patterns read `a/b`, `a/**/b` and `a/**.o` differently from rsync.
"""

import fnmatch
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ncbroadcast.errors import UsageError

_MOST_DOUBLE_STARS = 3  # each one doubles a pattern's rules
_DOUBLE_STAR = re.compile(r"\*{2,}")
_BRACKETS = re.compile(r"\[!?+.[^]]*]", re.DOTALL)
_GAP = "\0"  # stands for a slash and any number of whole names after it

_Run = tuple[re.Pattern[str], ...]  # matches so many names in a row


class _Rule(NamedTuple):
    """One reading of a pattern: runs of names, with any number of other names between them."""

    pattern: str
    runs: tuple[_Run, ...]
    anchored: bool
    folders_only: bool

    def matches(self, names: list[str]) -> bool:
        *earlier, last = self.runs
        end = len(names) - len(last)
        if end < 0 or not _run_matches(last, names, end):
            return False
        if not earlier:
            return end <= 1 or not self.anchored
        position = 0
        for number, run in enumerate(earlier):
            starts = range(position, end - len(run) + 1)
            if self.anchored and number == 0:
                starts = starts[:2]
            # The first place that fits leaves the most room for the rest, so no other need be tried.
            start = next((at for at in starts if _run_matches(run, names, at)), None)
            if start is None:
                return False
            position = start + len(run)
        return True


class Exclusions:
    """A pattern matches a path's last names. Only `**` crosses folders, and `x/` is a folder.

    `/x` or `./x` starts at the path's first name, which is that of what was sent, or at its second.
    """

    def __init__(self, patterns: Iterable[str]) -> None:
        patterns = list(patterns)
        self._rules = [rule for pattern in patterns for rule in _rules_of(pattern)]
        self.patterns = tuple(dict.fromkeys(patterns))
        self.unused = dict.fromkeys(patterns)
        self._last_name = re.compile("|".join({rule.runs[-1][-1].pattern for rule in self._rules}))

    def __bool__(self) -> bool:
        return bool(self._rules)

    def may_match(self, name: bytes) -> bool:
        """False for most paths, from one look at their last name."""
        return self._last_name.match(_text(name)) is not None

    def match(self, path: bytes, folder: bool) -> bool:
        """`path` is as received. Ask about a folder before its contents: they go with it, unasked."""
        if not self.may_match(path.rpartition(b"/")[2]):
            return False
        names = _text(path).split("/")
        matched = False
        for rule in self._rules:
            if (folder or not rule.folders_only) and rule.matches(names):
                self.unused.pop(rule.pattern, None)
                matched = True
        return matched


def _run_matches(run: _Run, names: list[str], start: int) -> bool:
    return all(expression.match(names[at]) for at, expression in enumerate(run, start))


def _rules_of(pattern: str) -> Iterator[_Rule]:
    core = _core_of(pattern)
    if problem := _find_ambiguity(core):
        raise UsageError(f"--exclude {pattern!r} {problem}")
    anchored = pattern.startswith(("/", "./"))
    folders_only = pattern.endswith("/")
    if not anchored:
        core = re.sub(r"^\*{2,}/", "", core)
    if whole_folder := re.fullmatch(r"(.+)/\*{3,}", core, re.DOTALL):
        core = whole_folder[1]
        folders_only = True
    first, *others = _DOUBLE_STAR.split(core)
    if len(others) > _MOST_DOUBLE_STARS:
        raise UsageError(f"--exclude {pattern!r} has over {_MOST_DOUBLE_STARS} of **: use fewer")
    # A ** either stays within one name, or runs from the end of one to the start of a later one.
    for readings in itertools.product(*((f"*{part}", f"*{_GAP}*{part}") for part in others)):
        runs = (first + "".join(readings)).split(_GAP)
        yield _Rule(pattern, tuple(map(_compile, runs)), anchored, folders_only)


def _compile(run: str) -> _Run:
    return tuple(re.compile(fnmatch.translate(name)) for name in run.split("/"))


def _core_of(pattern: str) -> str:
    """The pattern without the slashes at its ends."""
    try:
        core = _text(os.fsencode(pattern)).removeprefix("./").strip("/") if isinstance(pattern, str) else ""
    except UnicodeEncodeError:
        core = ""
    if not core or _GAP in core:
        raise UsageError(f"--exclude takes a pattern such as '*.tmp' or cache/, not {pattern!r}")
    return core


def _find_ambiguity(core: str) -> str | None:
    """What rsync and `fnmatch` would read in two ways, if anything, and how to say it instead."""
    if core == "!" or core.startswith(("+ ", "- ")):
        return f"is one of rsync's filter rules: give a plain pattern, with ? for a leading '{core[0]}'"
    if "\\" in core and re.search(r"[*?[]", core):
        return "has both a backslash and a wildcard: write [*] for a plain *, or ? for a backslash"
    for brackets in _BRACKETS.findall(core):
        if brackets.startswith("[^"):
            return "has [^...]: write [!...] for any other character"
        if "[:" in brackets[1:]:
            return "has a class such as [:digit:]: write a range such as [0-9]"
        if "/" in brackets or "**" in brackets:
            return "has / or ** inside [...]: take it out"
    return None


def _text(path: bytes) -> str:
    """The same on both sides, whatever their locales."""
    return path.decode("utf-8", "surrogateescape")
