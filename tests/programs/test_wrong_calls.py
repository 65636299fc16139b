"""A wrong call gets one line that names the cause, and status 2, before anything is sent."""

import gc
import os
import pty
import shlex
import signal
import socket
import sys
from importlib import import_module
from pathlib import Path

import pytest

from ncbroadcast.net import driver
from tests.support.processes import RECV, SEND

MODULES = {"ncb-send": "ncb_send.main", "ncb-recv": "ncb_recv.main", "ncb": "ncbroadcast.cli.ncb"}
HUGE = "9" * 400

EITHER = {
    "--group 127.0.0.1": "not a multicast address",
    "--group banana": "not a multicast address",
    "--group ::1": "not a multicast address",
    "--interface nonesuch0": "(127.0.0.1)",
    "--port 0": "1 to 65535",
    "--port 65536": "1 to 65535",
    "--port http": "'http'",
    "--timeout 0": "--timeout is from 1",
    "--timeout nan": "not nan",
    "--timeout inf": "not inf",
    "--key-file missing": "ncb keygen",
    "--key-file file": "not a key file",
    "--key-file folder": "ncb keygen",
    "--quiet --verbose": "contradict",
    "--verbos": "--verbose",
}
SENDER = {
    "": "nothing to send",
    "missing": "cannot read missing",
    "''": "empty",
    "'no\nsuch\x1b[2J'": r"no\nsuch\x1b[2J",
    "file/inside": "Not a directory",
    "fifo": "ncb-send - < fifo",
    "loop": "cannot read loop",
    "file folder/file": "twice",
    "file -": "standard input alone",
    "file --stream-name x": "--stream-name",
    "- --stream-name a/b": "--stream-name",
    "file --receivers 0": "--receivers is from 1",
    f"file --receivers {HUGE}": "--receivers is from 1",
    "file --wait -1": "--wait is from 0",
    "file --rate fast": "such as 50M",
    "file --rate 50MB": "bit/s",
    "file --rate 50": "bit/s",
    "file --ttl 256": "0 to 255",
    "file --scheme best": "rlnc",
    "file --partition x": "smart",
    "file --strategy x": "sequential",
    "file -g 0": "2,1,all",
    "file --scheme rlnc -g 4": "drop -g",
    "file --strategy sequential --merge": "drop --merge",
    "file -g 2,1 --strategy semi-online": "sequential",
    "file --block-packets 0": "--block-packets",
    "file --scheme hlnc --block-packets 4096": "in this scheme",
    "file --packet-size 8000 --block-packets 4096": "lower --block-packets",
    "file --packet-size 1": "--packet-size is from 64",
    "file --packet-size 20000": "MTU",
}
RECEIVER = {
    "--erasure 1.5": "0.2 for 20%",
    "--erasure 1": "below 1",
    "--erasure -0.1": "at least 0",
    "--erasure nan": "not nan",
    "--erasure 20x": "--erasure",
    "--feedback-erasure 2": "--feedback-erasure",
    "--burst 4": "give --erasure",
    "--erasure 0.2 --burst 0.5": "raise --burst",
    "--out file": "not a folder",
    "--out file/inside": "cannot write in file/inside",
    "--out ''": "--out is empty",
    "--out - --json": "standard output",
    "--out - --overwrite": "--overwrite",
    "--out - --on-complete true": "--on-complete",
    "--on-complete nonesuch": "program",
    "--on-complete ''": "program",
    '--on-complete "echo \'"': "quotes",
    "--max-size big": "500M",
    "--max-size -1": "500M",
    "--receive-buffer 1": "--receive-buffer",
    "--name ''": "--name",
    f"--name {'n' * 65}": "--name",
    "--sender 239.1.1.1": "is a group",
    "--sender ::1": "no IPv4 address",
    "--group 232.1.1.1": "--sender",
    "folder": "unexpected",
}
NCB = {
    "nonesuch": "No such command",
    "demo missing": "cannot read",
    "demo --receivers 0": "--receivers",
    "demo --erasure 1.5": "--erasure",
    "keygen": "Missing argument",
    "keygen file": "never overwritten",
    "keygen missing/key": "cannot write",
}
CALLS = [
    *(("ncb-send", f"file {arguments}", cause) for arguments, cause in EITHER.items()),
    *(("ncb-send", *case) for case in SENDER.items()),
    *(("ncb-recv", *case) for case in (EITHER | RECEIVER).items()),
    *(("ncb", *case) for case in NCB.items()),
]


@pytest.fixture
def refusal(host, tmp_path, monkeypatch, capfd):
    """Calls a program in this process, which is far quicker, and gives the line that it refuses with."""
    monkeypatch.chdir(tmp_path)
    Path("folder").mkdir()
    for name in ("file", "folder/file"):
        Path(name).write_text("content")
    os.mkfifo("fifo")
    os.symlink("loop", "loop")
    monkeypatch.setattr(driver.Driver, "listen", lambda *_: pytest.fail("it was about to use the network"))
    monkeypatch.setattr(gc, "freeze", lambda: None)

    def refusal(program, arguments):
        pinned = () if program == "ncb" else host.pinned
        monkeypatch.setattr(sys, "argv", [program, *pinned, *shlex.split(arguments)])
        with pytest.raises(SystemExit) as ending:
            import_module(MODULES[program]).main()
        output, log = capfd.readouterr()
        assert (ending.value.code, output, log.count("\n")) == (2, "", 1), log
        assert log.startswith(f"{program}: ")
        return log

    handler = signal.getsignal(signal.SIGTERM)
    yield refusal
    signal.signal(signal.SIGTERM, handler)


@pytest.mark.parametrize(("program", "arguments", "cause"), CALLS, ids=lambda text: ascii(text)[1:-1][:40])
def test_a_wrong_call(refusal, program, arguments, cause):
    assert cause in refusal(program, arguments)


def test_a_wrong_variable_is_named(refusal, monkeypatch):
    monkeypatch.setenv("NCB_TTL", "many")
    assert "NCB_TTL" in refusal("ncb-send", "file")
    assert "NCB_TTL" not in refusal("ncb-send", "file --ttl=999")


def test_a_port_that_another_program_holds(refusal, channel):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as holder:
        holder.bind((channel["group"], channel["port"]))
        assert "try another --port" in refusal("ncb-recv", "")


def assert_refused(program, cause):
    assert (program.exit_status(), program.output, program.log.count("\n")) == (2, b"", 1)
    assert cause in program.log


def test_permissions(host, tmp_path, file):
    # Root reads and writes anything, unless it gives up the right to.
    as_user = ("setpriv", "--bounding-set=-dac_override,-dac_read_search") * (os.geteuid() == 0)
    file.chmod(0)
    (tmp_path / "locked").mkdir(0o500)
    assert_refused(host.send(file, program=(*as_user, *SEND)), "Permission denied")
    assert_refused(host.receive("locked", program=(*as_user, *RECV)), "Permission denied")


def test_an_unknown_kernel(host):
    assert_refused(host.receive("out", env=os.environ | {"NCB_KERNEL": "abacus"}), "NCB_KERNEL")


def test_a_terminal_is_no_stream(host):
    with open((ends := pty.openpty())[0]), open(ends[1]) as terminal:
        assert_refused(host.receive("out", "--out=-", json=False, stdout=terminal), "pipe or redirect")
        assert_refused(host.send("-", stdin=terminal), "pipe something in")
