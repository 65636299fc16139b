"""Each release, built from git history, for running against the current code."""

import fcntl
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.programs.conftest import channel, host  # noqa: F401
from tests.support.tools import unavailable

ROOT = Path(__file__).parents[2]
VERSIONS = {"bf2d6b1": "0.1.0", "bf8bcf4": "0.2.0"}  # by commit, oldest first
RELEASES = list(VERSIONS)


class Release:
    def __init__(self, commit, folder):
        self.commit, self.version = commit, VERSIONS[commit]
        self.source = folder / "source"
        # Without the site module, the editable install of the current code is out of sight.
        path = os.pathsep.join(map(str, (folder / "installed", sysconfig.get_path("purelib"))))
        self.python = ("env", f"PYTHONPATH={path}", sys.executable, "-S", "-P")
        self.send, self.receive = (*self.python, "-m", "ncb_send"), (*self.python, "-m", "ncb_recv")
        self.ncb = (*self.python, "-c", "from ncbroadcast.cli.launch import ncb; ncb()")


def install(commit, folder):
    archive = subprocess.run(["git", "-C", ROOT, "archive", "--prefix=source/", commit], capture_output=True)
    if archive.returncode:
        unavailable(
            f"release {commit} is not in this checkout's history: fetch it with git fetch --unshallow"
        )
    subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
    offline = "--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"
    command = sys.executable, "-m", "pip", "install", "--quiet", *offline, "--target", folder / "installed"
    subprocess.run([*command, folder / "source"], check=True, timeout=300)


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory, worker_id):
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / f"release-{request.param}"
    folder.mkdir(exist_ok=True)
    with open(folder / "lock", "w") as lock:  # the workers share one build
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "installed").exists():
            install(request.param, folder)
    release = Release(request.param, folder)
    where = subprocess.check_output(
        [*release.python, "-c", "import ncbroadcast; print(ncbroadcast.__file__)"]
    )
    assert where.startswith(bytes(folder))
    return release
