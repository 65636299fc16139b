"""`push`: starts a receiver on each host, sends to them all under a key of its own, and accounts for each."""

import asyncio
import os
import secrets
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from ncbroadcast import limits
from ncbroadcast.api.checks import PathLike, in_background, require_between, require_callback, require_events
from ncbroadcast.api.sending import send
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Event, Listening, Peer, Summary
from ncbroadcast.fleet.orders import Orders
from ncbroadcast.fleet.supervisor import Fleet, choose_launchers
from ncbroadcast.keys.shared import KEY_BYTES, key_in_memory
from ncbroadcast.net.channels import DEFAULT_PORT, InterfaceSelector
from ncbroadcast.protocol.settings import DEFAULT_TIMEOUT

DEFAULT_WAIT = 30.0


async def push(
    source: PathLike | Sequence[PathLike],
    hosts: str | Sequence[str] | None,
    out: str,
    *,
    ssh: str | None = None,
    remote: str = "ncb-recv",
    wait: float = DEFAULT_WAIT,
    overwrite: bool | None = None,
    on_complete: str | None = None,
    follow_links: bool = False,
    exclude: Sequence[str] = (),
    dry_run: bool = False,
    delete: bool = False,
    archive: bool = False,
    quick: bool = False,
    compress: bool = True,
    timeout: float = DEFAULT_TIMEOUT,
    rate: float | None = None,
    port: int | None = None,
    interface: str | None = None,
    ttl: int = 1,
    sign_key: PathLike | None = None,
    passphrase: str | Callable[[], str] | None = None,
    trace: PathLike | None = None,
    on_event: Callable[[Event], object] = lambda event: None,
    stop: asyncio.Event | None = None,
) -> Summary:
    """Copies files and folders into the folder `out` on each host; with no `hosts`, on a Slurm job's nodes.

    The keywords mean what the options of `ncb push` do. A host that cannot take part is `absent` in the
    summary, with the cause as its reason. However this ends, the receivers end too.

    Raises UsageError, before anything is started, if the call cannot work.
    """
    require_between("--wait", wait, 1, limits.MAX_TIMEOUT_SECONDS, "seconds")
    require_callback("on_event", on_event, awaited=False)
    require_events(stop=stop)
    if not isinstance(on_complete, str | None):
        raise UsageError(f"on_complete runs on each host: give a command as a string, not {on_complete!r}")
    fleet = Fleet(choose_launchers(hosts, ssh, remote), wait, on_event)
    key = os.urandom(KEY_BYTES)
    group = f"239.{192 + secrets.randbelow(4)}.{1 + secrets.randbelow(254)}.{secrets.randbelow(256)}"
    peer = None if interface else await in_background(partial(_first_address, list(fleet.remotes)))
    selector = InterfaceSelector(group, port or DEFAULT_PORT, interface, peer)
    senders = [each.interface.address for each in selector.sender_channels()]
    port = port or _free_port(senders[0])
    orders = Orders(
        key.hex(), group, port, senders, out, None, overwrite is not False, bool(overwrite), on_complete, wait
    )
    orders = orders._replace(dry_run=dry_run, allow_delete=delete, allow_archive=archive)
    if peer and selector.main != InterfaceSelector(group, selector.main.port, None).main:
        interface = selector.main.interface.address

    def watch(event: Event) -> None:
        if isinstance(event, Listening):
            fleet.launch(orders, stop)
        elif isinstance(event, Peer):
            fleet.handle_peer(event)
        if not isinstance(event, Summary):
            on_event(event)

    try:
        with key_in_memory(key) as key_file:
            summary = await send(
                source,
                expect=list(fleet.remotes),
                follow_links=follow_links,
                exclude=exclude,
                dry_run=dry_run,
                delete=delete,
                archive=archive,
                quick=quick,
                compress=compress,
                timeout=timeout,
                rate=rate,
                group=group,
                port=port,
                interface=interface,
                ttl=ttl,
                key_file=key_file,
                sign_key=sign_key,
                passphrase=passphrase,
                trace=trace,
                on_event=watch,
                start=fleet.gathered,
                stop=fleet.aborted,
            )
        if on_complete is not None:
            await fleet.await_hooks(summary)
    finally:
        await fleet.dismiss()
    summary = fleet.account(summary)
    on_event(summary)
    return summary


def _first_address(names: list[str]) -> str | None:
    """The address of some remote host, to pick the interface by. An ssh alias may not resolve."""
    for name in names[:3]:
        with suppress(OSError, ValueError):
            if not (address := socket.gethostbyname(name)).startswith("127."):
                return address
    return None


def _free_port(address: str) -> int:
    """The default port if it is free, since firewalls are opened for that."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.bind((address, DEFAULT_PORT))
        except OSError:
            probe.bind((address, 0))
        return int(probe.getsockname()[1])
