"""The options of `ncb-recv`."""

import os
import re
from collections.abc import AsyncIterator, Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, BinaryIO, NoReturn

import typer

import ncbroadcast
from ncbroadcast.cli import options as shared
from ncbroadcast.cli.options import NETWORK, TRANSFER, option
from ncbroadcast.cli.program import OK, Signals, new_app, run, run_to_end
from ncbroadcast.cli.text import is_udp_url, parse_duration, parse_share, parse_size
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Event, Notice, Received
from ncbroadcast.net.channels import DEFAULT_GROUP, DEFAULT_PORT

from .display import ReceiverDisplay
from .hook import Hook
from .pushed import options_in, read_orders, stop_when_input_ends

TESTING = "Injected loss"

app = new_app()


@app.command(cls=shared.GroupedHelp, epilog=shared.EPILOG)
def ncb_recv(
    context: typer.Context,
    out: Annotated[
        str,
        option(
            "--out",
            "DIR",
            "A folder, a disk, - for standard output, or udp://HOST:PORT for a live stream.",
            show_default="this folder",
        ),
    ] = ".",
    once: Annotated[bool, option("--once", None, "Exit after one transfer.")] = False,
    overwrite: Annotated[
        bool, option("--overwrite", None, "Replace different files of the same name, or a disk.")
    ] = False,
    allow_delete: Annotated[
        bool,
        option(
            "--allow-delete", None, "Let a sender with --delete remove files from the folders that it sends."
        ),
    ] = False,
    allow_archive: Annotated[
        bool,
        option(
            "--allow-archive",
            None,
            "Let a sender with --archive set owners and make setuid files and devices.",
        ),
    ] = False,
    interface: shared.Interface = None,
    key_file: shared.KeyFile = None,
    trust: Annotated[
        str | None, option("--trust", "FILE", "Take only what one of these OpenSSH public keys has signed.")
    ] = None,
    name: Annotated[
        str | None,
        option("--name", "NAME", "What the sender calls this receiver.", TRANSFER, show_default="host name"),
    ] = None,
    on_complete: Annotated[
        str | None,
        option(
            "--on-complete", "COMMAND", "Run this with each verified path as its last argument.", TRANSFER
        ),
    ] = None,
    max_size: Annotated[
        str | None, option("--max-size", "BYTES", "Refuse transfers over this size, such as 20G.", TRANSFER)
    ] = None,
    timeout: Annotated[
        str | None,
        option(
            "--timeout",
            "TIME",
            "Give up on a sender that is silent this long.",
            TRANSFER,
            show_default="the sender's",
        ),
    ] = None,
    wait: Annotated[
        str | None, option("--wait", "TIME", "Give up if nothing starts within this.", TRANSFER)
    ] = None,
    unordered: Annotated[
        bool, option("--unordered", None, "Pass a live stream's datagrams on as they are decoded.", TRANSFER)
    ] = False,
    group: shared.Group = DEFAULT_GROUP,
    port: shared.Port = DEFAULT_PORT,
    sender: Annotated[
        str | None,
        option(
            "--sender",
            "HOST",
            "Take only this host's transfers, by unicast if multicast does not arrive.",
            NETWORK,
        ),
    ] = None,
    receive_buffer: Annotated[
        str, option("--receive-buffer", "BYTES", "The socket buffer to ask for.", NETWORK)
    ] = "4MiB",
    erasure: Annotated[
        str, option("--erasure", "P", "Drop this share of incoming packets: 0.2 or 20%.", TESTING)
    ] = "0",
    burst: Annotated[
        float | None, option("--burst", "LENGTH", "Drop them in runs of this mean length.", TESTING)
    ] = None,
    feedback_erasure: Annotated[
        str, option("--feedback-erasure", "P", "Drop this share of outgoing packets.", TESTING)
    ] = "0",
    seed: Annotated[int | None, option("--seed", "N", "Make the drops repeatable.", TESTING)] = None,
    json: shared.Json = False,
    quiet: shared.Quiet = False,
    verbose: shared.Verbose = False,
    version: shared.Version = False,
    pushed: Annotated[bool, typer.Option("--pushed", hidden=True)] = False,
) -> None:
    """Receive what ncb-send sends, transfer after transfer."""
    if orders := read_orders() if pushed else None:
        out = "."
        on_complete = orders.on_complete or on_complete
        once = json = quiet = True
        verbose = False
    display = ReceiverDisplay(json=json, quiet=quiet, verbose=verbose)
    group, port = shared.channel(group, port)
    common: dict[str, Any] = {
        "once": once,
        "name": name,
        "timeout": parse_duration("--timeout", timeout),
        "wait": parse_duration("--wait", wait),
        "sender": sender,
        "group": group,
        "port": port,
        "interface": interface,
        "key_file": key_file,
        "receive_buffer": parse_size("--receive-buffer", receive_buffer),
        "erasure": parse_share("--erasure", erasure),
        "burst": burst,
        "feedback_erasure": parse_share("--feedback-erasure", feedback_erasure),
        "seed": seed,
    }
    if is_udp_url(out):
        shared.refuse_unused(
            context, "overwrite allow_delete allow_archive on_complete max_size", "is not for a live stream"
        )
        if trust is not None:
            raise UsageError(
                "a live stream is not signed, so --trust cannot hold: drop it, and use --key-file"
            )
        work = partial(
            _play, partial(ncbroadcast.receive_live, out, unordered=unordered, **common), display, once=once
        )
    else:
        shared.refuse_unused(context, "unordered", "is for a live stream to --out udp://HOST:PORT")
        if re.match(r"[a-zA-Z]{2,8}://", out):
            raise UsageError(f"--out {out} is not a folder, and the only kind of address is udp://HOST:PORT")
        hook = None if on_complete is None else Hook(on_complete, display.show)
        options: dict[str, Any] = common | {
            "out": _standard_output(json=json, hooked=hook is not None) if out == "-" else out,
            "overwrite": overwrite,
            "allow_delete": allow_delete,
            "allow_archive": allow_archive,
            "max_size": parse_size("--max-size", max_size),
            "trust": trust,
            "on_complete": hook and hook.run_for,
        }
        if orders:
            options |= context.with_resource(options_in(orders))
        daemon = not (once or out == "-" or Path(out).is_block_device())
        work = partial(
            _serve, partial(ncbroadcast.receive, **options), display, hook, daemon=daemon, pushed=pushed
        )
    run_to_end(work, display)


