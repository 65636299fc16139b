"""`send`: a source, a socket and the sender's state machine, put together."""

import asyncio
import os
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import aclosing
from functools import partial
from typing import BinaryIO

from ncbroadcast import limits
from ncbroadcast.api.change_events import tell_changes
from ncbroadcast.api.checks import (
    PathLike,
    in_background,
    load_key,
    opening_events,
    require_between,
    require_sendable,
    require_stream,
)
from ncbroadcast.api.geometry import choose_geometry
from ncbroadcast.api.scheme_policy import policy_for
from ncbroadcast.api.tracing import tracing
from ncbroadcast.coding import Scheme
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Event, Summary
from ncbroadcast.fleet.hosts import name_of, parse_hosts
from ncbroadcast.net.channels import DEFAULT_GROUP, DEFAULT_PORT, InterfaceSelector
from ncbroadcast.net.socket_sets import SenderSockets
from ncbroadcast.net.worker import threads_for_each_lane
from ncbroadcast.protocol.sender.machine import Sender
from ncbroadcast.protocol.sender.roster.expected import Expected
from ncbroadcast.protocol.settings import DEFAULT_TIMEOUT, SenderSettings
from ncbroadcast.protocol.storage_interface import Source
from ncbroadcast.storage.format.manifest import Manifest
from ncbroadcast.storage.format.options import MirrorOptions
from ncbroadcast.storage.source.command import CommandSource
from ncbroadcast.storage.source.files import FileSource
from ncbroadcast.storage.source.pipe import PipeSource
from ncbroadcast.wire.block.blocks import Layout

_LEAST_WAIT = 0.5  # even receivers that are already running need a moment to join


