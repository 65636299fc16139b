"""Folders that grow and change at random. The same seed makes the same tree, down to its times."""

import os
import shutil
import stat
import struct

NAMES = ["a", "b", "c", "d", "e.o", "f.o", "log", "x y", os.fsdecode(b"caf\xe9")]
SIZES = [0, 1, 10, 10, 300, 5000, 40_000]
LATEST_NS = 1_700_000_000 * 10**9  # every time that is set here is earlier
IDS = [0, 1000, 1001]
_FILE_MODES = [0o644, 0o644, 0o600, 0o755, 0o444, 0o664]
_FOLDER_MODES = [0o755, 0o755, 0o700, 0o775, 0o555]
_NET_RAW = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)  # the capability that ping has
_NO_ID = 2**32 - 1


def paths_in(top):
    """It and all that it holds, in a fixed order."""
    inside = sorted(top.iterdir()) if is_folder(top) else []
    return [top, *(path for child in inside for path in paths_in(child))]


def is_folder(path):
    return stat.S_ISDIR(path.lstat().st_mode)


def is_file(path):
    return stat.S_ISREG(path.lstat().st_mode)


class RandomTree:
    """Changes the folder `top`, as root. No change leaves a time that depends on the clock."""

    def __init__(self, top, rng):
        self._top, self._rng = top, rng

    def grow(self, entries):
        self._top.mkdir(parents=True)
        self._set_time(self._top)
        for _ in range(entries):
            self._apply(self._add)
        self.change(entries // 2)

    def change(self, times):
        shapes = [self._add, self._remove, self._replace, self._rename, self._link, self._join, self._split]
        bytes_ = [self._edit, self._edit, self._edit_unseen]
        attributes = [self._touch, self._chmod, self._chown, self._set_xattr, self._set_acl]
        for _ in range(times):
            self._apply(self._rng.choice(shapes + bytes_ + attributes))

    def _apply(self, change):
        before = {path: path.lstat().st_mtime_ns for path in paths_in(self._top)}
        change()
        for path in paths_in(self._top):
            if path.lstat().st_mtime_ns > LATEST_NS:
                self._set_time(
                    path, before.get(path) if is_folder(path) and self._rng.random() < 0.5 else None
                )

    def _pick(self, wanted, *, top=False):
        """A list of one path that is wanted, or of none."""
        paths = [path for path in paths_in(self._top)[0 if top else 1 :] if wanted(path)]
        return self._rng.sample(paths, min(1, len(paths)))

    def _free_name(self):
        [folder] = self._pick(is_folder, top=True)
        path = folder / self._rng.choice(NAMES)
        return [] if os.path.lexists(path) else [path]

    def _add(self):
        for path in self._free_name():
            self._create(path)

    def _create(self, path):
        rng = self._rng
        [kind] = rng.choices(["file", "folder", "symlink", "special"], [8, 5, 2, 2])
        if kind == "file":
            size = rng.choice(SIZES)
            path.write_bytes(rng.randbytes(size) if rng.random() < 0.8 else bytes(size))
            path.chmod(rng.choice(_FILE_MODES))
        elif kind == "folder":
            path.mkdir(rng.choice(_FOLDER_MODES))
        elif kind == "symlink":
            path.symlink_to(rng.choice([*NAMES, ".", "..", "a/b"]))
        else:
            special = rng.choice([stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK])
            os.mknod(path, special | 0o640, os.makedev(240, rng.randrange(2)))  # 240 has no driver

    def _remove(self):
        for path in self._pick(bool):
            remove(path)

    def _replace(self):
        for path in self._pick(bool):
            remove(path)
            self._create(path)

    def _rename(self):
        for path, new in zip(self._pick(bool), self._free_name(), strict=False):
            if path not in new.parents:
                path.rename(new)

    def _link(self):
        for path, new in zip(self._pick(lambda path: not is_folder(path)), self._free_name(), strict=False):
            os.link(path, new, follow_symlinks=False)

    def _join(self):
        for path, other in zip(self._pick(is_file), self._pick(is_file), strict=True):
            if path != other:
                other.unlink()
                os.link(path, other)

    def _split(self):
        for path in self._pick(lambda path: is_file(path) and path.lstat().st_nlink > 1):
            separate([path])

    def _edit(self):
        for path in self._pick(is_file):
            old, new = path.read_bytes(), self._rng.randbytes(self._rng.choice([1, 700]))
            half = len(old) // 2
            edits = [old + new, new + old, old[:half], old[half:] + old[:half], bytes(len(old))]
            path.write_bytes(self._rng.choice(edits))
            self._set_time(path)

    def _edit_unseen(self):
        """Keeps the size and the time, which misleads --quick."""
        for path in self._pick(is_file):
            time = path.lstat().st_mtime_ns
            path.write_bytes(path.read_bytes()[::-1])
            self._set_time(path, time)

    def _touch(self):
        for path in self._pick(bool, top=True):
            nudged = path.lstat().st_mtime_ns - 1
            self._set_time(path, self._rng.choice([nudged, None]))

    def _chmod(self):
        for path in self._pick(lambda path: not path.is_symlink(), top=True):
            special = self._rng.choice([0, 0, stat.S_ISUID, stat.S_ISGID, stat.S_ISVTX])
            path.chmod(self._rng.choice(_FOLDER_MODES if is_folder(path) else _FILE_MODES) | special)

    def _chown(self):
        for path in self._pick(bool, top=True):
            os.lchown(path, self._rng.choice(IDS), self._rng.choice(IDS))

    def _set_xattr(self):
        for path in self._pick(bool, top=True):
            choices = [("trusted.mark", self._rng.randbytes(1))]
            if is_file(path) or is_folder(path):
                choices += [("user.a", b""), ("user.a", b"1"), ("user.b", self._rng.randbytes(100))]
            if is_file(path):
                choices.append(("security.capability", _NET_RAW))
            os.setxattr(path, *self._rng.choice(choices), follow_symlinks=False)

    def _set_acl(self):
        for path in self._pick(lambda path: not path.is_symlink(), top=True):
            user, group, mask = (self._rng.choice([0, 4, 6, 7]) for _ in range(3))
            rules = [(1, 7, _NO_ID), (2, user, 1000), (4, group, _NO_ID), (16, mask, _NO_ID), (32, 0, _NO_ID)]
            acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *rule) for rule in rules)
            kind = "default" if is_folder(path) and self._rng.random() < 0.5 else "access"
            os.setxattr(path, f"system.posix_acl_{kind}", acl)

    def _set_time(self, path, time=None):
        time = time or self._rng.randrange(10**18, LATEST_NS)
        os.utime(path, ns=(time, time), follow_symlinks=False)


def separate(paths):
    """Gives some names of a file a copy of their own, alike in all else. Their folders keep their times."""
    first, status = paths[0], paths[0].lstat()
    times = {path.parent: path.parent.lstat().st_mtime_ns for path in paths}
    copy = first.with_name("copy")
    if first.is_symlink():
        copy.symlink_to(os.readlink(first))
    elif is_file(first):
        copy.write_bytes(first.read_bytes())
    else:
        os.mknod(copy, status.st_mode, status.st_rdev)
    os.lchown(copy, status.st_uid, status.st_gid)
    for inherited in os.listxattr(copy, follow_symlinks=False):
        if inherited.startswith("system."):
            os.removexattr(copy, inherited)
    shutil.copystat(first, copy, follow_symlinks=False)
    for path in paths:
        path.unlink()
        os.link(copy, path, follow_symlinks=False)
    copy.unlink()
    for folder, time in times.items():
        os.utime(folder, ns=(time, time))


def remove(path):
    if is_folder(path):
        shutil.rmtree(path)
    else:
        path.unlink()