def _standard_output(*, json: bool, hooked: bool) -> BinaryIO:
    if json:
        raise UsageError("--json and --out - both write to standard output: drop one")
    if hooked:
        raise UsageError("--on-complete needs a path, and --out - has none: drop one")
    if os.isatty(1):
        raise UsageError("--out - would write a peer's bytes to this terminal: pipe or redirect it")
    try:
        return open(1, "wb", buffering=0, closefd=False)
    except OSError as error:
        raise UsageError(f"cannot write to standard output: {error.strerror}; pipe or redirect it") from None


async def _serve(
    events: Callable[..., AsyncIterator[Event]],
    display: ReceiverDisplay,
    hook: Hook | None,
    signals: Signals,
    *,
    daemon: bool,
    pushed: bool,
) -> int:
    verified = False
    if pushed:
        stop_when_input_ends(signals.stop)
    async for event in events(stop=signals.stop):
        signals.handle_event(event)
        display.show(event)
        if isinstance(event, Received):
            verified = event.ok
    if hook:
        await hook.finish(signals.stop)
    if daemon:
        return signals.daemon_status
    return signals.transfer_status(ok=verified)


async def _play(
    items: Callable[..., AsyncIterator[bytes | Event]],
    display: ReceiverDisplay,
    signals: Signals,
    *,
    once: bool,
) -> int:
    gave_up = False
    async for event in items(stop=signals.stop):
        assert not isinstance(event, bytes)  # they go to --out
        signals.handle_event(event)
        gave_up |= isinstance(event, Notice) and event.kind == "gave-up"
        display.show(event)
    return OK if once and not (gave_up or signals.caught) else signals.daemon_status


def main() -> NoReturn:
    run(app, "ncb-recv")
