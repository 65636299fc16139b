"""`--expect`, `--sign-key`, `--trust` and `--wait`, as typed."""

import os

from tests.support.keys import ssh_keygen
from tests.support.processes import holds_copy


def test_only_what_a_trusted_key_signed_is_placed_or_hooked(host, tmp_path, file):
    (private, public), (stolen, _) = ssh_keygen(tmp_path / "admin", "secret"), ssh_keygen(tmp_path / "pc")
    os.link(file, file.with_name("link"))
    receiver = host.receive("r", f"--trust={public}", "--on-complete=false")
    for signing in [], [f"--sign-key={stolen}"]:
        sender = host.send("--expect=R", *signing, file.parent)
        assert (sender.exit_status(), sender.outcomes()) == (1, {"r": "untrusted"})
    assert not os.listdir(tmp_path / "r") and not receiver.events("notice", kind="on-complete")
    locked = host.send("--expect=R", f"--sign-key={private}", file.parent)
    assert locked.exit_status() == 2 and "NCB_PASSPHRASE" in locked.log
    environment = os.environ | {"NCB_PASSPHRASE": "secret"}
    sender = host.send("--expect=R", f"--sign-key={private}", file.parent, env=environment)
    assert sender.exit_status() == 0 and holds_copy(tmp_path / "r" / "source", file)
    assert (tmp_path / "r" / "source" / "link").stat().st_nlink == 2
    receiver.wait_for("notice", kind="on-complete")


def test_the_absent_are_named(host, file):
    host.receive("pc1")
    sender = host.send("--expect=pc[1-3]", "--wait=2s", file)
    assert sender.exit_status() == 1 and sender.outcomes()["pc3"] == "absent"
    assert "pc2, pc3 (absent)" in sender.log and "still waiting for" in sender.log


def test_a_receiver_does_not_wait_for_ever(host):
    for receiver in [
        host.receive("r", "--wait=200ms", *more) for more in ([], ["--once"], ["--out=udp://127.0.0.1:9"])
    ]:
        assert receiver.exit_status() == 1 and "began within 0.2 s" in receiver.log


def test_a_live_stream_refuses_signatures(host):
    for program in (
        host.receive("r", "--out=udp://127.0.0.1:9", "--trust=x"),
        host.send("udp://127.0.0.1:9", "--sign-key=x"),
    ):
        assert program.exit_status() == 2 and "use --key-file" in program.log
