import os
import re
import shutil
import stat
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from ncbroadcast import limits
from ncbroadcast.errors import Status, UsageError
from ncbroadcast.storage.format.annex import Annex
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.format.options import MirrorOptions
from ncbroadcast.storage.source import file_list, stamps
from ncbroadcast.storage.source.files import FileSource
from tests.storage.support import as_ordinary_user, deliver, fails, snapshot
from tests.support.tools import unavailable

DELETE = MirrorOptions(delete=True)


@pytest.fixture
def tree(tmp_path):
    root = tmp_path / "in" / "tree"
    (root / "sub").mkdir(parents=True)
    (root / "sub" / "data").write_bytes(b"0123456789")
    return root


def read(source, offset, length):
    buffer = bytearray(length)
    assert source.read(offset, memoryview(buffer)) == length
    return bytes(buffer)


def entries_of(source):
    return Manifest.decode(source.manifest).entries


def test_a_tree_arrives_as_it_was(tree, out):
    (tree / "empty folder").mkdir(0o750)
    (tree / "empty").touch(0o600)
    (tree / os.fsdecode(b"caf\xe9 \n")).write_bytes(bytes(range(250)))
    (tree / "run").write_text("#!/bin/sh\n")
    (tree / "run").chmod(0o755)
    (tree / "dangling").symlink_to("/no/such/place")
    (tree / "loop").symlink_to(".")
    os.utime(tree / "sub", ns=(0, -(10**9)))
    source = FileSource([tree])
    deliver(out, entries_of(source), read(source, 0, source.size))
    assert not source.find_doubtful()
    assert snapshot(out) == snapshot(tree.parent)
    assert (source.title, source.size) == ("tree", 270)


def test_a_named_symlink_is_followed_and_keeps_its_own_name(tree):
    (tree / "latest").symlink_to("sub/data")
    source = FileSource([tree / "latest", f"{tree}/sub/."])
    assert [(entry.name, entry.size) for entry in entries_of(source)] == [
        (b"latest", 10),
        (b"sub", 0),
        (b"data", 10),
    ]
    assert read(source, 8, 4) == b"8901"
    assert source.title == "latest and 1 more"


def test_the_origin_tells_a_restart_from_another_source(tree):
    assert FileSource([tree]).origin == FileSource([f"{tree}/"]).origin != FileSource([tree / "sub"]).origin


def test_setuid_bits_are_not_sent(tree):
    (tree / "sub" / "data").chmod(0o6755)
    assert entries_of(FileSource([tree / "sub" / "data"]))[0].mode == stat.S_IFREG | 0o755


def test_special_files_are_skipped_in_a_folder_and_refused_by_name(tree):
    os.mkfifo(tree / "pipe")
    source = FileSource([tree])
    assert source.notices[0].message.endswith("tree/pipe") and len(entries_of(source)) == 3
    for special in tree / "pipe", "/dev/null":
        with pytest.raises(UsageError, match="stream it with ncb-send - <"):
            FileSource([special])


@pytest.mark.skipif(not os.path.exists("/proc/version"), reason="this system has no /proc")
def test_a_file_that_hides_its_size_is_not_sent_empty():
    with pytest.raises(UsageError, match="stream it"):
        FileSource(["/proc/version"])


def test_wrong_calls_are_explained(tree, monkeypatch):
    for paths, cause in ([], "nothing to send"), ([tree / "absent"], "No such file"), ([tree, tree], "twice"):
        with pytest.raises(UsageError, match=cause):
            FileSource(paths)
    monkeypatch.setattr(limits, "MAX_FILES", 2)
    with pytest.raises(UsageError, match="over 2 files"):
        FileSource([tree])


def test_what_cannot_be_read_is_refused_before_anything_is_sent(tmp_path):
    def check():
        Path("file").touch(0o200)
        Path("file").write_text("an empty one would be opened anyway")
        Path("folder").mkdir(0o300)
        for name in "file", "folder":
            with pytest.raises(UsageError, match=f"cannot read {name}: Permission denied"):
                FileSource([name])
        Path("folder").rmdir()

    as_ordinary_user(tmp_path, check)


def rewrite_and_backdate(path):
    before = path.stat()
    for _ in range(100_000):  # until the file system's clock has ticked
        path.write_bytes(b"9876543210")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        if path.stat().st_ctime_ns != before.st_ctime_ns:
            return


