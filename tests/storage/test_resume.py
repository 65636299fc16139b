"""Partial folders: what is taken from them, and when they go."""

import os
import random
import time

from ncbroadcast import limits
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.sink.partial_folder import StagedNames
from tests.storage.support import deliver, file, fill, folder, prepared

DATA = random.Random(0).randbytes(450)
ENTRIES = [folder(b"docs"), file(b"a.txt", 250, 0), file(b"b.bin", 200, 0)]


def received(out):
    assert os.listdir(out) == ["docs"]
    return (out / "docs" / "a.txt").read_bytes() + (out / "docs" / "b.bin").read_bytes()


def interrupt(out, entries, *offsets):
    with prepared(out, entries, resumable=True) as (sink, _):
        for offset in offsets:
            sink.write(offset, memoryview(DATA[offset : offset + 100]))


def abandoned(out, name, age):
    partial = out / f".ncb-partial-v1-{name}"
    partial.mkdir()
    (partial / "0").write_bytes(b"x")
    os.utime(partial, (time.time() - age,) * 2)
    return partial


def test_a_stored_format_1_partial_folder_is_resumed(out):
    """Left on people's disks: every later release must take it up."""
    partial = out / ".ncb-partial-v1-bc44f384619a8afe"
    partial.mkdir()
    (partial / "1").write_bytes(DATA[:250])
    (partial / "2").write_bytes(DATA[250:330])
    assert deliver(out, ENTRIES, DATA) == [3, 4]
    assert received(out) == DATA


def test_a_stored_format_2_partial_folder_is_resumed(out):
    partial = out / ".ncb-partial-v2-46b42b4229cd7a39.local"
    partial.mkdir()
    (partial / "6b7bef3809ab21b4542543482220ea80").write_bytes(DATA[:250])
    assert deliver(out, ENTRIES, DATA) == [2, 3, 4]
    assert received(out) == DATA


def test_a_partial_copy_survives_changes_to_its_neighbours(out):
    interrupt(out, ENTRIES, 0, 100)
    grown = [ENTRIES[0], file(b"0.new", 100, 0), *ENTRIES[1:]]
    assert deliver(out, grown, bytes(range(100)) + DATA) == [0, 3, 4, 5]


def test_what_an_earlier_transfer_staged_does_not_show_through_zeros(out):
    entries, size = [file(b"image", 200_000)], 200_000
    with prepared(out, entries, resumable=True) as (sink, _):
        sink.write(0, memoryview(b"x" * size))
    with prepared(out, entries) as (sink, _):
        sink.write(0, memoryview(b"y" + bytes(size // 2 - 1)))
        sink.write_zeros(size // 2, size // 2)
        sink.commit()
    assert (out / "image").read_bytes() == b"y" + bytes(size - 1)


def test_only_the_holes_are_sent_again(out):
    interrupt(out, ENTRIES, 100, 200, 400)
    assert deliver(out, ENTRIES, DATA) == [0, 3]
    assert received(out) == DATA


def test_a_source_that_changed_meanwhile_costs_only_the_changed_blocks(out):
    interrupt(out, ENTRIES, 0, 100, 200, 300)
    changed = DATA[:150] + b"changed" + DATA[157:]
    assert deliver(out, [entry._replace(mtime_ns=5) for entry in ENTRIES], changed) == [1, 4]
    assert received(out) == changed


def test_nothing_in_a_partial_folder_is_trusted(out):
    interrupt(out, ENTRIES, 0)
    [partial] = out.iterdir()
    for name in *(StagedNames(Manifest(ENTRIES))[index].decode() for index in range(3)), "f" * 32, "notes":
        (partial / name).write_bytes(b"rubbish" * 100)
    assert deliver(out, ENTRIES, DATA) == [0, 1, 2, 3, 4]
    assert received(out) == DATA


def test_nothing_is_left_if_there_is_nothing_to_resume(out):
    interrupt(out, ENTRIES)
    with prepared(out, ENTRIES, resumable=False) as (sink, candidates):
        fill(sink, candidates, DATA)
    assert os.listdir(out) == []


def test_old_partials_are_pruned_and_nothing_else(out):
    abandoned(out, "old", limits.STALE_PARTIAL_SECONDS + 600)
    recent = abandoned(out, "recent", limits.STALE_PARTIAL_SECONDS - 600)
    others = [out / ".ncb-partial-v3-later-format", out / "mine"]
    for other in others:
        other.mkdir()
        os.utime(other, (0, 0))
    deliver(out, [file(b"a")])
    assert set(out.iterdir()) == {recent, *others, out / "a"}


def test_only_the_newest_partials_are_kept(out):
    partials = [abandoned(out, number, 60 * number) for number in range(1, 2 * limits.MAX_STALE_PARTIALS)]
    deliver(out, [file(b"a")])
    assert set(out.iterdir()) == {out / "a", *partials[: limits.MAX_STALE_PARTIALS - 1]}


def test_a_partial_in_use_is_not_pruned(out):
    with prepared(out, ENTRIES) as (sink, candidates):
        fill(sink, candidates, DATA)
        os.utime(next(out.iterdir()), (0, 0))
        interrupt(out, [file(b"other")])
        sink.commit()
    assert received(out) == DATA
