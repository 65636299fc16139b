"""Owners, special bits, ACLs and xattrs: by default the place's, and in an archive the sender's."""

import os
import stat
import struct

import pytest

from ncbroadcast.storage.format.changes import Difference
from ncbroadcast.storage.format.manifest import Entry
from tests.storage.support import (
    MTIME_NS,
    NOBODY,
    as_ordinary_user,
    deliver,
    file,
    folder,
    hard_links,
    link,
    mirror,
    mode_of,
    owner_of,
    prepared,
    require_root,
)

ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"
CAPABILITY = "security.capability"
NET_RAW = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)
SERVICE = 1234, 5678
ANYONE = 0xFFFFFFFF


def acl(mode):
    """Gives user 1000 all that the mask allows, and the group nothing."""
    rules = (
        (1, mode >> 6, ANYONE),
        (2, 7, 1000),
        (4, 0, ANYONE),
        (16, mode >> 3 & 7, ANYONE),
        (32, mode & 7, ANYONE),
    )
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *rule) for rule in rules)


def xattrs(path):
    names = set(os.listxattr(path, follow_symlinks=False)) - {"security.selinux"}
    return {name: os.getxattr(path, name, follow_symlinks=False) for name in names}


def old_file(path, owner=SERVICE, mode=0o640):
    path.write_bytes(b"old")
    os.chown(path, *owner)
    path.chmod(mode)
    return path


@pytest.fixture
def out(mounts, tmp_path):
    require_root()
    return mounts.ext4(tmp_path / "out")


@pytest.fixture(params=[0, 20], ids=["few", "many"])
def others(request):
    """A large tree is staged in another way."""
    return [file(b"%d" % number) for number in range(request.param)]


