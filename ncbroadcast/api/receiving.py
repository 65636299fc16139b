"""`receive`: a destination, sockets and the receiver's state machine, put together."""

import asyncio
import os
import socket
import tempfile
from collections.abc import AsyncGenerator, Callable
from contextlib import ExitStack, aclosing, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, cast

from ncbroadcast import limits
from ncbroadcast.api.checks import (
    PathLike,
    in_background,
    load_key,
    opening_events,
    require_between,
    require_stream,
)
from ncbroadcast.api.identity import claim_identity, marks_of
from ncbroadcast.erasure import Erasure
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Event, Notice
from ncbroadcast.net import sockets
from ncbroadcast.net.channels import DEFAULT_GROUP, DEFAULT_PORT, Chooser, group_family, resolve
from ncbroadcast.net.driver import Driver
from ncbroadcast.net.endpoint import Arrival, Endpoint
from ncbroadcast.net.stations import ReceiverStation
from ncbroadcast.protocol.ports import Sink
from ncbroadcast.protocol.receiver.machine import Receiver
from ncbroadcast.protocol.settings import ReceiverSettings
from ncbroadcast.storage.devices import DeviceSink, require_writable
from ncbroadcast.storage.folder import FolderSink
from ncbroadcast.storage.pipes import PipeSink
from ncbroadcast.storage.volumes import make_folder

_RESOLVE_INTERVAL = 30.0  # for a sender that is named, and may be given another address
_WORKER_NICENESS = 5  # blocks can wait in memory, and packets in a socket cannot


async def receive(
    out: PathLike | BinaryIO = ".",
    *,
    once: bool = False,
    overwrite: bool = False,
    name: str | None = None,
    timeout: float | None = None,
    max_size: int | None = None,
    sender: str | None = None,
    group: str = DEFAULT_GROUP,
    port: int = DEFAULT_PORT,
    interface: str | None = None,
    key_file: PathLike | None = None,
    receive_buffer: int = sockets.RECEIVE_BUFFER,
    erasure: float = 0.0,
    burst: float | None = None,
    feedback_erasure: float = 0.0,
    seed: int | None = None,
    stop: asyncio.Event | None = None,
) -> AsyncGenerator[Event, None]:
    """Serves transfer after transfer into a folder, or one into a disk or a binary stream, and yields events.

    Each transfer ends in a `Received`. The keywords mean what the options of `ncb-recv` do. Setting
    `stop` ends the iteration after the last events; cancelling or closing it ends it at once.
    Senders are told either way.

    Raises UsageError, before anything is sent, if the call cannot work.
    """
    require_between("--timeout", timeout, 1, limits.MAX_TIMEOUT_SECONDS, "seconds")
    require_between("--max-size", max_size, 0, 10**18, "bytes")
    require_between("--receive-buffer", receive_buffer, 1 << 15, 1 << 30, "bytes")
    name = socket.gethostname() if name is None else name
    if not 0 < len(os.fsencode(name)) <= limits.MAX_LABEL_BYTES:
        raise UsageError(f"--name is from 1 to {limits.MAX_LABEL_BYTES} bytes long")
    erasures = _erasures(erasure, burst, feedback_erasure, seed)
    key = load_key(key_file)
    look_up = None if sender is None else partial(resolve, sender, group_family(group))
    host = await in_background(look_up) if look_up else None
    chooser = Chooser(group, port, interface, towards=host)
    if chooser.main.source_specific and host is None:
        raise UsageError(f"--group {group} is source-specific: name its source with --sender HOST")
    greetings = list(opening_events(chooser, key, sending=False))
    if key is None:
        greetings.append(Notice("open", "no --key-file: anyone on this network can send files here"))

    def open_sink() -> Sink:
        if path is None:
            return PipeSink(cast(BinaryIO, out))
        if to_disk:
            return DeviceSink(path)
        owner = identity.hex() + marks_of(chooser.main.interface)[0].hex()
        return FolderSink(path, overwrite=overwrite, owner=owner)

    def take(endpoint: Endpoint, multicast: bool, arrival: Arrival, now: float) -> None:
        receiver.attach(endpoint.channel.largest_datagram, marks_of(endpoint.channel.interface))
        if endpoint.overflows:
            receiver.handle_overflow(endpoint.overflows)
            endpoint.overflows = 0
        handle = receiver.handle_datagrams if multicast else receiver.handle_unicast
        handle(arrival.datagrams, arrival.source, now - arrival.waited, now)

    with ExitStack() as stack:
        path = _check_destination(out, overwrite)
        to_disk = path is not None and not os.path.isdir(path)
        identity = claim_identity(name, path or "-", stack)
        station = stack.enter_context(ReceiverStation(chooser, receive_buffer, erasures, take))
        for event in greetings:
            yield event
        settings = ReceiverSettings(
            name=name,
            identity=identity,
            largest_datagram=chooser.main.largest_datagram,
            once=once or path is None or to_disk,
            timeout=timeout,
            max_size=max_size,
            sender=None if host is None else (host, port),
            key=key,
        )
        receiver = Receiver(open_sink, settings, os.urandom, asyncio.get_running_loop().time())
        driver = Driver(receiver, _WORKER_NICENESS)
        station.attach(driver)
        driver.when(stop, driver.interrupt)
        if look_up and host != sender:
            driver.alongside(_follow_name(look_up, station, receiver))
        async with aclosing(driver.events()) as events:
            async for event in events:
                yield event


