"""Data that a folder has under other names is not sent again, and looking for it is cheap and confined."""

import os
import random
from pathlib import Path

import pytest

from ncbroadcast.storage.sink.basis_tree import OldTree
from ncbroadcast.storage.source.files import FileSource
from ncbroadcast.storage.volumes import Volume
from tests.support.disks import FolderDisk
from tests.support.virtual import World

SIZE = 2_000_000


def noise(seed, size=SIZE):
    return random.Random(seed).randbytes(size)


A, B = noise("a"), noise("b")
UNRELATED = {f"other-{number}": noise(number) for number in range(5)}
SMALL = {f"{number // 10}/{number % 10}.py": noise(number, 300 + number % 7 * 900) for number in range(400)}


def under(folder, files):
    return {f"{folder}/{name}": data for name, data in files.items()}


class Update:
    """Sends the folder `tree` to one receiver."""

    def __init__(self, scratch, new, old, **options):
        self.source, self.disk = FolderDisk(scratch / "source"), FolderDisk(scratch / "out", **options)
        self.source.fill(under("tree", new))
        self.disk.fill(under("tree", old))
        self.tree = self.disk.path / "tree"
        for path in self.disk.files("tree"):  # so that no time matches by chance
            os.utime(self.disk.path / path, (0, 0))

    def start(self, mbit=100):
        self.world = World()
        self.host = self.world.add_receiver()
        self.host.disk = self.disk
        source = FileSource([self.source.path / "tree"])
        self.sender = self.world.add_sender(source, receivers=1, block_packets=128, mbit=mbit)

    def share_sent(self):
        self.start()
        self.world.run(seconds=60)
        assert self.sender.summary.ok
        for path, data in self.source.files("tree").items():
            assert (self.disk.path / path).read_bytes() == data
        return self.sender.bytes_sent / self.sender.source.size


@pytest.fixture
def walks(monkeypatch):
    """The names that each walk of the old tree has found."""
    found, files = [], OldTree.files

    def record(*arguments, **options):
        listed = files(*arguments, **options)
        found.append({each.path[0] for each in listed})
        return listed

    monkeypatch.setattr(OldTree, "files", record)
    return found


CHANGES = {
    "renamed": ({"new": A}, {"old": A}),
    "copied": ({"a": A, "copy": A}, {"a": A}),
    "moved": ({"to/a": A}, {"from/deep/a": A}),
    "names swapped": ({"a": A, "b": B}, {"a": B, "b": A}),
    "joined": ({"both": A + B}, {"a": A, "b": B}),
    "edited among others of its size": ({"new": A[:-9000] + B[:9000]}, UNRELATED | {"other-2b": A}),
    "with insertions": ({"new": B[:999] + A[:900_000] + B[:77] + A[900_000:]}, UNRELATED | {"old": A + b"!"}),
    "cut at both ends": ({"new": A[500_001:-500_000]}, UNRELATED | {"old": A}),
    "folder renamed": (under("lib-1.1", SMALL), under("lib-1.0", SMALL)),
    "folder renamed and edited": (
        under("lib-1.1", SMALL),
        under("lib-1.0", SMALL | {name: SMALL[name][3:] for name in list(SMALL)[::99]}),
    ),
}


@pytest.mark.parametrize(("new", "old"), CHANGES.values(), ids=CHANGES)
def test_data_under_another_name_is_not_sent(tmp_path, new, old):
    assert Update(tmp_path, new, old).share_sent() < 0.04


def test_small_files_of_one_size_are_told_apart_by_their_times(tmp_path):
    files = [noise(number, 3000) for number in range(200)]
    update = Update(
        tmp_path, under("new", dict(enumerate(files))), under("old", dict(enumerate(files[::-1])))
    )
    for number in range(200):
        os.utime(update.source.path / f"tree/new/{number}", (number, number))
        os.utime(update.tree / f"old/{199 - number}", (number, number))
    assert update.share_sent() < 0.04


def test_renamed_hard_links_are_found_and_joined(tmp_path):
    update = Update(tmp_path, {"a": A}, {"old": A})
    os.link(update.source.path / "tree/a", update.source.path / "tree/b")
    assert update.share_sent() < 0.02
    assert (update.tree / "a").samefile(update.tree / "b")


