"""`ncb push`: like scp, to many hosts at once."""

import re
import resource
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Annotated

import typer

import ncbroadcast
from ncbroadcast.cli import options as shared
from ncbroadcast.cli.options import NETWORK, TRANSFER, option
from ncbroadcast.cli.program import Signals, run_to_end
from ncbroadcast.cli.text import parse_duration, parse_rate
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Event, Summary

_TARGET = re.compile(r"((?:\[[^\]]*\]|[^:\[])*):(.*)", re.DOTALL)  # an IPv6 address is in brackets


def push(
    arguments: Annotated[
        list[str],
        typer.Argument(
            metavar="PATH... HOSTS:DIR",
            help="HOSTS is pc1,pc2 or node[01-32] or @FILE. In a Slurm job, :DIR means the job's nodes.",
            show_default=False,
        ),
    ],
    ssh: Annotated[
        str | None, option("--ssh", "COMMAND", "How to log in.", show_default="ssh, or srun in a Slurm job")
    ] = None,
    remote: Annotated[
        str, option("--remote", "PROGRAM", "The receiver's name or path on the hosts.")
    ] = "ncb-recv",
    wait: Annotated[
        str, option("--wait", "TIME", "Go on without a host that has not joined by then.")
    ] = "30s",
    overwrite: Annotated[
        bool | None,
        option(
            "--overwrite/--no-overwrite", None, "Replace a disk too; or not even files.", show_default="files"
        ),
    ] = None,
    rate: shared.Rate = None,
    on_complete: Annotated[
        str | None,
        option("--on-complete", "COMMAND", "Run this on each host, with each verified path.", TRANSFER),
    ] = None,
    timeout: shared.Timeout = "90s",
    sign_key: shared.SignKey = None,
    follow_links: shared.FollowLinks = False,
    exclude: shared.Exclude = None,
    no_compress: shared.NoCompress = False,
    dry_run: shared.DryRun = False,
    delete: shared.Delete = False,
    archive: shared.Archive = False,
    quick: shared.Quick = False,
    interface: shared.Interface = None,
    port: Annotated[
        int | None, option("--port", "N", "The UDP port.", NETWORK, show_default="7867 if free")
    ] = None,
    ttl: shared.Ttl = 1,
    json: shared.Json = False,
    quiet: shared.Quiet = False,
    verbose: shared.Verbose = False,
    trace: shared.TracePath = None,
) -> None:
    """Copy files to many hosts at once, over ssh or in a Slurm job."""
    from ncbroadcast.cli.sender_display import PushDisplay

    *paths, target = arguments
    if not (paths and (match := _TARGET.fullmatch(target))):
        raise UsageError("give what to send and then HOSTS:DIR, as in: ncb push model 'node[01-32]:/scratch'")
    if "-" in paths:
        raise UsageError("ncb push sends files and folders: for standard input, use ncb-send")
    with suppress(ValueError, OSError):  # each host takes a few descriptors
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    display = PushDisplay(None, live=False, json=json, quiet=quiet, verbose=verbose, dry_run=dry_run)
    transfer = partial(
        ncbroadcast.push,
        paths,
        match[1],
        match[2],
        ssh=ssh,
        remote=remote,
        wait=parse_duration("--wait", wait) or 0.0,
        overwrite=overwrite,
        on_complete=on_complete,
        follow_links=follow_links,
        exclude=exclude or (),
        dry_run=dry_run,
        delete=delete,
        archive=archive,
        quick=quick,
        compress=not no_compress,
        timeout=parse_duration("--timeout", timeout) or 0.0,
        rate=parse_rate("--rate", rate),
        port=port,
        interface=interface,
        ttl=ttl,
        trace=trace,
        sign_key=sign_key,
        passphrase=shared.ask_passphrase,
    )
    run_to_end(partial(_supervise, transfer, display.show), display)


async def _supervise(
    transfer: Callable[..., Awaitable[Summary]], show: Callable[[Event], None], signals: Signals
) -> int:

    def on_event(event: Event) -> None:
        signals.handle_event(event)
        show(event)

    summary = await transfer(on_event=on_event, stop=signals.stop)
    return signals.transfer_status(ok=summary.ok)
