import os
import re
import resource
import stat

import pytest

from ncbroadcast.errors import UsageError
from ncbroadcast.keys.shared import create_key_file, read_key_file
from tests.storage.support import as_ordinary_user

# Stored on people's machines: every later release must read it.
FORMAT_1 = "ncb-key-v1:000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "key"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
@pytest.mark.parametrize("form", ["{}", "{}\n", "{}\r\n", "\ufeff{}\r\n", "\n  {} \t\n\n", "{}\xa0\x1a"])
def test_a_key_survives_editors(path, encoding, form):
    path.write_bytes(form.format(FORMAT_1).encode(encoding))
    assert read_key_file(path) == bytes(range(32))


def test_a_new_key_is_private_random_and_in_format_1(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    create_key_file(first)
    create_key_file(second)
    assert stat.S_IMODE(first.stat().st_mode) == 0o600
    assert re.fullmatch(r"ncb-key-v1:[0-9a-f]{64}\n", first.read_text())
    assert read_key_file(first) != read_key_file(second)


def test_a_key_is_never_written_over_or_through_a_symlink(path, tmp_path):
    path.symlink_to(tmp_path / "elsewhere")
    with pytest.raises(UsageError, match="never overwritten"):
        create_key_file(path)
    assert not (tmp_path / "elsewhere").exists()


def test_a_failed_write_leaves_no_half_key(tmp_path):
    def check():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20, 20))
        with pytest.raises(UsageError, match="cannot write key"):
            create_key_file("key")

    as_ordinary_user(tmp_path, check)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    "text", ["", "hunter2", FORMAT_1[:-1], FORMAT_1 + "0", FORMAT_1[:-1] + "g", FORMAT_1[11:], FORMAT_1 * 2]
)
def test_anything_else_is_refused_without_being_echoed(path, text):
    path.write_text(text)
    with pytest.raises(UsageError, match="is not a key file: make one with ncb keygen") as caught:
        read_key_file(path)
    assert "0a0b0c" not in str(caught.value)


def test_a_later_format_is_named(path):
    path.write_text("ncb-key-v2:anything")
    with pytest.raises(UsageError, match=r"format 2.*upgrade"):
        read_key_file(path)


@pytest.mark.parametrize(
    ("name", "cause"), [("absent", "No such file"), (".", "Is a directory"), ("/dev/zero", "not a key file")]
)
def test_the_wrong_path_is_explained(tmp_path, name, cause):
    with pytest.raises(UsageError, match=cause):
        read_key_file(tmp_path / name)
