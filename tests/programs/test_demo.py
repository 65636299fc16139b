"""`ncb demo`."""

import os
import signal

import psutil
import pytest

from tests.support.processes import NCB


@pytest.fixture
def scratch(tmp_path):
    (tmp_path / "scratch").mkdir()
    return tmp_path / "scratch"


def test_the_demo_sends_a_file_on_loopback_whatever_the_environment_says(host, scratch, file):
    environment = os.environ | {"TMPDIR": str(scratch), "NCB_GROUP": "nonsense", "NCB_INTERFACE": "nonesuch0"}
    demo = host.start(*NCB, "demo", file, "--receivers=2", "--erasure=0.3", env=environment)
    assert demo.exit_status() == 0
    assert "(127.0.0.1)" in demo.log.splitlines()[1]
    assert "2 of 2 receivers verified 400 kB" in demo.log
    assert "2 of 2 copies are identical" in demo.log
    assert not os.listdir(scratch)


def test_stopping_the_demo_leaves_nothing_behind(host, scratch):
    demo = host.start(
        *NCB, "demo", "--receivers=1", "--erasure=0.8", env=os.environ | {"TMPDIR": str(scratch)}
    )
    demo.wait_for_log("Sending demo.bin (30.0 MB)")
    children = psutil.Process(demo.process.pid).children()
    assert demo.exit_status(after=signal.SIGTERM) == 130
    assert len(children) == 2 and not any(child.is_running() for child in children)
    assert not os.listdir(scratch)
