"""Finds the names that a file system may take for the same."""

import os
import unicodedata
from collections.abc import Sequence

from ncbroadcast.storage.descriptors import list_folder
from ncbroadcast.storage.format.manifest import Entry
from ncbroadcast.storage.sink.output_tree import OutputTree


def folded(name: bytes) -> bytes:
    """Equal for names that some file system confuses: by case, Unicode form, or a trailing dot or space."""
    if name.isascii():
        return name.lower().rstrip(b". ")
    text = unicodedata.normalize("NFKD", os.fsdecode(name)).upper().casefold()
    return text.encode(errors="surrogatepass").rstrip(b". ")


def find_lookalikes(entries: Sequence[Entry]) -> dict[int, list[int]]:
    """For each entry that has any, the earlier ones in its folder whose names fold alike."""
    keys = list(zip([entry.parent for entry in entries], _all_folded(entries), strict=True))
    if len(set(keys)) == len(keys):
        return {}
    groups: dict[tuple[int, bytes], list[int]] = {}
    lookalikes = {}
    for index, key in enumerate(keys):
        group = groups.setdefault(key, [])
        if group:
            lookalikes[index] = group[:8]  # bounds the work, whatever a manifest holds
        group.append(index)
    return lookalikes


def _all_folded(entries: Sequence[Entry]) -> list[bytes]:
    names = [entry.name for entry in entries]
    joined = b"/".join(names) + b"/"
    if joined.isascii() and b"./" not in joined and b" /" not in joined:
        return joined.lower().split(b"/")[:-1]  # far quicker than a name at a time
    return list(map(folded, names))


class CollisionCheck:
    """Checks for collisions in the folders themselves: rules can differ by folder, or be unknown to us."""

    def __init__(self, tree: OutputTree) -> None:
        self._tree = tree
        self._listings: dict[int, set[bytes]] = {}
        self._folded: dict[int, set[bytes]] = {}

    def collides(self, entry: Entry, lookalikes: Sequence[bytes]) -> bool:
        """Whether what is found under an entry's name is really another entry. `lookalikes` exist too."""
        if entry.parent not in self._listings:
            self._listings[entry.parent] = set(list_folder(self._tree.folder(entry.parent)))
        listed = self._listings[entry.parent]
        if entry.name in listed and listed.issuperset(lookalikes):
            return False
        if self._has_alias(entry, lookalikes):
            return False
        # Another host may have placed it since the listing was made, so only a new one can show a collision.
        self._folded.pop(entry.parent, None)
        listed = self._listings[entry.parent] = set(list_folder(self._tree.folder(entry.parent)))
        return not (listed.issuperset((entry.name, *lookalikes)) or self._has_alias(entry, lookalikes))

    def _has_alias(self, entry: Entry, lookalikes: Sequence[bytes]) -> bool:
        """With no lookalike in this transfer, an older copy under another spelling is fine."""
        if entry.parent not in self._folded:
            self._folded[entry.parent] = set(map(folded, self._listings[entry.parent]))
        return not lookalikes and folded(entry.name) in self._folded[entry.parent]
