"""The options of `ncb-send`."""

import os
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated, Any, BinaryIO, NoReturn

import typer

import ncbroadcast
from ncbroadcast.cli import options as shared
from ncbroadcast.cli.options import NETWORK, TRANSFER, option
from ncbroadcast.cli.program import Signals, new_app, run, run_to_end
from ncbroadcast.cli.scheme_options import PANEL as CODING
from ncbroadcast.cli.scheme_options import GOption, MergeOption, PartitionOption, SchemeOption, StrategyOption
from ncbroadcast.cli.sender_display import SenderDisplay
from ncbroadcast.cli.text import is_udp_url, parse_duration, parse_rate
from ncbroadcast.coding import Coding
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Event, Listening, Started, Summary
from ncbroadcast.net.channels import DEFAULT_GROUP, DEFAULT_PORT
from ncbroadcast.protocol.settings import DEFAULT_LATENCY, DEFAULT_TIMEOUT

from .keyboard import Keyboard

_FOR_FILES = "expect timeout follow_links exclude from_command stream_name delete archive quick"

app = new_app()


@app.command(cls=shared.GroupedHelp, epilog=shared.EPILOG)
def ncb_send(
    context: typer.Context,
    paths: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="PATH...",
            help="Files, folders and disks; - for standard input; or udp://HOST:PORT for a live stream.",
            show_default=False,
        ),
    ] = None,
    receivers: Annotated[
        int | None,
        option(
            "--receivers",
            "N",
            "Wait for N, and succeed only if N verify. Without it, start soon after the first joins.",
        ),
    ] = None,
    wait: Annotated[
        str | None,
        option(
            "--wait",
            "TIME",
            "Wait no longer than this, and serve those present. Enter also ends the wait.",
        ),
    ] = None,
    expect: Annotated[
        list[str] | None,
        option("--expect", "NAMES", "Succeed only if these verify: pc1,pc2 or node[01-32] or @FILE."),
    ] = None,
    rate: shared.Rate = None,
    latency: Annotated[
        str, option("--latency", "TIME", "How long a live stream's datagram may wait for repair.")
    ] = f"{1000 * DEFAULT_LATENCY:g}ms",
    interface: shared.Interface = None,
    key_file: shared.KeyFile = None,
    timeout: shared.Timeout = f"{DEFAULT_TIMEOUT:g}s",
    sign_key: shared.SignKey = None,
    follow_links: shared.FollowLinks = False,
    exclude: shared.Exclude = None,
    no_compress: shared.NoCompress = False,
    dry_run: shared.DryRun = False,
    delete: shared.Delete = False,
    archive: shared.Archive = False,
    quick: shared.Quick = False,
    from_command: Annotated[
        str | None,
        option("--from-command", "COMMAND", "Send its output, and fail everywhere if it fails.", TRANSFER),
    ] = None,
    stream_name: Annotated[
        str | None,
        option("--stream-name", "NAME", "The file name for a stream.", TRANSFER, show_default="stdin"),
    ] = None,
    fixed_rate: Annotated[
        str | None,
        option("--fixed-rate", "RATE", "Send at this rate without adapting, on a link of your own.", NETWORK),
    ] = None,
    group: shared.Group = DEFAULT_GROUP,
    port: shared.Port = DEFAULT_PORT,
    ttl: shared.Ttl = 1,
    packet_size: Annotated[
        int | None,
        option("--packet-size", "BYTES", "Payload of a packet.", NETWORK, show_default="fit the MTU"),
    ] = None,
    scheme: SchemeOption = "auto",
    g: GOption = None,
    partition: PartitionOption = None,
    strategy: StrategyOption = None,
    merge: MergeOption = None,
    block_packets: Annotated[
        int | None,
        option("--block-packets", "K", "Packets coded together.", CODING, show_default="up to 1024"),
    ] = None,
    json: shared.Json = False,
    quiet: shared.Quiet = False,
    verbose: shared.Verbose = False,
    trace: shared.TracePath = None,
    version: shared.Version = False,
) -> None:
    """Send files, or a live stream, to every ncb-recv on the network at once."""
    live = any(map(is_udp_url, paths or []))
    display = SenderDisplay(receivers, live=live, json=json, quiet=quiet, verbose=verbose, dry_run=dry_run)
    group, port = shared.channel(group, port)
    common: dict[str, Any] = {
        "receivers": receivers,
        "wait": parse_duration("--wait", wait),
        "rate": parse_rate("--rate", rate),
        "fixed_rate": parse_rate("--fixed-rate", fixed_rate),
        "coding": Coding(scheme, g, partition, strategy, merge),
        "block_packets": block_packets,
        "packet_size": packet_size,
        "group": group,
        "port": port,
        "interface": interface,
        "ttl": ttl,
        "trace": trace,
        "key_file": key_file,
    }
    if paths and live:
        if len(paths) > 1:
            raise UsageError("a live stream is sent alone: give one udp://HOST:PORT and no paths")
        shared.refuse_unused(context, _FOR_FILES, "is not for a live stream")
        if dry_run:
            raise UsageError("a live stream has no dry run: drop --dry-run")
        if sign_key is not None:
            raise UsageError("a live stream cannot be signed: drop --sign-key, and use --key-file")
        budget = parse_duration("--latency", latency) or 0.0
        work = partial(
            _supervise_live, partial(ncbroadcast.send_live, paths[0], latency=budget, **common), display
        )
    else:
        shared.refuse_unused(context, "latency", "is for a live stream from udp://HOST:PORT")
        transfer = partial(
            ncbroadcast.send,
            _source(paths or [], stream_name, from_command),
            expect=expect or None,
            sign_key=sign_key,
            passphrase=shared.ask_passphrase,
            from_command=from_command,
            follow_links=follow_links,
            exclude=exclude or (),
            dry_run=dry_run,
            delete=delete,
            archive=archive,
            quick=quick,
            compress=not no_compress,
            timeout=parse_duration("--timeout", timeout) or 0.0,
            stream_name="stdin" if stream_name is None else stream_name,
            **common,
        )
        work = partial(_supervise, transfer, display)
    run_to_end(work, display)