class TestByDefault:
    def test_a_replaced_file_keeps_what_is_the_places(self, out, others):
        path = old_file(out / "a")
        kept = {ACCESS: acl(0o640), "user.note": b"mine"}
        for name, value in kept.items():
            os.setxattr(path, name, value)
        assert mirror(out, [file(b"a", 3, mode=0o640), *others], b"new").notices == []
        assert (path.read_bytes(), owner_of(path), mode_of(path), xattrs(path)) == (
            b"new",
            SERVICE,
            0o640,
            kept,
        )

    @pytest.mark.parametrize("privilege", ["setuid", "capability"])
    def test_new_bytes_get_no_privileges(self, out, privilege):
        path = old_file(out / "a", mode=0o6755 if privilege == "setuid" else 0o755)
        if privilege == "capability":
            os.setxattr(path, CAPABILITY, NET_RAW)
        [notice] = mirror(out, [file(b"a", 3, mode=0o755)], b"new").notices
        assert "of a are cleared" in notice and (mode_of(path), xattrs(path)) == (0o755, {})

    def test_an_unchanged_file_keeps_setuid_until_more_users_could_run_it(self, out):
        path = old_file(out / "a", mode=0o4750)
        assert mirror(out, [file(b"a", 3, mode=0o750)], b"old") == ({"a": Difference.TIME}, "", [])
        assert mode_of(path) == 0o4750
        assert mirror(out, [file(b"a", 3, mode=0o755)], b"old").notices and mode_of(path) == 0o755

    def test_a_folder_hands_down_its_group_and_acl(self, out, others):
        (out / "d").mkdir()
        os.chown(out / "d", *SERVICE)
        (out / "d").chmod(0o2770)
        os.setxattr(out / "d", DEFAULT, acl(0o770))
        entries = [
            folder(b"d"),
            folder(b"new", 0),
            file(b"a", 0, 1, 0o640),
            link(b"l", b"a", 1),
            file(b"top"),
        ]
        mirror(out, entries + others)
        new = out / "d" / "new"
        assert {owner_of(path) for path in (new, new / "a", new / "l")} == {(0, SERVICE[1])}
        assert (mode_of(new), xattrs(new)[DEFAULT]) == (0o2750, acl(0o770))
        assert xattrs(new / "a") == {ACCESS: acl(0o640)}
        assert (owner_of(out / "top"), xattrs(out / "top")) == ((0, 0), {})

    def test_what_the_output_folder_hands_down_does_not_leak_through_staging(self, out, others):
        (out / "d").mkdir()
        os.chown(out, *SERVICE)
        out.chmod(0o2770)
        os.setxattr(out, DEFAULT, acl(0o770))
        mirror(out, [folder(b"d"), file(b"a", 0, 0), *others])
        assert (owner_of(out / "d" / "a"), xattrs(out / "d" / "a")) == ((0, 0), {})

    @pytest.mark.parametrize(("mode", "narrowed"), [(0o660, 0o600), (0o664, 0o644), (0o604, 0o600)])
    def test_a_group_that_cannot_be_kept_gives_no_other_its_rights(self, out, mode, narrowed):
        old_file(out / "a", mode=mode)

        def check():
            group, owner = sorted(mirror(".", [file(b"a", 4, mode=mode)], b"new!").notices)
            assert "the group of a cannot" in group and "the owner of a cannot" in owner

        as_ordinary_user(out, check)
        assert mode_of(out / "a") == narrowed

    def test_an_acl_that_cannot_be_kept_does_not_open_the_file_to_its_group(self, out, monkeypatch):
        os.setxattr(old_file(out / "a"), ACCESS, acl(0o660))
        monkeypatch.setattr(os, "setxattr", lambda *_, **__: os.stat(out / "absent"))
        [notice] = mirror(out, [file(b"a", 3, mode=0o660)], b"new", foreseen=False).notices
        assert "the ACL of a cannot be kept" in notice and mode_of(out / "a") == 0o600

    @pytest.mark.parametrize("content", [b"old", b"new"])
    def test_a_wider_mode_is_announced(self, out, content):
        old_file(out / "a", mode=0o600)
        outcome = mirror(out, [file(b"a", 3, mode=0o664)], content)
        assert Difference.MODE in outcome.changes["a"] and "more rights" in outcome.notices[0]
        assert not mirror(out, [file(b"a", 3, mode=0o700)], content).notices

    @pytest.mark.parametrize("content", [b"old", b"new"])
    def test_the_mask_of_an_acl_is_not_raised(self, out, content):
        os.setxattr(old_file(out / "a"), ACCESS, acl(0o600))
        assert not mirror(out, [file(b"a", 3, mode=0o660)], content).notices
        assert xattrs(out / "a") == {ACCESS: acl(0o600)}

    def test_a_default_acl_limits_new_entries_for_good(self, out, others):
        (out / "d").mkdir()
        os.setxattr(out / "d", DEFAULT, acl(0o700))
        entries = [folder(b"d"), file(b"a", 0, 0), folder(b"new", 0), file(b"b", 0, 2), *others]
        mirror(out, entries)
        assert [mode_of(out / "d" / name) for name in ("a", "new", "new/b")] == [0o600, 0o700, 0o600]
        assert mirror(out, entries) == ({}, "", [])

    @pytest.mark.parametrize("with_acl", ["a", "b"])
    def test_joining_files_whose_acls_differ_is_announced(self, out, with_acl):
        old_file(out / "a"), old_file(out / "b")
        os.setxattr(out / with_acl, ACCESS, acl(0o640))
        entries = [file(b"a", 3, mode=0o640), file(b"b", 3, mode=0o640)]
        [notice] = mirror(out, entries, b"oldold", annex=hard_links((1, 0))).notices
        assert notice.startswith("b becomes a hard link")

    def test_a_resumed_file_brings_no_attributes_along(self, out):
        with prepared(out, [file(b"a", 3)], resumable=True) as (sink, _):
            sink.write(0, memoryview(b"new"))
        [staged] = out.glob(".ncb-partial-*/" + "?" * 32)
        os.chown(staged, *SERVICE)
        os.setxattr(staged, ACCESS, acl(0o660))
        assert deliver(out, [file(b"a", 3)], b"new") == []
        assert (owner_of(out / "a"), xattrs(out / "a")) == ((0, 0), {})

    @pytest.mark.parametrize("owner", [(0, 0), SERVICE])
    def test_no_other_user_can_reach_a_staged_file(self, out, owner):
        with prepared(out, [file(b"a", 3)]):
            [partial] = out.glob(".ncb-partial-*")
        partial.mkdir(0o755)
        os.chown(partial, *owner)
        with prepared(out, [file(b"a", 3)]) as (sink, _):
            sink.write(0, memoryview(b"new"))
            [staged] = out.glob(".ncb-partial-*/" + "?" * 32)
            assert (owner_of(staged.parent), mode_of(staged.parent)) == ((0, 0), 0o700)


def special(name, kind):
    return Entry(0, name, kind | 0o620, 0, MTIME_NS)


def archive(out, entries, content=b"", *, owner=SERVICE, devices=None, xattrs=None, **options):
    encoded = {
        index: {name.encode(): value for name, value in each.items()}
        for index, each in (xattrs or {}).items()
    }
    sections = {"owners": [owner] * len(entries), "devices": devices, "xattrs": encoded}
    return mirror(out, entries, content, archive=True, sections=sections, **options)


