"""What a person sees and types, on a terminal of 80 columns."""

import fcntl
import os
import pty
import re
import signal
import termios
from contextlib import closing, suppress
from functools import partial

import pytest

from ncbroadcast import __version__
from ncbroadcast.cli.text import duration, parse_rate, parse_size, quantity
from ncbroadcast.events import Progress
from tests.programs.in_process import CRAWLING, UNHURRIED, as_options, eventually
from tests.support.keys import ssh_keygen
from tests.support.processes import NCB, RECV, SEND, random_file

HOSTILE = "\x1b]0;owned\x07[red]x[/]\r\n\u202e\x9b2J"
AS_TEXT = r"\x1b]0;owned\x07[red]x[/]\r\n\u202e\x9b2J"
_CONTROL = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


class Terminal:
    def __init__(self):
        self.keyboard, self._device = pty.openpty()
        termios.tcsetwinsize(self._device, (24, 80))
        os.set_blocking(self.keyboard, False)
        self._shown = b""
        environment = {name: value for name, value in os.environ.items() if name not in ("COLUMNS", "LINES")}
        self.popen = {
            "stdin": self._device,
            "stderr": self._device,
            "env": environment | {"TERM": "xterm", "PYTHONUTF8": "1"},
            "preexec_fn": partial(fcntl.ioctl, 0, termios.TIOCSCTTY, 0),  # so that Ctrl-C reaches it
        }

    @property
    def raw(self):
        with suppress(BlockingIOError):
            self._shown += os.read(self.keyboard, 1 << 20)
        return self._shown.decode(errors="ignore")

    @property
    def lines(self):
        return re.split(r"[\r\n]+", _CONTROL.sub("", self.raw))

    async def wait_for(self, pattern):
        await eventually(lambda: any(re.search(pattern, line) for line in self.lines))

    def close(self):
        os.close(self.keyboard)
        os.close(self._device)


@pytest.fixture
def terminal():
    with closing(Terminal()) as terminal:
        yield terminal


async def test_enter_starts_with_those_present(host, loopback, terminal, file):
    loopback.receive("only")
    sender = host.send("--receivers=2", file, **terminal.popen)
    await terminal.wait_for("only .* joined")
    assert not sender.events("started")
    os.write(terminal.keyboard, b"\n")
    await terminal.wait_for("1 of 2 receivers verified")
    assert sender.exit_status() == 1


async def test_the_live_view_fits_and_ctrl_c_restores_the_cursor(host, loopback, terminal, file):
    loopback.receive("n" * 64, erasure=0.2)
    sender = host.send("--receivers=1", *as_options(CRAWLING), file, **terminal.popen)
    await terminal.wait_for(r"━.* kB of 400 kB, .*bit/s, .* left")
    await terminal.wait_for(r"^n+… +127\.0\.0\.1 +receiving +[\d.]+ kB +[\d.]+%")
    os.write(terminal.keyboard, b"\x03")
    await terminal.wait_for("Failed: the sender was interrupted")
    assert sender.exit_status() == 130
    assert max(map(len, terminal.lines)) <= 80
    assert terminal.raw.rindex("\x1b[?25h") > terminal.raw.rindex("\x1b[?25l")


@pytest.mark.parametrize(("typed", "status"), [(b"secret\n", 0), (b"wrong\n", 2), (b"\x03", 130)])
async def test_the_passphrase_prompt(host, terminal, tmp_path, file, typed, status):
    private, _ = ssh_keygen(tmp_path / "admin", "secret")
    if not status:
        host.receive("out")
    sender = host.send("--receivers=1", f"--sign-key={private}", file, **terminal.popen)
    await terminal.wait_for("Passphrase")
    os.write(terminal.keyboard, typed)
    assert sender.exit_status() == status
    assert "secret" not in terminal.raw and termios.tcgetattr(terminal.keyboard)[3] & termios.ECHO


async def test_a_hostile_receiver_name_stays_text_on_a_terminal(host, loopback, terminal, tmp_path, file):
    loopback.receive(HOSTILE, out=tmp_path / "out")
    sender = host.send("--receivers=1", *as_options(UNHURRIED), file, **terminal.popen)
    await terminal.wait_for("^Sent")
    assert sender.exit_status() == 0
    assert any(line.startswith(AS_TEXT[:20]) and "receiving" in line for line in terminal.lines)
    assert f"  {AS_TEXT} (version {__version__})" in terminal.lines
    assert all(line.isprintable() for line in terminal.lines)
    assert sender.outcomes() == {HOSTILE: "verified"}
    assert sender.output.isascii() and b"\x1b" not in sender.output


async def test_a_hostile_file_name_stays_text_in_logs_and_json(host, loopback, tmp_path):
    name = HOSTILE.replace("/", "") + os.fsdecode(b"\xff")
    daemon = host.receive("out")
    for size in (10, 20):  # the second is refused, with a reason that names it
        await loopback.deliver(random_file(tmp_path / name, size))
    assert daemon.exit_status(after=signal.SIGTERM) == 0
    verified, refused = daemon.events("received")
    assert verified["paths"] == [str(tmp_path / "out" / name)]
    assert refused["status"] == "exists"
    assert all(line.isprintable() for line in daemon.log.split("\n"))
    assert f"a different {AS_TEXT.replace('/', '')}" in daemon.log
    assert daemon.output.isascii() and b"\x1b" not in daemon.output


async def test_closing_the_terminal_tells_the_receivers(host, loopback, file):
    receiver = loopback.receive("out", once=True)
    with closing(Terminal()) as terminal:
        host.send("--receivers=1", *as_options(CRAWLING), file, **terminal.popen)
        await receiver.wait_for(Progress)
    assert (await receiver.ended()).status == "interrupted"


@pytest.mark.parametrize(
    ("program", "first"),
    [
        (SEND, "--receivers --wait --expect --rate --latency --interface --key-file"),
        (RECV, "--out --once --overwrite --allow-delete --allow-archive --interface --key-file --trust"),
        ((*NCB, "demo"), "--receivers --erasure --live"),
    ],
    ids=["ncb-send", "ncb-recv", "ncb demo"],
)
def test_help_puts_the_options_that_matter_first(host, program, first):
    started = host.start(*program, "--help", env=os.environ | {"COLUMNS": "80"})
    assert started.exit_status() == 0
    text = started.output.decode()
    assert (
        re.findall(r"^  (--\S+)", text.partition("Options:")[2].partition("\n\n")[0], re.M) == first.split()
    )
    assert max(map(len, text.splitlines())) <= 80


def test_numbers_are_read_as_people_write_them():
    assert [parse_rate("", text) for text in ("50M", "50 Mbit/s", "50mbps", ".05G", "5e7")] == [50e6] * 5
    assert [parse_size("", text) for text in ("512", "1.5k", "2MB", "2MiB")] == [
        512,
        1500,
        2 * 10**6,
        2 << 20,
    ]


def test_numbers_are_shown_in_few_digits():
    sizes = [quantity(size, "B") for size in (0, 999, 1000, 99_960, 999_600, 4.3e9)]
    assert sizes == ["0 B", "999 B", "1.0 kB", "100 kB", "1.0 MB", "4.3 GB"]
    assert [duration(seconds) for seconds in (0.26, 150.1, 7200)] == ["0.3 s", "3 min", "2.0 h"]
