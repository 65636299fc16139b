"""The manual's examples, run as they are written on a LAN of one sender and two receivers."""

import gzip
import os
import re
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.support.processes import holds_copy, random_file

ROOT = Path(__file__).parents[2]
# With a number to wait for, a receiver that a loaded machine holds up cannot miss the transfer.
ENVIRONMENT = {"PATH": f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}", "NCB_RECEIVERS": "2"}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


@pytest.fixture
def fleet(network, tmp_path):
    """The LAN, then each host with its own folder. The sender's has what the examples send."""
    lan, *hosts = network(0.1, 0.1)
    for index in range(3):
        lan.configure(index, f"addr add fd77::{index + 1}/64 dev eth0 nodad")
        (tmp_path / str(index)).mkdir()
    random_file(tmp_path / "0" / "disk.img", 100_000)
    random_file(tmp_path / "0" / "site" / "index.html", 1000)
    return lan, *((host, tmp_path / str(index)) for index, host in enumerate(hosts))


def shell(host, folder, line):
    return host.start("bash", "-o", "pipefail", "-c", line, cwd=folder, env=os.environ | ENVIRONMENT)


def contents(folder):
    files = [file for file in folder.rglob("*") if file.is_file()]
    return [
        gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes() for file in files
    ]


@pytest.mark.parametrize(
    "example",
    [*blocks("usage.md", "sh"), *blocks("migrating.md", "sh")],
    ids=lambda text: text.splitlines()[-1],
)
def test_commands(fleet, example):
    _, (source, home), *targets = fleet
    *set_up, receiving, sending = [line for line in example.splitlines() if not line.startswith("#")]
    for line in set_up:
        assert shell(source, home, line).exit_status() == 0
    for _, folder in targets:
        for key in home.glob("*.key"):
            shutil.copy(key, folder)
    receivers = [shell(host, folder, receiving) for host, folder in targets]
    for receiver in receivers:
        receiver.wait_for_log("Waiting for a sender")
    assert shell(source, home, sending).exit_status() == 0

    sent = {"disk.img": home / "disk.img", "site": home / "site" / "index.html"}
    expected = {file.read_bytes() for name, file in sent.items() if name in re.split("[ ']", sending)}
    assert expected
    for receiver, (_, folder) in zip(receivers, targets, strict=True):
        if re.search("--once|--out -", receiving):
            assert receiver.exit_status() == 0
        assert not set(contents(folder)) if "--dry-run" in sending else expected <= set(contents(folder))


def test_python(fleet):
    _, (source, home), *targets = fleet
    receivers = [
        host.start(sys.executable, ROOT / "examples" / "receive_files.py", cwd=folder)
        for host, folder in targets
    ]
    sender = source.start(sys.executable, ROOT / "examples" / "send_files.py", "disk.img", cwd=home)
    assert [program.exit_status() for program in (sender, *receivers)] == [0, 0, 0]
    assert sender.output.count(b"'verified'") == 2
    assert all(holds_copy(folder / "inbox", home / "disk.img") for _, folder in targets)


def test_the_firewall_rules_are_enough_for_multicast_and_unicast(network, tmp_path, file):
    lan, source, near, far = network(0, 0)
    (rules,) = blocks("troubleshooting.md", "nft")
    chain = f"chain input {{ type filter hook input priority 0; policy drop\n{rules}}}"
    for host in range(3):
        lan.on_host(host, "nft", "-f", "-", stdin=f"table inet firewall {{\n{chain}\n}}")
    lan.add_rule('oifname "p2" ip daddr 224.0.0.0/4 drop')
    near.receive("near")
    far.receive("far", f"--sender={lan.address(0)}")
    assert source.send("--receivers=2", file).exit_status() == 0
