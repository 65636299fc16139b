"""`receive`: a destination, sockets and the receiver's state machine, put together."""

import asyncio
import inspect
import os
import tempfile
from collections.abc import AsyncGenerator, Callable
from contextlib import ExitStack, aclosing
from functools import partial
from pathlib import Path
from typing import BinaryIO, cast

from ncbroadcast.api.checks import PathLike, require_between, require_callback, require_events, require_stream
from ncbroadcast.api.identity import address_digests, claim_identity
from ncbroadcast.api.listening import injected_loss, set_up_receiver
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Event, Received
from ncbroadcast.net import sockets
from ncbroadcast.net.channels import DEFAULT_GROUP, DEFAULT_PORT
from ncbroadcast.net.driver import Driver
from ncbroadcast.protocol.receiver.machine import Receiver
from ncbroadcast.protocol.storage_interface import Sink
from ncbroadcast.storage.sink.block_device import DeviceSink, require_writable
from ncbroadcast.storage.sink.folder import FolderSink
from ncbroadcast.storage.sink.pipe import PipeSink
from ncbroadcast.storage.sink.rollback_guard import RollbackGuard
from ncbroadcast.storage.volumes import make_folder

_WORKER_NICENESS = 5  # blocks can wait in memory, and packets in a socket cannot


async def receive(
    out: PathLike | BinaryIO = ".",
    *,
    once: bool = False,
    overwrite: bool = False,
    allow_delete: bool = False,
    allow_archive: bool = False,
    name: str | None = None,
    timeout: float | None = None,
    wait: float | None = None,
    max_size: int | None = None,
    sender: str | None = None,
    group: str = DEFAULT_GROUP,
    port: int = DEFAULT_PORT,
    interface: str | None = None,
    key_file: PathLike | None = None,
    trust: PathLike | None = None,
    on_complete: Callable[[Received], object] | None = None,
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
    Senders are told either way. `on_complete` is called for each verified transfer, and must not block. If it
    returns an awaitable, that is awaited while receiving goes on. A string as the result is told to the
    sender as a problem.

    Raises UsageError, before anything is sent, if the call cannot work.
    """
    require_between("--max-size", max_size, 0, 10**18, "bytes")
    require_events(stop=stop)
    if allow_archive and key_file is None and trust is None:
        raise UsageError(
            "--allow-archive lets a sender make setuid files, so it needs --key-file or --trust: give one"
        )
    if on_complete is not None:
        require_callback("on_complete", on_complete, awaited=True)
    erasures = injected_loss(erasure, burst, feedback_erasure, seed)
    channel = group, port, interface
    setup = await set_up_receiver(name, timeout, wait, sender, channel, key_file, receive_buffer, erasures)

    trusted = () if trust is None else _read_trusted(trust)
    rollback_guard = RollbackGuard() if trusted else None

    def open_sink() -> Sink:
        if path is None:
            return PipeSink(cast(BinaryIO, out))
        if to_disk:
            return DeviceSink(path)
        owner = identity.hex() + address_digests(setup.selector.main.interface)[0].hex()
        return FolderSink(
            path,
            overwrite=overwrite,
            owner=owner,
            guard=rollback_guard,
            authenticated=bool(trusted or setup.settings.key),
            allow_delete=allow_delete,
            allow_archive=allow_archive,
        )

    with ExitStack() as stack:
        path = _check_destination(out, overwrite)
        to_disk = path is not None and not os.path.isdir(path)
        identity = claim_identity(setup.settings.name, path or "-", stack)
        once = once or path is None or to_disk
        settings = setup.settings._replace(
            identity=identity, once=once, max_size=max_size, trust=trusted, hooked=on_complete is not None
        )
        clock = asyncio.get_running_loop().time
        receiver = Receiver(open_sink, settings, os.urandom, clock())
        driver = Driver(receiver, _WORKER_NICENESS)

        async def complete(received: Received, outcome: object) -> None:
            result = await outcome if inspect.isawaitable(outcome) else outcome
            problem = result if isinstance(result, str) else ""
            driver.act(partial(receiver.handle_hook, received.transfer, problem, clock()))

        async with aclosing(setup.run(receiver, driver, stop, "" if trusted else "files")) as events:
            async for event in events:
                if on_complete is not None and isinstance(event, Received) and event.ok:
                    driver.spawn(complete(event, on_complete(event)))
                yield event


def _read_trusted(path: PathLike) -> tuple[bytes, ...]:
    from ncbroadcast.keys.ssh import read_trusted_keys  # slow to import

    return read_trusted_keys(path)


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
