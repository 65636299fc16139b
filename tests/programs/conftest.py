from contextlib import closing

import pytest

from ncbroadcast.keys.shared import create_key_file
from tests.programs.eavesdropper import Eavesdropper
from tests.programs.in_process import Loopback
from tests.support.processes import Host, private_channel, random_file


@pytest.fixture
def channel():
    return private_channel()


@pytest.fixture
def host(tmp_path, channel):
    """For programs as processes, on the test's own channel."""
    with closing(Host(tmp_path, [f"--{option}={value}" for option, value in channel.items()])) as host:
        yield host


@pytest.fixture
async def loopback(tmp_path, channel):
    """For senders and receivers in this process, on the same channel."""
    loopback = Loopback(tmp_path, channel)
    yield loopback
    await loopback.close()


@pytest.fixture
async def eavesdropper(channel):
    with closing(Eavesdropper(channel)) as eavesdropper:
        yield eavesdropper


@pytest.fixture
def file(tmp_path):
    return random_file(tmp_path / "source" / "data.bin", 400_000)


@pytest.fixture
def key(tmp_path):
    create_key_file(tmp_path / "key")
    return tmp_path / "key"
