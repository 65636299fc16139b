"""What came with the second release, between each release that has it and the current code."""

import os
import shlex
import signal
import socket

import pytest

from tests.compatibility.conftest import RELEASES
from tests.programs.test_live import free_port, sink, url  # noqa: F401
from tests.support.keys import ssh_keygen
from tests.support.processes import NCB, RECV, SEND, holds_copy, random_file

pytestmark = pytest.mark.parametrize("release", RELEASES[1:], indirect=True)


@pytest.fixture(params=["old sender", "new sender"])
def programs(request, release):
    """A sender, and a receiver of the other version."""
    return (release.send, RECV) if request.param == "old sender" else (SEND, release.receive)


def test_a_live_stream_is_repaired(host, programs, sink):  # noqa: F811
    send, receive = programs
    port, datagrams = free_port(), [os.urandom(size) for size in [0, 188, 1316, 9000] * 8]
    out = f"--out={url(sink.getsockname()[1])}"
    receiver = host.receive("r", out, "--once", "--erasure=0.2", "--seed=1", program=receive)
    sender = host.send(url(port), "--latency=3s", program=send)
    sender.wait_for("receiver", status="joined")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as source:
        for datagram in datagrams:
            source.sendto(datagram, ("127.0.0.1", port))
    assert [sink.recv(10_000) for _ in datagrams] == datagrams
    assert (sender.exit_status(after=signal.SIGTERM), receiver.exit_status()) == (0, 0)
    stats = receiver.wait_for("live", ended=True)
    assert stats["repaired"] and not stats["missed"]


@pytest.mark.parametrize("old_push", [True, False], ids=["old push", "new push"])
def test_a_push_to_a_mixed_fleet(host, channel, release, tmp_path, old_push):
    file = random_file(tmp_path / "source" / "data", 200_000)
    for name, program in {"old": release.receive, "new": RECV}.items():
        script = tmp_path / name / "ncb-recv"
        script.parent.mkdir()
        script.write_text(f'#!/bin/sh\nexec {shlex.join(program)} --interface={channel["interface"]} "$@"\n')
        script.chmod(0o755)
    ssh = shlex.join(["sh", "-c", 'cd "$1" && exec sh -c "$2"', "ssh"])  # a host is a folder
    options = "--json", f"--ssh={ssh}", "--remote=./ncb-recv", "--on-complete=false"
    where = f"--interface={channel['interface']}", f"--port={channel['port']}"
    ncb = release.ncb if old_push else NCB
    push = host.start(*ncb, "push", *options, *where, file, "old,new:in", cwd=tmp_path)
    push.exit_status()
    assert push.outcomes() == {"old": "verified", "new": "verified"}
    assert all("exited with status 1" in peer["reason"] for peer in push.wait_for("summary")["receivers"])
    assert holds_copy(tmp_path / "old" / "in", file) and holds_copy(tmp_path / "new" / "in", file)


def test_only_a_trusted_signature_is_taken(host, programs, tmp_path):
    send, receive = programs
    file = random_file(tmp_path / "source" / "data", 200_000)
    private, public = ssh_keygen(tmp_path / "admin")
    _, other = ssh_keygen(tmp_path / "other")
    host.receive("trusting", f"--trust={public}", program=receive)
    host.receive("wary", f"--trust={other}", program=receive)
    sender = host.send("--expect=trusting,wary", f"--sign-key={private}", file, program=send)
    assert sender.outcomes() == {"trusting": "verified", "wary": "untrusted"}
    assert holds_copy(tmp_path / "trusting", file) and not os.listdir(tmp_path / "wary")


def test_an_update_sends_little_more_than_what_changed(host, programs, tmp_path):
    send, receive = programs
    before = random_file(tmp_path / "r" / "data", 4_000_000).read_bytes()
    file = tmp_path / "data"
    file.write_bytes(before[:1_000_000] + b"an insertion moves all that follows" + before[1_000_000:])
    receiver = host.receive("r", "--once", "--overwrite", program=receive)
    sender = host.send("--receivers=1", file, program=send)
    assert (sender.exit_status(), receiver.exit_status()) == (0, 0)
    assert holds_copy(tmp_path / "r", file)
    assert sender.wait_for("summary")["wire_bytes"] < len(before) / 4


def test_hard_links_stay_linked(host, programs, tmp_path):
    send, receive = programs
    file = random_file(tmp_path / "tree" / "data", 100_000)
    os.link(file, file.with_name("link"))
    receiver = host.receive("r", "--once", program=receive)
    sender = host.send("--receivers=1", file.parent, program=send)
    assert (sender.exit_status(), receiver.exit_status()) == (0, 0)
    copy = tmp_path / "r" / "tree"
    assert holds_copy(copy, file) and (copy / "link").samefile(copy / "data")
