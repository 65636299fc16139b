"""The real docker-compose.yml, on the base image from deploy/offline.sh."""

import json
import os
import random
import re
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.deploy.support import ROOT, copy_project, distributions, run
from tests.support.tools import unavailable

BASE = "ncbroadcast-base"
FILE_BYTES = 6_000_000
RATE = "6M"  # the file takes 10 s, which leaves time to kill a receiver even on a busy machine


def works(*command):
    return (
        shutil.which(command[0]) and subprocess.run(command, capture_output=True, timeout=60).returncode == 0
    )


class Project:
    def __init__(self, command, folder):
        self.name = f"ncbtest{os.urandom(4).hex()}"
        self._command, self._folder = (*command, "--ansi", "never", "--project-name", self.name), folder

    def compose(self, *arguments, status=0, **variables):
        environment = {key: value for key, value in os.environ.items() if key.startswith(("DOCKER", "XDG"))}
        environment |= {"PATH": os.environ["PATH"], "HOME": os.path.expanduser("~")}
        environment |= {"BASE": BASE, "NCB_IMAGE": self.name, "COMPOSE_HTTP_TIMEOUT": "200", **variables}
        return run(*self._command, *arguments, status=status, cwd=self._folder, env=environment)

    def containers(self, service, *options):
        labels = (f"project={self.name}", f"service={service}")
        filters = (f"--filter=label=com.docker.compose.{label}" for label in labels)
        return run("docker", "ps", "--quiet", *filters, *options).split()

    def statuses(self, service):
        states = [each["State"] for each in inspect(*self.containers(service, "--all"))]
        return [state["ExitCode"] if state["Status"] == "exited" else state["Status"] for state in states]


def inspect(*names):
    return json.loads(run("docker", "inspect", *names))


@pytest.fixture
def project(tmp_path, tmp_path_factory):
    if not works("docker", "info"):
        unavailable("Docker is not installed, or does not answer this user")
    command = next(
        (each for each in (("docker", "compose"), ("docker-compose",)) if works(*each, "version")), ()
    )
    if not command:
        unavailable("Docker Compose is not installed")
    if not (works("docker", "image", "inspect", BASE) and (ROOT / "deploy/wheels").is_dir()):
        unavailable("the base image or the wheel folder is missing: run deploy/offline.sh")
    folder = copy_project(tmp_path / "project")
    for older in folder.glob("deploy/wheels/ncbroadcast-*.whl"):
        older.unlink()
    shutil.copy(distributions(tmp_path_factory)[1], folder / "deploy/wheels")
    project = Project(command, folder)
    yield project
    project.compose("down", "--volumes", "--timeout", "1")
    run("docker", "rmi", project.name, status=None)


def receiver_in_mid_transfer(project, up):
    deadline = time.monotonic() + 200
    while time.monotonic() < deadline and not up.done():
        for receiver in project.containers("receiver")[:1]:
            heard = run(
                "docker", "exec", receiver, "cat", "/sys/class/net/eth0/statistics/rx_bytes", status=None
            )
            if heard.strip().isdigit() and int(heard) > FILE_BYTES / 5:
                return receiver
        time.sleep(0.5)
    pytest.fail(f"the transfer was never seen under way:\n{up.result()}")


def last_words(log):
    """The last line that a container printed; Compose adds lines of its own as they exit."""
    return [line.partition("| ")[2] for line in log.splitlines() if "| " in line][-1]


def test_up_delivers_through_a_restart_and_runs_again(project, tmp_path):
    """One story, since building the image is most of its cost and each run must follow the last."""
    file = tmp_path / "my disk.img"
    file.write_bytes(random.Random(1).randbytes(FILE_BYTES))
    file.chmod(0o644)
    with ThreadPoolExecutor() as pool:
        up = pool.submit(project.compose, "up", RECEIVERS="4", FILE=str(file), RATE=RATE)
        victim = receiver_in_mid_transfer(project, up)
        run("docker", "kill", victim)
        number = inspect(victim)[0]["Config"]["Labels"]["com.docker.compose.container-number"]
        assert not works("docker", "cp", f"{victim}:/data/receiver-{number}/{file.name}", tmp_path / "early")
        run("docker", "start", victim)
        log = up.result()
    assert last_words(log).startswith(f"Summary: 4 of 4 receivers verified {file.name}"), log
    assert (project.statuses("sender"), project.statuses("receiver")) == ([0], [0] * 4), log
    run("docker", "cp", f"{victim}:/data", tmp_path / "data")
    for number in range(1, 5):
        assert (tmp_path / "data" / f"receiver-{number}" / file.name).read_bytes() == file.read_bytes()
    by_unicast = re.search(r"(\d+) took it by unicast", last_words(log))
    assert not by_unicast or int(by_unicast[1]) < 4, log  # all would, if the network carried no multicast
    assert inspect(f"{project.name}_lan")[0]["Internal"]
    assert int(inspect(victim)[0]["Config"]["User"]) != 0

    log = project.compose("up", "--exit-code-from", "sender", RECEIVERS="2", SIZE="1M", SCHEME="rlnc")
    assert "2 of 2 receivers verified" in log
    assert project.statuses("receiver") == [0, 0], log

    log = project.compose("up", RECEIVERS="2", LIVE="1")
    assert "| receiver-2 (" in log and log.count("in order and unchanged") == 2, log
    assert (project.statuses("sender"), project.statuses("receiver")) == ([0], [0, 0]), log

    (tmp_path / "empty").mkdir()  # as newer versions of Compose make of a FILE that is missing
    log = project.compose("up", RECEIVERS="1", FILE=str(tmp_path / "empty"))
    assert "is an empty folder" in last_words(log), log
    assert [each["Name"] for each in inspect(*project.containers("receiver", "--all"))[0]["Mounts"]] == [
        f"{project.name}_data"
    ]
    assert (project.statuses("sender"), project.statuses("receiver")) == ([2], [1]), log
