"""`ncb demo`: a sender and lossy receivers, as real processes on loopback."""

import filecmp
import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Annotated

import typer

from ncbroadcast.cli.demo_stream import Monitor, await_receivers, play
from ncbroadcast.cli.options import Verbose, option
from ncbroadcast.cli.program import FAILED, OK
from ncbroadcast.cli.text import counted, parse_share
from ncbroadcast.errors import UsageError

_LOOPBACK = "127.0.0.1"
_GENERATED_BYTES = 30_000_000
_MOST_RECEIVERS = 100
_START_SECONDS = 60
_EXIT_SECONDS = 5


def demo(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="The file to send.", show_default="30 MB of random bytes"),
    ] = None,
    receivers: Annotated[int, option("--receivers", "N", "How many receivers to start.")] = 4,
    erasure: Annotated[str, option("--erasure", "P", "The share of packets that each one loses.")] = "0.2",
    live: Annotated[bool, option("--live", None, "Send a live stream of 5 Mbit/s, and not a file.")] = False,
    verbose: Verbose = False,
) -> None:
    """Send a file or a stream to lossy receivers, on loopback only."""
    if not 1 <= receivers <= _MOST_RECEIVERS:
        raise UsageError(f"--receivers is from 1 to {_MOST_RECEIVERS} in the demo, not {receivers}")
    if file is not None and not (file.is_file() and os.access(file, os.R_OK)):
        raise UsageError(f"cannot read the file {file}: name a readable file, or none for a generated one")
    if file is not None and live:
        raise UsageError("--live sends a stream of its own: drop it, or the file")
    if not 0 <= (loss := parse_share("--erasure", erasure)) < 1:
        raise UsageError(f"--erasure is at least 0 and below 1, not {erasure}: use 0.2 for 20%")
    print(
        f"Starting {counted(receivers, 'receiver')}, each losing {100 * loss:g}% of packets", file=sys.stderr
    )
    channel = ["--interface", _LOOPBACK, "--port", str(_free_port())]
    sending = [*channel, f"--receivers={receivers}", f"--wait={_START_SECONDS}"]
    if verbose:
        sending.append("--verbose")
    receiving = {
        name: [*channel, f"--name={name}", f"--erasure={loss}", "--once", "--quiet"]
        for name in (f"receiver-{number}" for number in range(1, receivers + 1))
    }
    ok = _send_stream(sending, receiving) if live else _send_file(file, sending, receiving)
    raise typer.Exit(OK if ok else FAILED)


def _send_file(file: Path | None, sending: list[str], receiving: dict[str, list[str]]) -> bool:
    with tempfile.TemporaryDirectory(prefix="ncb-demo-") as scratch, ExitStack() as stack:
        file = file or _generate(Path(scratch, "demo.bin"))
        for name, options in receiving.items():
            _start(stack, "ncb_recv", *options, f"--out={Path(scratch, name)}")
        status = _start(stack, "ncb_send", *sending, str(file.absolute())).wait()
        copies = [Path(scratch, name, file.name) for name in receiving]
        identical = sum(copy.is_file() and filecmp.cmp(file, copy, shallow=False) for copy in copies)
    print(f"Compared byte by byte: {identical} of {len(copies)} copies are identical", file=sys.stderr)
    return status == OK and identical == len(copies)


def _send_stream(sending: list[str], receiving: dict[str, list[str]]) -> bool:
    with ExitStack() as stack:
        monitors = {name: stack.enter_context(closing(Monitor())) for name in receiving}
        port = _free_port()
        receivers = [
            _start(stack, "ncb_recv", *receiving[name], f"--out={monitors[name].url}") for name in receiving
        ]
        url = f"udp://{_LOOPBACK}:{port}"
        sender = _start(stack, "ncb_send", *sending, url, "--json", stdout=subprocess.PIPE)
        if await_receivers(sender, len(receivers), _START_SECONDS):
            play(port, list(monitors.values()))
        sender.terminate()
        for process in (sender, *receivers):
            with suppress(subprocess.TimeoutExpired):
                process.wait(_EXIT_SECONDS)
        for name, monitor in monitors.items():
            monitor.read()
            print(f"{name}: {monitor}", file=sys.stderr)
    return sender.returncode == OK and all(monitor.ok for monitor in monitors.values())


def _generate(file: Path) -> Path:
    try:
        file.write_bytes(os.urandom(_GENERATED_BYTES))
    except OSError as error:
        raise UsageError(f"cannot write {file}: {error.strerror}; set TMPDIR to a roomier folder") from None
    return file


def _free_port() -> int:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind((_LOOPBACK, 0))
        return int(probe.getsockname()[1])


def _start(
    stack: ExitStack, module: str, *arguments: str, stdout: int | None = None
) -> "subprocess.Popen[bytes]":
    # Settings meant for real transfers must not lead the demo off loopback.
    environment = {
        key: value for key, value in os.environ.items() if key == "NCB_KERNEL" or key[:4] != "NCB_"
    }
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.DEVNULL,
        stdout=stdout,
        env=environment,
    )
    stack.callback(_stop, process)
    return process


def _stop(process: "subprocess.Popen[bytes]") -> None:
    process.terminate()
    try:
        process.wait(_EXIT_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
