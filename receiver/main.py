"""The options of `ncb-recv`."""

import asyncio
import os
import signal
from collections.abc import AsyncIterator, Callable
from functools import partial
from pathlib import Path
from typing import Annotated, BinaryIO, NoReturn

import typer

from ncbroadcast.api.receiving import receive
from ncbroadcast.cli import options as shared
from ncbroadcast.cli.options import NETWORK, option
from ncbroadcast.cli.program import FAILED, INTERRUPTED, OK, Signals, new_app, run
from ncbroadcast.cli.text import parse_size
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Event, Listening, Received
from ncbroadcast.net.channels import DEFAULT_GROUP, DEFAULT_PORT

from .display import ReceiverDisplay
from .hook import Hook

TRANSFER, TESTING = "Transfer", "Injected loss"

app = new_app()


@app.command(cls=shared.GroupedHelp, epilog=shared.EPILOG)
def ncb_recv(
    out: Annotated[
        str, option("--out", "DIR", "A folder, a disk, or - for standard output.", show_default="this folder")
    ] = ".",
    once: Annotated[bool, option("--once", None, "Exit after one transfer.")] = False,
    overwrite: Annotated[
        bool, option("--overwrite", None, "Replace different files of the same name, or a disk.")
    ] = False,
    interface: shared.Interface = None,
    key_file: shared.KeyFile = None,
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
        float | None,
        option(
            "--timeout",
            "SECONDS",
            "Give up on a sender that is silent this long.",
            TRANSFER,
            show_default="the sender's",
        ),
    ] = None,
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
        float, option("--erasure", "P", "Drop this share of incoming packets.", TESTING)
    ] = 0.0,
    burst: Annotated[
        float | None, option("--burst", "LENGTH", "Drop them in runs of this mean length.", TESTING)
    ] = None,
    feedback_erasure: Annotated[
        float, option("--feedback-erasure", "P", "Drop this share of outgoing packets.", TESTING)
    ] = 0.0,
    seed: Annotated[int | None, option("--seed", "N", "Make the drops repeatable.", TESTING)] = None,
    json: shared.Json = False,
    quiet: shared.Quiet = False,
    verbose: shared.Verbose = False,
    version: shared.Version = False,
) -> None:
    """Receive what ncb-send sends, transfer after transfer."""
    display = ReceiverDisplay(json=json, quiet=quiet, verbose=verbose)
    hook = None if on_complete is None else Hook(on_complete, display.show)
    events = partial(
        receive,
        _standard_output(json=json, hooked=hook is not None) if out == "-" else out,
        once=once,
        overwrite=overwrite,
        name=name,
        timeout=timeout,
        max_size=parse_size("--max-size", max_size),
        sender=sender,
        group=group,
        port=port,
        interface=interface,
        key_file=key_file,
        receive_buffer=parse_size("--receive-buffer", receive_buffer) or 0,
        erasure=erasure,
        burst=burst,
        feedback_erasure=feedback_erasure,
        seed=seed,
    )
    daemon = not (once or out == "-" or Path(out).is_block_device())
    try:
        raise typer.Exit(asyncio.run(_serve(events, display, hook, daemon=daemon)))
    finally:
        display.close()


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
    events: Callable[..., AsyncIterator[Event]], display: ReceiverDisplay, hook: Hook | None, *, daemon: bool
) -> int:
    signals, verified = Signals(), False
    async for event in events(stop=signals.stop):
        if isinstance(event, Listening):
            signals.take_over()
        display.show(event)
        if isinstance(event, Received):
            verified = event.ok
            if hook:
                hook.run_for(event.paths)
    if hook:
        await hook.finish(signals.stop)
    if daemon:  # a service manager's stop is no failure
        return OK if signals.caught == signal.SIGTERM else INTERRUPTED
    return OK if verified else INTERRUPTED if signals.caught else FAILED


def main() -> NoReturn:
    run(app, "ncb-recv")
