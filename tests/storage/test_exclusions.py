"""Patterns, as documented and beside rsync."""

import os
import random

import pytest

from ncbroadcast.errors import UsageError
from ncbroadcast.storage.exclusions import Exclusions
from ncbroadcast.storage.source.files import FileSource
from tests.storage.rsync import exclude_options, require_rsync, rsync

NAMES = ["a", "b", "ab", "a.o", ".o", "!a", "#a", "a ", "a\\b", "[a]", "*", "-", os.fsdecode(b"\xffa")]
GLOBS = ["*", "*", "**", "**", "***", "?", "a*", "*.o", "**.o", "a**", "a**b", "?a", "[!a]", "[a-b]*", "[*]"]


@pytest.mark.parametrize(
    ("pattern", "matching", "others"),
    [
        ("/*.json", "top/a.json a.json", "top/app/a.json"),
        ("docs/*.md", "top/docs/a.md top/x/docs/a.md", "top/docs/api/a.md top/mydocs/a.md"),
        ("./a/b", "a/b top/a/b", "top/x/a/b"),
        ("a?b", "top/a-b top/a\xe9b", "top/a/b"),
        ("a[!x]b", "top/a-b", "top/a/b top/axb"),
        ("a/**/b", "top/a/x/b top/a/x/y/b", "top/a/b"),
        ("**/top", "top top/a/top", "stop"),
        ("/a/**.o", "top/a/x.o top/a/y/x.o", "top/y/a/x.o"),
        ("a/***", "top/a/", "top/a"),
        ("cache/", "top/cache/", "top/cache"),
        ("!a", "top/!a", "top/a top/b"),
        ("[a", "top/[a", "top/a"),
    ],
)
def test_what_a_pattern_means(pattern, matching, others):
    exclusions = Exclusions([pattern])
    paths = f"{matching} {others}".split()
    matched = [path for path in paths if exclusions.match(path.rstrip("/").encode(), path.endswith("/"))]
    assert matched == matching.split()


@pytest.mark.parametrize(
    ("pattern", "cure"),
    [
        *((pattern, "takes a pattern such as") for pattern in ("", "/", "./", "a\0b", "\ud800", b"a", ["a"])),
        *((pattern, "filter rules") for pattern in ("!", "- a", "+ a")),
        ("\\*", r"write \[\*]"),
        ("[^a]", r"write \[!"),
        ("[[:digit:]]", "write a range"),
        ("a[/]b", "take it out"),
        ("a[**]b", "take it out"),
        ("a**b**c**d**", "use fewer"),
    ],
)
def test_what_can_be_read_in_two_ways_is_refused(pattern, cure):
    with pytest.raises(UsageError, match=cure):
        Exclusions([pattern])


def test_a_pattern_is_used_even_if_another_matched_first():
    exclusions = Exclusions(["*.o", "a.*", "b"])
    assert exclusions.match(b"top/a.o", False) and list(exclusions.unused) == ["b"]


def test_patterns_that_would_make_a_plain_regex_backtrack_for_ever():
    exclusions = Exclusions(["*a" * 100 + "*b", "**a/**a/**b/" + "*a" * 100])
    assert not exclusions.match(b"/".join([b"a" * 255] * 128), False)


def grow(rng, folder, depth):
    folder.mkdir()
    for name in rng.sample(NAMES[:3], 2) + rng.sample(NAMES[3:], 3):
        if depth and rng.random() < 0.6:
            grow(rng, folder / name, depth - 1)
        elif rng.random() < 0.2:
            (folder / name).symlink_to(".")
        else:
            (folder / name).touch()


def random_pattern(rng):
    names = [rng.choice(rng.choice([NAMES[:3], NAMES, GLOBS, GLOBS])) for _ in range(rng.randint(1, 4))]
    return rng.choice(["", "", "/", "./"]) + "/".join(names) + rng.choice(["", "", "/"])


@pytest.mark.parametrize("seed", range(int(os.environ.get("NCB_PATTERN_TREES", 4))))
def test_rsync_leaves_out_the_same(tmp_path, seed):
    require_rsync()
    rng = random.Random(seed)
    grow(rng, tmp_path / "ab", 3)
    for _ in range(25):
        patterns = [random_pattern(rng) for _ in range(rng.randint(1, 2))]
        try:
            listed = FileSource([tmp_path / "ab"], exclude=patterns).listed
            ours = set(map(listed.path, range(len(listed.entries))))
        except UsageError as error:
            if "leaves nothing" not in str(error):
                assert "backslash" in str(error) or "use fewer" in str(error) or "inside [" in str(error)
                continue
            ours = set()
        theirs = rsync(["-rln", *exclude_options(patterns)], tmp_path / "ab", tmp_path / "out")
        assert ours == theirs.keys(), patterns