CHANGES = {
    "grown": lambda path: os.truncate(path, 11),
    "shrunk": lambda path: os.truncate(path, 3),
    "removed": Path.unlink,
    "now a pipe": lambda path: (path.unlink(), os.mkfifo(path)),
    "now a folder": lambda path: (path.unlink(), path.mkdir()),
    "its folder now a file": lambda path: (shutil.rmtree(path.parent), path.parent.touch()),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_noticed(tree, change):
    source = FileSource([tree])
    CHANGES[change](tree / "sub" / "data")
    with fails(Status.SOURCE_CHANGED, "sub/data changed while it was sent"):
        read(source, 0, 2)
    with fails(Status.SOURCE_CHANGED, "sub/data changed while it was sent"):
        source.find_doubtful()


@pytest.mark.parametrize(
    "change", [rewrite_and_backdate, lambda path: Path(shutil.copy2(path, f"{path}.new")).replace(path)]
)
def test_a_file_that_may_have_changed_is_doubted_and_no_other(tree, change):
    (tree / "first").write_bytes(b"abc")
    source = FileSource([tree])
    change(tree / "sub" / "data")
    assert list(source.find_doubtful()) == [(3, 13)]
    assert "sub/data changed" in source.changed_at(0, 13).reason


def kinds(source):
    return {notice.kind: notice.message for notice in source.notices}


@pytest.mark.parametrize(
    ("target", "escapes"),
    [("data", False), ("../sub/data", False), ("../../tree", False), ("../../other", True), ("/etc", True)],
)
def test_symlinks_that_lead_out_are_announced(tree, target, escapes):
    (tree / "sub" / "link").symlink_to(target)
    assert list(kinds(FileSource([tree]))) == ["outside-links"] * escapes


def test_what_will_be_lost_is_announced_once(tree):
    os.link(tree / "sub" / "data", tree / "again")
    assert kinds(FileSource([tree])) == {}
    (tree / "sub").chmod(0o1755)
    (notice,) = FileSource([tree]).notices
    assert "special mode bits (1)" in notice.message


def test_other_owners_are_announced(tree, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 4321)
    assert "owners (3)" in kinds(FileSource([tree]))["not-kept"]


def test_following_links(tree):
    (tree / "folder").symlink_to("sub")
    (tree / "sub" / "up").symlink_to("..")
    source = FileSource([tree], follow_links=True)
    listed = [(entry.name, entry.size, entry.target) for entry in entries_of(source)]
    inside = [(b"data", 10, b""), (b"up", 0, b"..")]
    assert listed == [(b"tree", 0, b""), (b"folder", 0, b""), *inside, (b"sub", 0, b""), *inside]
    assert read(source, 8, 4) == b"8901" and not source.notices


@pytest.mark.parametrize(
    ("target", "cause"), [("gone", "cannot follow"), ("link", "cannot follow"), ("..", "inside itself")]
)
def test_links_that_cannot_be_followed_are_named(tree, target, cause):
    (tree / "link").symlink_to(target)
    with pytest.raises(UsageError, match=cause):
        FileSource([tree], follow_links=True)


def test_offsets_past_4_gib(tree):
    with open(tree / "large", "wb") as large:
        large.seek(5 << 30)
        large.write(b"end")
    source = FileSource([tree])
    assert source.size == (5 << 30) + 13
    assert read(source, (5 << 30) - 1, 6) == b"\0end01"
    (tree / "large").unlink()


@pytest.mark.parametrize(
    ("pattern", "left"),
    [
        ("*.o", "a.c build build/a.c src src/build"),
        ("build", "a.c a.o src"),
        ("build/", "a.c a.o src src/build"),
        ("/build", "a.c a.o src src/build"),
        ("./a.c", "a.o build build/a.c src src/build"),
        ("build/*.c", "a.c a.o build src src/build"),
        ("top/src", "a.c a.o build build/a.c"),
    ],
)
def test_exclusions(tmp_path, pattern, left):
    for name in "a.c", "a.o", "build/a.c", "src/build":
        (tmp_path / "top" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "top" / name).touch()
    source = FileSource([f"{tmp_path}/top/"], exclude=[pattern, "nothing"])
    listed = Manifest.decode(source.manifest)
    assert [listed.path(index)[4:].decode() for index in range(1, len(listed.entries))] == left.split()
    assert [notice.message for notice in source.notices] == ["--exclude 'nothing' matches nothing"]


def test_what_is_excluded_need_not_be_readable(tree):
    (tree / "dangling").symlink_to("gone")
    assert len(FileSource([tree], follow_links=True, exclude=["dangling"]).listed.entries) == 3


def test_the_deepest_tree_is_sent_and_a_deeper_one_refused(tree):
    deepest = tree.joinpath(*"d" * (limits.MAX_FOLDER_DEPTH - 1))
    deepest.mkdir(parents=True)
    FileSource([tree])
    deepest.joinpath(*"d" * 400).mkdir(parents=True)
    with pytest.raises(UsageError, match="more than 128 folders deep"):
        FileSource([tree])


def test_each_change_is_reported_once(tree):
    source = FileSource([tree])
    for _ in range(2):
        rewrite_and_backdate(tree / "sub" / "data")
        assert list(source.find_doubtful()) == [(0, 10)]
        assert not source.find_doubtful()


def test_a_change_that_a_read_comes_across_is_still_reported(tree):
    source = FileSource([tree])
    rewrite_and_backdate(tree / "sub" / "data")
    read(source, 0, 10)
    assert list(source.find_doubtful()) == [(0, 10)]


@pytest.mark.parametrize(("ctime_ns", "least_wait"), [(5_000_000_001, 0.01), (5_000_000_000, 1.9)])
def test_a_fresh_stamp_is_not_trusted_within_its_tick(tree, monkeypatch, ctime_ns, least_wait):
    waits = []
    monkeypatch.setattr(stamps, "time", SimpleNamespace(time_ns=lambda: ctime_ns + 1000, sleep=waits.append))
    alter_status(monkeypatch, st_ctime_ns=ctime_ns)
    source = FileSource([tree])
    assert len(waits) == 1
    os.utime(tree / "sub" / "data", (1, 1))
    assert source.find_doubtful() and len(waits) == 2
    assert min(waits) > least_wait


def alter_status(monkeypatch, **fields):
    """Makes the file system report these of every ordinary file, and times long past of the rest."""

    def altered(*arguments, **options):
        status = real(*arguments, **options)
        reported = {name: getattr(status, name) for name in dir(status) if name.startswith("st_")}
        return SimpleNamespace(**reported | (fields if stat.S_ISREG(status.st_mode) else {"st_ctime_ns": 1}))

    real = os.stat
    monkeypatch.setattr(os, "stat", altered)


def test_an_inode_number_alone_does_not_make_a_hard_link(tree, monkeypatch):
    (tree / "other").write_bytes(b"9876543210")
    os.utime(tree / "other", (1, 1))
    alter_status(monkeypatch, st_ino=7, st_nlink=2)
    assert FileSource([tree / "sub" / "data"]).annex == b""


def test_with_quick_a_new_time_is_a_change_and_a_new_mode_is_not(tree):
    quick, thorough = FileSource([tree], quick=True), FileSource([tree])
    (tree / "sub" / "data").chmod(0o600)
    assert quick.find_doubtful()
    os.utime(tree / "sub" / "data", (1, 1))
    assert thorough.find_doubtful()
    with fails(Status.SOURCE_CHANGED, "sub/data changed"):
        quick.find_doubtful()


def test_a_symlink_that_takes_the_place_of_a_file_is_not_followed(tree):
    source = FileSource([tree])
    (tree / "sub" / "data").rename(tree.parent / "secret")
    (tree / "sub" / "data").symlink_to(tree.parent / "secret")
    with fails(Status.SOURCE_CHANGED, "sub/data changed"):
        read(source, 0, 10)


def test_a_folder_that_cannot_be_searched_is_not_taken_for_empty(tmp_path):
    def check():
        Path("top/folder").mkdir(parents=True)
        Path("top/folder/file").touch()
        for mode in 0o600, 0o300:
            Path("top/folder").chmod(mode)
            with pytest.raises(UsageError, match=r"cannot read top/folder.*Permission denied"):
                FileSource(["top"], options=DELETE)
        Path("top/folder").chmod(0o700)

    as_ordinary_user(tmp_path, check)


@pytest.mark.parametrize("replaced", [False, True])
def test_a_folder_that_goes_while_it_is_listed_is_not_taken_for_empty(tree, monkeypatch, replaced):
    def remove_then_list(descriptor):
        monkeypatch.undo()
        shutil.rmtree(tree)
        if replaced:
            tree.mkdir()
        return os.listdir(descriptor)

    monkeypatch.setattr(os, "listdir", remove_then_list)
    with pytest.raises(UsageError, match="was replaced" if replaced else "No such file"):
        FileSource([tree], options=DELETE)


@pytest.mark.parametrize("replaced", [False, True])
def test_a_folder_that_was_listed_half_way_through_its_removal(tree, replaced):
    (tree / "sub" / "data").unlink()
    copying, mirroring = FileSource([tree]), FileSource([tree], options=DELETE)
    (tree / "sub").rmdir()
    if replaced:
        (tree / "sub").touch()
    assert not copying.find_doubtful()
    with fails(Status.SOURCE_CHANGED, "tree/sub changed"):
        mirroring.find_doubtful()


def test_a_mirror_fails_if_a_folder_gains_a_name_that_would_have_been_sent(tree):
    os.mkfifo(tree / "sub" / "pipe")
    copying, mirroring = FileSource([tree]), FileSource([tree], options=DELETE, exclude=["cache/"])
    for name in "cache", ".ncb-partial-x":
        (tree / "sub" / name).mkdir()
    assert not mirroring.find_doubtful()
    (tree / "sub" / "new").touch()
    assert not copying.find_doubtful()
    with fails(Status.SOURCE_CHANGED, "tree/sub changed"):
        mirroring.find_doubtful()


@pytest.mark.parametrize("change", [Path.touch, lambda path: path.symlink_to("v2"), lambda path: None])
def test_a_symlink_that_changes_fails_the_transfer(tree, change):
    (tree / "current").symlink_to("v1")
    source = FileSource([tree])
    assert not source.find_doubtful()
    (tree / "current").unlink()
    change(tree / "current")
    with fails(Status.SOURCE_CHANGED, "tree/current changed"):
        source.find_doubtful()


@pytest.mark.parametrize(
    ("path", "name"), [("current/..", b"sub"), ("current/.././", b"sub"), ("current/.", b"current")]
)
def test_a_path_through_a_symlink_is_named_after_what_it_lists(tree, path, name):
    (tree / "sub" / "v1").mkdir()
    (tree / "current").symlink_to("sub/v1")
    assert entries_of(FileSource([f"{tree}/{path}"]))[0].name == name


def test_the_root_folder_has_no_name():
    with pytest.raises(UsageError, match="/ has no name"):
        FileSource(["/"], exclude=["?*"])


def test_patterns_from_an_iterator_reach_the_receiver(tree):
    source = FileSource([tree], exclude=iter([".env"]), options=DELETE)
    assert Manifest.decode(source.manifest).exclusions.match(b"tree/.env", False)
    assert "spares what receivers have" in kinds(source)["unmatched"]


def test_a_symlink_that_takes_the_place_of_a_folder_is_not_listed(tree, monkeypatch):
    def swap(path, *, follow):
        if path.endswith(b"/sub"):
            (tree / "sub").rename(tree.parent / "elsewhere")
            (tree / "sub").symlink_to(tree.parent / "elsewhere")
        return {}

    monkeypatch.setattr(file_list, "read_xattrs", swap)  # which comes between the stat and the listing
    with pytest.raises(UsageError, match=r"cannot read .*tree/sub"):
        FileSource([tree])


def test_a_receiver_is_told_what_to_spare(tree):
    os.mkfifo(tree / "sub" / "pipe")
    listed = Manifest.decode(FileSource([tree], exclude=["*.log"], options=DELETE).manifest)
    assert listed.skipped == {(1, b"pipe")} and listed.exclusions.match(b"tree/a.log", False)


def set_acl(path, rules):
    if not shutil.which("setfacl"):
        unavailable("acl is not installed")
    subprocess.run(["setfacl", "-m", rules, path], check=True)


@pytest.mark.parametrize(("rules", "sent"), [("g::-,m::rw", 0o600), ("g::rwx,m::rx", 0o650), ("g::r", 0o640)])
def test_the_mask_of_an_acl_does_not_become_the_right_of_the_group(tree, rules, sent):
    (tree / "sub" / "data").chmod(0o600)
    set_acl(tree / "sub" / "data", f"u:1000:rw,{rules}")
    os.setxattr(tree / "sub", "user.note", b"")
    source = FileSource([tree])
    assert entries_of(source)[-1].mode == stat.S_IFREG | sent
    assert re.search(r"extended attributes \(1\), ACLs \(1\).*--archive", kinds(source)["not-kept"])


def test_an_archive_lists_what_a_copy_would_lose(tree):
    data = tree / "sub" / "data"
    data.chmod(0o4600)
    set_acl(data, "u:1000:rw")
    os.setxattr(data, "user.note", b"text")
    os.setxattr(data, "user.rsync.%stat", b"not copied by rsync either")
    os.mkfifo(tree / "pipe")
    (tree / "link").symlink_to("pipe")
    for name in "link", "pipe", "sub/data":
        os.link(tree / name, tree / f"{name}2", follow_symlinks=False)
    source = FileSource([tree], options=MirrorOptions(archive=True))
    listed = Manifest.decode(source.manifest)
    assert [entry.name for entry in listed.entries] == b"tree link pipe sub data link2 pipe2 data2".split()
    assert Annex.decode(source.annex, listed).links == {5: 1, 6: 2, 7: 4}
    assert listed.entries[4].mode == stat.S_IFREG | 0o4660 and listed.owner(7) == (os.geteuid(), os.getegid())
    assert listed.xattrs[4].keys() - {b"security.selinux"} == {b"user.note", b"system.posix_acl_access"}
    assert not source.notices

    os.removexattr(data, "user.note")  # as with rsync, what was listed is sent
    assert list(source.find_doubtful()) == [(0, 20)]