async def _follow_name(look_up: Callable[[], str], station: ReceiverStation, receiver: Receiver) -> None:
    while True:
        await asyncio.sleep(_RESOLVE_INTERVAL)
        with suppress(UsageError):  # the name server may be back next time
            host = station.chooser.towards = await in_background(look_up)
            receiver.name_sender(host)
            station.refresh()


def _erasures(
    erasure: float, burst: float | None, feedback: float, seed: int | None
) -> tuple[Erasure | None, Erasure | None]:
    for option, rate in (("--erasure", erasure), ("--feedback-erasure", feedback)):
        if not 0 <= rate < 1:
            raise UsageError(f"{option} is at least 0 and below 1, not {rate:g}: use 0.2 for 20%")
    if burst is not None and not erasure:
        raise UsageError("--burst shapes the loss that --erasure injects: give --erasure too")
    incoming = Erasure(erasure, burst, seed) if erasure else None
    outgoing = Erasure(feedback, None, None if seed is None else seed + 2**64) if feedback else None
    return incoming, outgoing


def _check_destination(out: PathLike | BinaryIO, overwrite: bool) -> str | None:
    """The absolute path of a folder or disk that can be written in, or None for a stream."""
    if not isinstance(out, str | os.PathLike):
        require_stream(out, "write")
        if overwrite:
            raise UsageError("--overwrite is for folders, and --out - is a pipe: drop one of them")
        return None
    if out == "":
        raise UsageError("--out is empty: name a folder, or . for this one")
    if Path(out).is_block_device():
        if not overwrite:
            raise UsageError(
                f"--out {os.fspath(out)} is a disk, and all on it would be lost: give --overwrite too"
            )
        require_writable(os.fspath(out))
        return os.path.abspath(out)
    if Path(out).absolute().parts[1:2] == ("dev",) and not Path(out).exists() and _is_on_dev(Path(out)):
        raise UsageError(f"--out {os.fspath(out)} is not a disk of this host: see lsblk for their names")
    try:
        path = os.path.abspath(out)
        make_folder(path)
        tempfile.TemporaryFile(dir=path).close()
        os.close(os.open(path, os.O_RDONLY | os.O_DIRECTORY))
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise UsageError(f"cannot write in {os.fspath(out)}: {cause}; choose another --out") from None
    return path


def _is_on_dev(missing: Path) -> bool:
    """A mistyped disk must not become a folder in memory. /dev/shm is a file system of its own."""
    home = next(each for each in missing.absolute().parents if each.exists())
    return home.stat().st_dev == os.stat("/dev").st_dev