async def send(
    source: PathLike | Sequence[PathLike] | BinaryIO | None = None,
    *,
    from_command: str | None = None,
    follow_links: bool = False,
    exclude: Sequence[str] = (),
    dry_run: bool = False,
    delete: bool = False,
    archive: bool = False,
    quick: bool = False,
    compress: bool = True,
    receivers: int | None = None,
    expect: str | Sequence[str] | None = None,
    wait: float | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    rate: float | None = None,
    fixed_rate: float | None = None,
    coding: Scheme | None = None,
    block_packets: int | None = None,
    packet_size: int | None = None,
    stream_name: str = "stdin",
    group: str = DEFAULT_GROUP,
    port: int = DEFAULT_PORT,
    interface: str | None = None,
    ttl: int = 1,
    key_file: PathLike | None = None,
    sign_key: PathLike | None = None,
    passphrase: str | Callable[[], str] | None = None,
    trace: PathLike | None = None,
    on_event: Callable[[Event], object] = lambda event: None,
    start: asyncio.Event | None = None,
    stop: asyncio.Event | None = None,
) -> Summary:
    """Sends files and folders, a binary stream or a command's output, and says who has a verified copy.

    The keywords mean what the options of `ncb-send` do; rates are in bit/s. `on_event` is called with
    every event, and must not block. Setting `start` ends the wait for receivers. Setting `stop` ends
    the transfer with a summary; cancelling ends it without one. Receivers are told either way.

    Raises UsageError, before anything is sent, if the call cannot work. A failed transfer raises
    nothing: see `Summary.ok`.
    """
    require_between("--timeout", timeout, 1, limits.MAX_TIMEOUT_SECONDS, "seconds")
    require_sendable(receivers, wait, rate, fixed_rate, ttl, coding, on_event, start=start, stop=stop)
    if expect is not None and receivers is not None:
        raise UsageError("--expect names the receivers and --receivers counts them: give one of them")
    names = () if expect is None else tuple(map(name_of, parse_hosts(expect, "--expect")))
    receivers = len(Expected(names)) or receivers
    signing_key = None if sign_key is None else _read_signing_key(sign_key, passphrase)
    wait = None if wait is None else max(wait, _LEAST_WAIT)
    key, policy = load_key(key_file), policy_for(coding)
    selector = InterfaceSelector(group, port, interface)
    selector.require_usable()
    packet_size, block_packets, set_bytes = choose_geometry(
        selector.main, policy.scheme, receivers, packet_size, block_packets, sealed=key is not None
    )
    mirroring = {"--dry-run": dry_run, "--delete": delete, "--archive": archive}
    for_files = mirroring | {"--quick": quick, "--exclude": bool(exclude), "--follow-links": follow_links}
    open_files = partial(
        FileSource,
        follow_links=follow_links,
        exclude=[exclude] if isinstance(exclude, str) else exclude,
        options=MirrorOptions(dry_run, delete, archive),
        quick=quick,
    )
    opened = await _open(
        source, from_command, stream_name, open_files, [flag for flag in for_files if for_files[flag]]
    )
    if objection := Layout(packet_size, block_packets, len(opened.manifest), opened.size).objection():
        raise UsageError(objection)
    settings = SenderSettings(
        name=socket.gethostname(),
        scheme=policy.scheme,
        packet_size=packet_size,
        block_packets=block_packets,
        receivers=receivers,
        wait=wait,
        timeout=timeout,
        rate=rate or fixed_rate,
        fixed_rate=fixed_rate is not None,
        key=key,
        proactive_repair=policy.proactive_repair,
        set_bytes=set_bytes,
        compress=compress,
        expect=names,
        signing_key=signing_key,
        quick=quick,
        dry_run=dry_run,
        mirror_option=next((flag for flag, given in mirroring.items() if given), ""),
        threads=threads_for_each_lane(),
        cpu_clock=time.thread_time,
    )
    loop = asyncio.get_running_loop()

    with SenderSockets(selector, ttl) as sockets:
        if isinstance(opened, CommandSource):
            sockets.callback(opened.close)
        settings = settings._replace(trace=sockets.enter_context(tracing(trace, loop.time(), on_event)))
        warnings = opened.notices if isinstance(opened, FileSource) else ()
        for event in (*opening_events(selector, key, sending=True), *sockets.notices(), *warnings):
            on_event(event)
        sender = Sender(opened, settings, os.urandom, loop.time())
        driver = sockets.drive(sender, sender.move_to)
        driver.when(start, sender.request_start)
        driver.when(stop, driver.interrupt)
        async with aclosing(driver.events()) as events:
            async for event in events:
                if isinstance(event, Summary):
                    summary = event
                else:
                    on_event(event)
    manifest = opened.listed if isinstance(opened, FileSource) else Manifest.decode(opened.manifest)
    summary = await tell_changes(sender.change_lists(), manifest, summary, on_event)
    on_event(summary)
    return summary


def _read_signing_key(path: PathLike, passphrase: str | Callable[[], str] | None) -> bytes:
    from ncbroadcast.keys.ssh import read_signing_key  # slow to import

    return read_signing_key(path, passphrase)


async def _open(
    source: PathLike | Sequence[PathLike] | BinaryIO | None,
    command: str | None,
    stream_name: str,
    open_files: Callable[[Sequence[PathLike]], FileSource],
    file_options: list[str],
) -> Source:
    if file_options and not isinstance(source, os.PathLike | Sequence) and (source, command) != (None, None):
        raise UsageError(f"{file_options[0]} is for files and folders, not a stream: drop it")
    if command is not None:
        if source is not None:
            raise UsageError("--from-command sends its command's output alone: drop the paths")
        if not isinstance(command, str) or not command.strip() or "\0" in command:
            raise UsageError("--from-command needs a shell command, such as 'tar c site'")
        return CommandSource(command, stream_name)
    if source is None:
        raise UsageError("there is nothing to send: name a file or folder, or give --from-command")
    if isinstance(source, bytes | bytearray | memoryview):
        raise UsageError("bytes are neither a path nor a stream: wrap them in io.BytesIO")
    if isinstance(source, str | os.PathLike):
        source = [source]
    if not isinstance(source, Sequence):
        require_stream(source, "readinto")
        return PipeSource(source, stream_name)
    if "" in source:
        raise UsageError("a path is empty: name a file or folder")
    return await in_background(partial(open_files, source))