def _source(paths: list[str], stream_name: str | None, command: str | None) -> list[str] | BinaryIO | None:
    if command is not None or not paths:
        return paths or None
    if "-" not in paths:
        if stream_name is not None:
            raise UsageError("--stream-name names a stream: give - as the path or --from-command, or drop it")
        return paths
    if len(paths) > 1:
        raise UsageError("- sends standard input alone: drop the other paths")
    if os.isatty(0):
        raise UsageError("- reads standard input, which is this terminal: pipe something in")
    try:
        return open(0, "rb", buffering=0, closefd=False)
    except OSError as error:
        raise UsageError(f"cannot read standard input: {error.strerror}; pipe something in") from None


async def _supervise(
    transfer: Callable[..., Awaitable[Summary]], display: SenderDisplay, signals: Signals
) -> int:
    keyboard = Keyboard()

    def on_event(event: Event) -> None:
        signals.handle_event(event)
        if isinstance(event, Listening):
            keyboard.listen()
        elif isinstance(event, Started | Summary):
            keyboard.release()
        display.show(event)

    summary = await transfer(on_event=on_event, start=keyboard.entered, stop=signals.stop)
    return signals.transfer_status(ok=summary.ok)


async def _supervise_live(
    stream: Callable[..., Awaitable[object]], display: SenderDisplay, signals: Signals
) -> int:

    def on_event(event: Event) -> None:
        signals.handle_event(event)
        display.show(event)

    await stream(on_event=on_event, stop=signals.stop)
    return signals.daemon_status


def main() -> NoReturn:
    run(app, "ncb-send")
