"""A release's examples, on the current library. They use the default group, so they get a LAN."""

import sys

from tests.network.conftest import namespaces, network  # noqa: F401
from tests.support.processes import holds_copy, random_file


def test_its_examples_send_and_receive(network, release, tmp_path):  # noqa: F811
    _, source, *targets = network(0.1, 0.1)
    file, examples = random_file(tmp_path / "disk.img", 100_000), release.source / "examples"
    folders = [tmp_path / "a", tmp_path / "b"]
    receivers = []
    for host, folder in zip(targets, folders, strict=True):
        folder.mkdir()
        receivers.append(host.start(sys.executable, examples / "receive_files.py", cwd=folder))
    sender = source.start(sys.executable, examples / "send_files.py", file)
    assert [program.exit_status() for program in (sender, *receivers)] == [0, 0, 0]
    assert all(holds_copy(folder / "inbox", file) for folder in folders)
