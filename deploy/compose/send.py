"""The sender's container: checks the settings, runs `ncb-send`, and has the last word in the log."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from group import group_and_address
from roll_call import RollCall

from ncbroadcast.cli.demo_stream import COUNT, await_receivers, play
from ncbroadcast.cli.text import duration, parse_rate, parse_share, parse_size, quantity
from ncbroadcast.coding import Coding
from ncbroadcast.errors import UsageError

_INPUT = Path("/input")
_STREAM_PORT = 5000
_YES, _NO = ("1", "true", "yes", "on"), ("", "0", "false", "no", "off")
_CHUNK_BYTES = 1 << 20
_START_SECONDS = 120  # for every receiver's container to come up, on a busy machine
_LOG_SECONDS = 1.5  # for Compose to report the receivers' exits


def main() -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    Path("sender").mkdir(exist_ok=True)
    os.chdir("sender")
    receivers = int(os.environ["RECEIVERS"])  # Compose has checked that it is a number
    try:
        erasure, path = _settings(receivers)
    except UsageError as error:
        status, last_word = 2, f"Nothing sent: {error}"
        print(last_word, flush=True)
        roll_call, timeout = RollCall([]), _START_SECONDS
    else:
        group, address = group_and_address()
        # With --sender, receivers fall back on unicast under a Docker that lets no multicast through.
        options = ["--erasure", str(erasure), "--group", group, "--sender", address]
        # --overwrite, since an earlier run may have left a different file of the same name.
        roll_call = RollCall([*options, "--overwrite" if path else "--live"])
        status, last_word = _send(path, receivers, group) if path else _stream(receivers, group)
        timeout = _START_SECONDS if status == 2 else 0
    # --exit-code-from stops this container as soon as a receiver leaves; that must not change the status.
    with suppress(KeyboardInterrupt):
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        roll_call.dismiss(receivers, timeout)
        time.sleep(_LOG_SECONDS)
    print(last_word, flush=True)
    return status


def _settings(receivers: int) -> tuple[float, Path | None]:
    """The erasure rate, and the file, unless it is to be a live stream."""
    if receivers < 1:
        raise UsageError(f"RECEIVERS is 1 or more, not {receivers}")
    erasure = parse_share("ERASURE", os.environ["ERASURE"])
    if not 0 <= erasure < 1:
        raise UsageError(f"ERASURE is at least 0 and below 1, not {os.environ['ERASURE']}: use 0.2 for 20%")
    Coding(os.environ["NCB_SCHEME"])
    parse_rate("RATE", os.environ["NCB_RATE"] or None)
    if (live := os.environ["LIVE"].lower()) not in (*_YES, *_NO):
        raise UsageError(f"LIVE is 1 or 0, not {live}")
    if live in _YES and os.environ["FILE"]:
        raise UsageError("LIVE sends a stream of its own: drop it, or FILE")
    if live in _YES:
        return erasure, None
    return erasure, _users_file(os.environ["FILE"]) if os.environ["FILE"] else _generated_file()


def _users_file(host_path: str) -> Path:
    if not os.access(_INPUT, os.R_OK):
        raise UsageError(f"the container's user cannot read FILE: run chmod a+r {host_path}")
    if _INPUT.is_dir() and not any(_INPUT.iterdir()):  # from 2.40, Compose makes one of a missing path
        raise UsageError(f"FILE {host_path} is an empty folder: if Compose has just made it, check the path")
    link = Path(Path(host_path).name.replace("..", "") or "input")  # so that copies keep the name
    link.unlink(missing_ok=True)
    link.symlink_to(_INPUT)
    return link


def _generated_file() -> Path:
    size, path = parse_size("SIZE", os.environ["SIZE"]) or 0, Path("demo.bin")
    path.unlink(missing_ok=True)
    try:
        with path.open("wb") as file:
            for start in range(0, size, _CHUNK_BYTES):
                file.write(os.urandom(min(_CHUNK_BYTES, size - start)))
    except OSError as error:
        path.unlink(missing_ok=True)
        raise UsageError(f"cannot generate the file: {error.strerror}; choose a smaller SIZE") from None
    return path


def _send(path: Path, receivers: int, group: str) -> tuple[int, str]:
    options = ["--receivers", str(receivers), "--wait", str(_START_SECONDS), "--group", group]
    last_word = "Failed: ncb-send gave no summary; its reason is above"
    command = ["ncb-send", *options, "--json", "--verbose", "--", str(path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        signal.signal(signal.SIGTERM, lambda *_: process.terminate())
        for event in map(json.loads, process.stdout or ()):
            if event["event"] == "summary":
                last_word = _summarise(event, path, receivers)
    return process.returncode, last_word


def _stream(receivers: int, group: str) -> tuple[int, str]:
    command = ["ncb-send", f"udp://127.0.0.1:{_STREAM_PORT}", "--group", group, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            if gathered := await_receivers(process, receivers, _START_SECONDS):
                play(_STREAM_PORT, [])
        finally:
            process.terminate()
            process.wait()
    if not gathered or process.returncode:
        return 1, "Failed: the receivers did not all join; the reason is above"
    return 0, f"Summary: streamed {COUNT:,} datagrams to {receivers} receivers; each says above what came out"


def _summarise(summary: dict[str, Any], path: Path, expected: int) -> str:
    verified = sum(receiver["status"] == "verified" for receiver in summary["receivers"])
    line = f"Summary: {verified} of {expected} receivers verified {path}"
    if not summary["ok"]:
        return f"{line}; {summary['reason']}"
    line += f", {quantity(summary['bytes'], 'B')} in {duration(summary['seconds'])}"
    line += f", with {summary['systematic_packets']:,} plain and {summary['coded_packets']:,} coded packets"
    if unicast := sum(receiver["unicast"] for receiver in summary["receivers"]):
        line += f"; {unicast} took it by unicast"
    return line


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