def test_a_resumed_file_is_completed_from_another_name(tmp_path):
    update = Update(tmp_path, {"new": A + B}, {})
    update.start(mbit=10)
    update.world.run(lambda: update.sender.bytes_sent > 1.3 * SIZE)
    update.host.crash()
    update.disk.fill({"tree/old": B})
    assert update.share_sent() < 0.02


@pytest.mark.parametrize("length", [7_000_000, 8_000_000, 9_000_000])
def test_a_long_new_file_does_not_hide_the_renamed_one_after_it(tmp_path, length):
    update = Update(tmp_path, {"1": noise("long", length), "2": A}, {"old": A})
    assert update.share_sent() < 1.07 * length / (length + SIZE)


def test_little_is_read_of_unrelated_files(tmp_path, monkeypatch):
    update = Update(tmp_path, {"new": A}, {f"old-{number}": b"!" for number in range(100)})
    for number in range(100):
        os.truncate(update.tree / f"old-{number}", 10**9)
    lengths, read = [], OldTree.read
    monkeypatch.setattr(OldTree, "read", lambda *given: (lengths.append(given[-1]), read(*given))[1])
    assert update.share_sent() < 1.07
    assert 0 < sum(lengths) < 5 * SIZE


@pytest.mark.parametrize("old", [A, A[:5000] + B[:9000] + A[14_000:], A[1:]], ids=["same", "edit", "shift"])
def test_the_tree_is_not_walked_while_each_file_has_its_own_copy(tmp_path, walks, old):
    assert Update(tmp_path, SMALL | {"a": A}, SMALL | {"a": old}).share_sent() < 0.04
    assert not walks


@pytest.mark.parametrize("authenticated", [False, True])
def test_without_overwrite_only_an_authenticated_sender_learns_of_other_names(tmp_path, authenticated):
    update = Update(tmp_path, {"new": A}, {"secret": A}, overwrite=False, authenticated=authenticated)
    assert (update.share_sent() < 1) == authenticated


@pytest.mark.parametrize("authenticated", [False, True])
def test_nor_does_a_stranger_learn_of_what_it_could_not_replace(tmp_path, monkeypatch, authenticated):
    update = Update(tmp_path, {"new": A}, {"locked/secret": A}, authenticated=authenticated)
    locked, access = (update.tree / "locked").stat(), os.access
    monkeypatch.setattr(os, "geteuid", lambda: locked.st_uid + 1)

    def access_unless_locked(path, mode, dir_fd=None, **options):
        is_locked = os.path.samestat(os.stat(path, dir_fd=dir_fd), locked)
        return not is_locked and access(path, mode, dir_fd=dir_fd, **options)

    monkeypatch.setattr(os, "access", access_unless_locked)
    assert (update.share_sent() < 1) == authenticated


def test_the_search_stays_inside_what_is_sent(tmp_path, monkeypatch, walks):
    update = Update(tmp_path, {"new": A}, {"mount/mounted": A, ".ncb-partial-v2-x/staged": A, "plain": B})
    update.disk.fill({"beside/outside": A})
    (update.tree / "to-folder").symlink_to("../beside")
    (update.tree / "to-file").symlink_to("../beside/outside")
    os.mkfifo(update.tree / "pipe")
    mount, of = (update.tree / "mount").stat(), Volume.of
    monkeypatch.setattr(
        Volume,
        "of",
        lambda folder: Volume(0, "") if os.path.samestat(os.fstat(folder), mount) else of(folder),
    )
    assert update.share_sent() > 1
    assert walks == [{b"plain"}]


@pytest.mark.parametrize("replace", [os.mkfifo, lambda path: Path(path).symlink_to("../outside")])
def test_a_file_that_is_replaced_after_the_walk_is_not_opened(tmp_path, monkeypatch, replace):
    update = Update(tmp_path, {"new": A}, {"old": A})
    files, opened, open_ = OldTree.files, [], os.open

    def walk_and_replace(*arguments, **options):
        listed = files(*arguments, **options)
        (update.tree / "old").rename(update.disk.path / "outside")
        replace(update.tree / "old")
        return listed

    monkeypatch.setattr(OldTree, "files", walk_and_replace)
    monkeypatch.setattr(
        os, "open", lambda name, *rest, **at: (opened.append(name), open_(name, *rest, **at))[1]
    )
    assert update.share_sent() > 1
    assert b"old" not in opened
