"""`--exclude`: shell patterns, matched much as rsync and git match them."""

import fnmatch
import os
import re
from collections.abc import Sequence

from ncbroadcast.errors import UsageError


class Exclusions:
    """A pattern matches a path's last names. `/x` or `./x` starts at the top, and `x/` is a folder."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self.unused = dict.fromkeys(patterns)
        self.patterns = tuple(self.unused)
        self._rules: list[tuple[str, re.Pattern[str], bool, bool]] = []
        for pattern in self.unused:
            core = pattern.removeprefix("./").strip("/") if isinstance(pattern, str) else ""
            if not core:
                raise UsageError(f"--exclude takes a pattern such as '*.tmp' or cache/, not {pattern!r}")
            anchored = pattern.startswith(("/", "./"))
            expression = re.compile(fnmatch.translate(core))
            self._rules.append((pattern, expression, anchored, pattern.endswith("/")))

    def __bool__(self) -> bool:
        return bool(self._rules)

    def match(self, path: bytes, folder: bool) -> bool:
        """`path` is as received. An anchored pattern may start at its first name, or at its second."""
        names = os.fsdecode(path).split("/")
        for pattern, expression, anchored, folders_only in self._rules:
            starts = range(min(2, len(names)) if anchored else len(names))
            if "/" not in pattern.rstrip("/"):
                starts = range(len(names) - 1, len(names))  # only the last name
            if (folder or not folders_only) and any(expression.match("/".join(names[at:])) for at in starts):
                self.unused.pop(pattern, None)
                return True
        return False
