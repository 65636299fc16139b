import pytest

from tests.support.mounts import Mounts


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.fixture
def mounts(tmp_path):
    with Mounts(tmp_path) as mounts:
        yield mounts
