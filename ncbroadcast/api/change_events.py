"""Turns the receivers' encoded lists of changes into events, with the paths that the manifest gives."""

import asyncio
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from ncbroadcast.events import ChangeCounts, Changes, Event, Notice, Summary
from ncbroadcast.protocol.sender.roster.expected import listed
from ncbroadcast.storage.format.changes import ChangeList
from ncbroadcast.storage.format.manifest import Manifest

_EVENT_BYTES = 8_000  # of paths: even with every byte escaped, a line of JSON stays under 64 KiB


async def tell_changes(
    groups: list[tuple[list[str], bytes | None]],
    manifest: Manifest,
    summary: Summary,
    on_event: Callable[[Event], object],
) -> Summary:
    """Emits each group's changes, and gives the summary with their counts."""
    counted = []
    for names, encoded in groups:
        changes = ChangeList.decode(encoded or b"", len(manifest.entries))
        if changes is None:
            problem = f"the list of changes at {listed(names)} did not arrive"
            on_event(Notice("no-change-list", problem))
            if summary.dry_run and summary.ok:  # the list was its whole purpose
                summary = replace(summary, ok=False, reason=f"{problem}: try again")
            continue
        counted.append(ChangeCounts(tuple(names), changes.counts()))
        for warning in changes.warnings:
            on_event(warning.notice(f"at {listed(names)}, "))
        for action, attributes, paths in changes.by_action(manifest):
            for batch in _batches(paths):
                on_event(Changes(tuple(names), summary.dry_run, action, attributes, batch))
                await asyncio.sleep(0)
    return replace(summary, changes=tuple(counted))


def _batches(paths: Iterable[bytes]) -> Iterator[tuple[str, ...]]:
    batch: list[bytes] = []
    size = 0
    for path in paths:
        batch.append(path)
        size += len(path) + 1
        if size >= _EVENT_BYTES:
            yield _decoded(batch)
            batch, size = [], 0
    if batch:
        yield _decoded(batch)


def _decoded(paths: list[bytes]) -> tuple[str, ...]:
    return tuple(os.fsdecode(b"\0".join(paths)).split("\0"))
