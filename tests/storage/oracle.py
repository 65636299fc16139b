"""Mirrors random trees with the real state machines and with rsync, and compares. Needs root, rsync and acl.

python -m tests.storage.oracle [--trees N] [--first SEED]

Each allowance here is a row of the table of differences in docs/migrating.md.
"""

import argparse
import os
import random
import stat
import subprocess
import tempfile
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

from ncbroadcast.storage.format.changes import ChangeList, Difference
from ncbroadcast.storage.format.manifest import PERMISSIONS, SPECIAL_BITS
from ncbroadcast.storage.format.options import MirrorOptions
from ncbroadcast.storage.source.files import FileSource
from tests.storage.random_trees import LATEST_NS, RandomTree, paths_in, remove, separate
from tests.storage.rsync import RsyncError, exclude_options, rsync
from tests.support.disks import FolderDisk
from tests.support.virtual import World

PATTERNS = ["*.o", "log", "log/", "/a", "./b/", "a/*", "/*/c", "b/**/d", "[cd]/", "caf?", "a/**.o", "d/***"]
WRITTEN = Difference.ABSENT | Difference.CONTENT
_LETTERS = {
    **dict.fromkeys("tT", Difference.TIME),
    **dict.fromkeys("og", Difference.OWNER),
    **dict.fromkeys("ax", Difference.XATTRS),
    "p": Difference.MODE,
}


class Options(NamedTuple):
    delete: bool
    archive: bool
    quick: bool
    exclude: list

    def for_rsync(self):
        yield from ("-aAXH", "--numeric-ids") if self.archive else ("-rlptH",)
        yield "--modify-window=-1"  # compare nanoseconds too
        yield from exclude_options(self.exclude)
        if self.delete:
            yield "--delete"
        if not self.quick:
            yield "--checksum"


class State(NamedTuple):
    """All that can be seen of one path."""

    kind: int
    content: object
    mode: int
    mtime: object
    owner: tuple
    xattrs: dict
    inode: int
    ctime: int


class Outcome(NamedTuple):
    summary: object
    differences: dict  # by path, where there are any
    deleted: set


def survey(top):
    found = {}
    for path in paths_in(top) if os.path.lexists(top) else []:
        status = path.lstat()
        kind = stat.S_IFMT(status.st_mode)
        read = {stat.S_IFREG: Path.read_bytes, stat.S_IFLNK: os.readlink}.get(kind)
        names = os.listxattr(path, follow_symlinks=False)
        found[os.fsencode(path.relative_to(top.parent))] = State(
            kind,
            read(path) if read else status.st_rdev,
            stat.S_IMODE(status.st_mode),
            status.st_mtime_ns if status.st_mtime_ns <= LATEST_NS else "just now",
            (status.st_uid, status.st_gid),
            {name: os.getxattr(path, name, follow_symlinks=False) for name in names},
            status.st_ino,
            status.st_ctime_ns,
        )
    return found


def mirror(top, out, options, *, dry_run=False):
    asked = MirrorOptions(dry_run, options.delete, options.archive)
    source = FileSource([top], exclude=options.exclude, options=asked, quick=options.quick)
    world = World()
    world.add_receiver().disk = FolderDisk(out, allow_delete=True, allow_archive=True)
    settings = {"packet_size": 256, "block_packets": 16, "quick": options.quick, "dry_run": dry_run}
    sender = world.add_sender(source, receivers=1, **settings)
    world.run(lambda: sender.machine)
    machine = sender.machine
    world.run()
    changes = ChangeList(b"")
    for _, encoded in machine.change_lists():
        changes = ChangeList.decode(encoded, len(source.listed.entries))
    differences = {
        source.listed.path(at): Difference(bits) for at, bits in enumerate(changes.differences) if bits
    }
    return Outcome(sender.summary, differences, set(changes.deleted))


def names_by_file(tree, paths):
    groups = defaultdict(set)
    for path in paths:
        groups[tree[path].inode].add(path)
    return {path: groups[tree[path].inode] for path in paths}