class TestArchive:
    ENTRIES = (
        folder(b"d", mode=0o3750),
        file(b"ping", 3, 0, 0o6750),
        link(b"link", b"ping", 0),
        special(b"device", stat.S_IFCHR),
        special(b"fifo", stat.S_IFIFO),
        special(b"socket", stat.S_IFSOCK),
        link(b"link-too", b"ping", 0),
        special(b"fifo-too", stat.S_IFIFO),
    )

    def send(self, out, **options):
        wanted = {
            0: {DEFAULT: acl(0o750)},
            1: {CAPABILITY: NET_RAW, ACCESS: acl(0o750)},
            2: {"trusted.x": b"1"},
        }
        wanted[6] = wanted[2]
        sections = {"devices": {3: os.makedev(240, 3)}, "xattrs": wanted, "annex": hard_links((6, 2), (7, 4))}
        outcome = archive(out, self.ENTRIES, b"new", **sections, **options)
        for index, entry in enumerate(self.ENTRIES if not outcome.failure else ()):
            path = out / "d" / entry.name.decode() if index else out / "d"
            status = path.lstat()
            assert (status.st_mode, status.st_mtime_ns, owner_of(path)) == (entry.mode, MTIME_NS, SERVICE)
            assert xattrs(path) == wanted.get(index, {})
        return outcome

    def test_everything_arrives_and_is_then_up_to_date(self, out):
        os.setxattr(out, DEFAULT, acl(0o777))
        assert not self.send(out).failure
        assert (out / "d" / "device").stat().st_rdev == os.makedev(240, 3)
        assert [(out / "d" / name).lstat().st_nlink for name in ("link", "fifo")] == [2, 2]
        assert self.send(out) == ({}, "", [])

    def test_attributes_are_mended_in_place_and_only_with_overwrite(self, out):
        self.send(out)
        os.chown(out / "d" / "ping", 0, 0)
        os.chown(out / "d" / "device", 0, 0)
        os.setxattr(out / "d", "user.extra", b"")
        assert "d kept its different attributes" in self.send(out, overwrite=False).failure
        lost = Difference.OWNER | Difference.MODE | Difference.XATTRS
        assert self.send(out) == (
            {"d": Difference.XATTRS, "d/ping": lost, "d/device": Difference.OWNER},
            "",
            [],
        )

    def test_a_file_with_a_name_outside_is_copied_rather_than_changed(self, out):
        os.link(old_file(out / "outside", (0, 0)), out / "a")
        assert not archive(out, [file(b"a", 3, mode=0o4755)], b"old", quick=True).failure
        assert (owner_of(out / "a"), mode_of(out / "a")) == (SERVICE, 0o4755)
        assert (owner_of(out / "outside"), mode_of(out / "outside")) == ((0, 0), 0o640)

    def test_no_moment_has_the_old_rights_for_the_new_owner(self, out, monkeypatch):
        path, chown, modes = old_file(out / "a", (0, 0), 0o4664), os.chown, []
        monkeypatch.setattr(os, "chown", lambda *a, **k: modes.append(mode_of(path)) or chown(*a, **k))
        archive(out, [file(b"a", 3, mode=0o4700)], b"old")
        assert modes == [0o600] and mode_of(path) == 0o4700

    def test_an_ordinary_user_can_archive_only_its_own(self, out):
        entries = [folder(b"d"), file(b"a", 3, 0, 0o4444)]

        def check():
            for note in b"1", b"2":
                notes = {1: {"user.note": note}}
                assert not archive(".", entries, b"new", owner=(NOBODY, NOBODY), xattrs=notes).failure
            os.mkdir("d/extra")
            assert "as root" in archive(".", entries[:1], delete=True).failure
            assert "as root" in archive(".", [file(b"b", 3, mode=0o4755), *entries[:1]], b"new").failure

        as_ordinary_user(out, check)
        assert (mode_of(out / "d" / "a"), xattrs(out / "d" / "a")) == (0o4444, {"user.note": b"2"})
        assert (out / "d" / "extra").exists() and not (out / "b").exists()

    def test_a_file_system_that_drops_a_mode_in_silence_is_not_verified(self, out, monkeypatch):
        monkeypatch.setattr(os, "chmod", lambda *_, **__: None)
        failure = archive(out, [file(b"a")], foreseen=False).failure
        assert "cannot hold the attributes of a" in failure and not (out / "a").exists()

    def test_a_file_system_without_extended_attributes(self, mounts, tmp_path):
        out = mounts.mount(tmp_path / "ram", "mount", "-t", "ramfs", "none")
        failure = archive(out, [file(b"a")], xattrs={0: {"user.x": b""}}, foreseen=False).failure
        assert "cannot hold the attributes of a" in failure