class Trial:
    """One source, and two like copies of an older tree: ours, and rsync's."""

    def __init__(self, seed, scratch):
        rng = random.Random(seed)
        patterns = rng.sample(PATTERNS, rng.choice([0, 0, 1, 2]))
        self.options = Options(*(rng.random() < 0.5 for _ in range(3)), patterns)
        self.source, self.ours, self.theirs = (
            scratch / name / "top" for name in ("source", "ours", "theirs")
        )
        entries, source_changes, copy_changes = rng.randint(3, 30), rng.randint(0, 12), rng.randint(0, 6)
        first_send = rng.random() < 0.1
        RandomTree(self.source, random.Random(f"{seed} tree")).grow(entries)
        RandomTree(self.source, random.Random(f"{seed} source")).change(source_changes)
        for copy in self.ours, self.theirs:
            copy.parent.mkdir()
            if not first_send:
                RandomTree(copy, random.Random(f"{seed} tree")).grow(entries)
                RandomTree(copy, random.Random(f"{seed} copy")).change(copy_changes)
        self.before = survey(self.ours)
        listed = FileSource(
            [self.source], exclude=patterns, options=MirrorOptions(archive=self.options.archive)
        ).listed
        self.sent = set(map(listed.path, range(len(listed.entries))))

    def run(self):
        """Says in a word how it went."""
        planned = mirror(self.source, self.ours.parent, self.options, dry_run=True)
        assert survey(self.ours) == self.before, "the dry run changed something"
        done = mirror(self.source, self.ours.parent, self.options)
        assert planned.summary.ok == done.summary.ok, f"the dry run is wrong: {_reasons(planned, done)}"
        after = survey(self.ours)
        assert os.listdir(self.ours.parent) == ["top"] or not done.summary.ok, "something is left beside it"
        if done.summary.ok:
            assert planned[1:] == done[1:], "the dry run's list is not the real run's"
            assert done.summary.up_to_date == (after == self.before), "up_to_date is wrong"
            again = mirror(self.source, self.ours.parent, self.options)
            assert again.summary.up_to_date and survey(self.ours) == after, f"a second run did {again[1:]}"

        regrouped = self._prepare_for_rsync()
        arguments = list(self.options.for_rsync())
        try:
            itemised = self._make_way(arguments)
        except RsyncError as error:
            assert not done.summary.ok, f"we did not refuse, and rsync did: {error}"
            assert after.keys() >= self.before.keys(), "something was deleted, though the transfer failed"
            return "refused"
        itemised |= rsync([*arguments, "--dry-run"], self.source, self.theirs.parent)
        rsync(arguments, self.source, self.theirs.parent)
        assert done.summary.ok, f"we refused, and rsync did not: {_reasons(done)}"
        self._compare_trees(after, survey(self.theirs), regrouped)
        self._compare_lists(done, itemised, after, regrouped)
        if not self.options.archive:
            self._check_place_is_kept(done, after, regrouped)
        return "up to date" if done.summary.up_to_date else "mirrored"

    def _prepare_for_rsync(self):
        """Does for rsync what it would not do itself. Gives the paths whose hard links must change."""
        if not self.options.archive:
            for top in filter(os.path.exists, (self.source, self.theirs)):
                for path in paths_in(top):
                    if path.lstat().st_mode & SPECIAL_BITS:
                        path.chmod(path.lstat().st_mode & PERMISSIONS)
            subprocess.run(["setfacl", "--recursive", "--physical", "--remove-all", self.source], check=True)
        source = survey(self.source)
        wanted = names_by_file(source, self.sent)
        for path in self.sent:
            if not self.options.archive and source[path].kind == stat.S_IFLNK and len(wanted[path]) > 1:
                wanted[path] = {path}
                separate([self.source.parent / os.fsdecode(path)])
        present = names_by_file(self.before, self.before)
        for path in sorted(self.sent & present.keys()):
            together = present[path] & wanted[path]
            if together != present[path] and path == min(together):
                separate([self.theirs.parent / os.fsdecode(each) for each in together])
        return {path for path in self.sent if present.get(path, {path}) != wanted[path]}

    def _make_way(self, arguments):
        """Removes what is of another kind, if rsync would, and gives its list. With -A or -H it can hang."""
        source = survey(self.source)
        in_the_way = [
            path for path in self.sent & self.before.keys() if self.before[path].kind != source[path].kind
        ]
        if not in_the_way:
            return {}
        itemised = rsync([*arguments, "--no-A", "--no-H", "--dry-run"], self.source, self.theirs.parent)
        for name in in_the_way:
            path = self.theirs.parent / os.fsdecode(name)
            time = path.parent.lstat().st_mtime_ns
            remove(path)
            os.utime(path.parent, ns=(time, time))
        return {path: code for path, code in itemised.items() if code == "*deleting"}

    def _compare_trees(self, ours, theirs, regrouped):
        assert ours.keys() == theirs.keys(), f"only one tree has {ours.keys() ^ theirs.keys()}"
        source, names = survey(self.source), names_by_file(ours, self.sent)
        for path in ours:
            mine, other = (self._comparable(tree[path]) for tree in (ours, theirs))
            if self.options.quick and path in regrouped:  # either may trust any of its names, or none
                old = (self.before[name] for name in names[path] & self.before.keys())
                trusted = [state.content for state in old if state.mtime == source[path].mtime]
                assert mine.content in (source[path].content, *trusted), f"{path} has the wrong bytes"
                other = other._replace(content=mine.content)
            if self._is_limited_by_acl(ours, names.get(path, {path})):
                assert mine.mode & stat.S_IRWXU == other.mode & stat.S_IRWXU, f"{path} has the wrong mode"
                other = other._replace(mode=other.mode & mine.mode)
            assert mine == other, f"{path}: ours is {_brief(mine)}, and rsync's {_brief(other)}"
        assert names == names_by_file(theirs, self.sent), "the hard links differ"

    def _is_limited_by_acl(self, tree, names):
        """Without --archive, we give no right that an ACL at the receiver withholds."""
        places = [*names, *map(os.path.dirname, names)]
        xattrs = (each[place].xattrs for each in (self.before, tree) for place in places if place in each)
        return not self.options.archive and "posix_acl" in repr(list(xattrs))

    def _comparable(self, state):
        state = state._replace(inode=None, ctime=None)
        if self.options.archive:
            return state
        return state._replace(mode=state.mode & PERMISSIONS, owner=None, xattrs=None)

    def _compare_lists(self, done, itemised, after, regrouped):
        deleted = {path for path, code in itemised.items() if code == "*deleting"} - self.sent
        deleted -= {path for path in deleted & after.keys() if after[path].kind == stat.S_IFDIR}
        assert done.deleted == self.before.keys() - after.keys(), "the list of deletions is not what happened"
        assert done.deleted == deleted, f"we delete {done.deleted}, and rsync {deleted}"
        for path in self.sent:
            ours = done.differences.get(path, Difference(0))
            assert (Difference.ABSENT in ours) == (path not in self.before), f"{path} is called {ours!r}"
            if path not in regrouped:
                theirs = self._meaning(itemised.get(path, "."), path, after)
                if self._is_limited_by_acl(after, names_by_file(after, after)[path]):
                    theirs &= ours | ~Difference.MODE
                same = ours & WRITTEN if theirs & WRITTEN else ours == theirs
                assert same, f"{path}: we say {ours!r}, and rsync {itemised.get(path)}"

    def _meaning(self, code, path, after):
        """One of rsync's codes as ours. It rewrites a file for a new time, where we compare the bytes."""
        if path not in self.before or self.before[path][:2] != after[path][:2]:
            has_other_names = any(after[each].inode == after[path].inode for each in after.keys() - {path})
            assert code[0] in ">ch" or has_other_names, f"{path} has changed, and rsync says {code}"
            return WRITTEN
        differences = Difference(0)
        for letter in code[2:]:
            differences |= _LETTERS.get(letter, 0)
        if self.options.archive and self.before[path].xattrs != after[path].xattrs:
            assert differences & (Difference.XATTRS | Difference.MODE), f"rsync says {code} of {path}"
            differences |= Difference.XATTRS  # a new mode is also a new mask in an ACL
        return differences

    def _check_place_is_kept(self, done, after, regrouped):
        """Without --archive, a file keeps its owner, and one that is not rewritten keeps its special bits."""
        for path in (self.sent & self.before.keys()) - regrouped:
            old, new = self.before[path], after[path]
            if old.kind == new.kind != stat.S_IFLNK:
                assert old.owner == new.owner, f"{path} has a new owner"
            if path not in done.differences:
                assert (old.mode, old.xattrs) == (new.mode, new.xattrs), f"{path} has changed unannounced"


def _reasons(*outcomes):
    return [f"{peer.status} {peer.reason}" for outcome in outcomes for peer in outcome.summary.receivers]


def _brief(state):
    return state._replace(content=repr(state.content)[:40])


def check(seed, scratch):
    trial = Trial(seed, scratch)
    try:
        return trial.run()
    except AssertionError as error:
        raise AssertionError(f"seed {seed}, {trial.options}: {error}") from error


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trees", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    outcomes = Counter()
    for seed in range(arguments.first, arguments.first + arguments.trees):
        with tempfile.TemporaryDirectory(prefix="ncb-oracle-") as scratch:
            try:
                outcomes[check(seed, Path(scratch))] += 1
            except AssertionError as error:
                outcomes["failed"] += 1
                print(error, flush=True)
    print(", ".join(f"{count:,} {outcome}" for outcome, count in outcomes.most_common()))
    raise SystemExit(1 if outcomes["failed"] else 0)


if __name__ == "__main__":
    main()
