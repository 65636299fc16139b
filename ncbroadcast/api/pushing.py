"""`push`: starts a receiver on each host, sends to them all under a key of its own, and accounts for each."""

import asyncio
import os
import secrets
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ncbroadcast import limits
from ncbroadcast.api.checks import PathLike, in_background, require_between, require_callback, require_events
from ncbroadcast.api.sending import send
from ncbroadcast.errors import Status, UsageError
from ncbroadcast.events import Event, Listening, Peer, Summary
from ncbroadcast.fleet.hosts import name_of, parse_hosts
from ncbroadcast.fleet.launchers import Launcher, RemoteHost, by_srun, by_ssh
from ncbroadcast.fleet.orders import Orders
from ncbroadcast.keys.shared import KEY_BYTES, key_in_memory
from ncbroadcast.net.channels import DEFAULT_PORT, InterfaceSelector
from ncbroadcast.protocol.settings import DEFAULT_TIMEOUT

DEFAULT_WAIT = 30.0
_LOGINS_AT_ONCE = 64  # as clush has it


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
    fleet = _Fleet(_plan(hosts, ssh, remote), wait, on_event)
    key = os.urandom(KEY_BYTES)
    group = f"239.{192 + secrets.randbelow(4)}.{1 + secrets.randbelow(254)}.{secrets.randbelow(256)}"
    towards = None if interface else await in_background(partial(_first_address, list(fleet.remotes)))
    selector = InterfaceSelector(group, port or DEFAULT_PORT, interface, towards)
    senders = [each.interface.address for each in selector.sender_channels()]
    port = port or _free_port(senders[0])
    orders = Orders(
        key.hex(), group, port, senders, out, None, overwrite is not False, bool(overwrite), on_complete, wait
    )
    if towards and selector.main != InterfaceSelector(group, selector.main.port, None).main:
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


class _Fleet:
    """Starts and ends the remote receivers. Each has `wait` seconds from its login to join."""

    def __init__(self, launches: list[Launcher], wait: float, on_event: Callable[[Event], object]) -> None:
        self.remotes = {name: remote for each in launches for name, remote in each.remotes.items()}
        self.gathered = asyncio.Event()  # every host has joined or failed
        self.aborted = asyncio.Event()  # every host has failed, or the user has stopped the push
        self._launches, self._wait, self._on_event = launches, wait, on_event
        self._joined = {name: asyncio.Event() for name in self.remotes}
        self._awaited = set(self.remotes)
        self._causes: dict[str, str] = {}
        self._dismissals: list[asyncio.Event] = []
        self._processes: list[asyncio.Task[None]] = []
        self._watchers: list[asyncio.Task[None]] = []
        self._logins = asyncio.Semaphore(_LOGINS_AT_ONCE)

    def launch(self, orders: Orders, stop: asyncio.Event | None) -> None:
        async def pass_on(stop: asyncio.Event) -> None:
            await stop.wait()
            self.aborted.set()

        self._watchers = [asyncio.create_task(self._attend(each, orders)) for each in self._launches]
        if stop:
            self._watchers.append(asyncio.create_task(pass_on(stop)))

    def handle_peer(self, peer: Peer) -> None:
        if joined := self._joined.get(peer.name):
            joined.set()

    async def await_hooks(self, summary: Summary) -> None:
        for peer in summary.receivers:
            if peer.status == Status.VERIFIED and peer.name in self.remotes:
                await _first_of(self.remotes[peer.name].ended, self.aborted)

    async def dismiss(self) -> None:
        for watcher in self._watchers:
            watcher.cancel()
        for dismissal in self._dismissals:
            dismissal.set()
        await asyncio.gather(*self._processes)

    def account(self, summary: Summary) -> Summary:
        """The sender's summary, with the reasons that only the remote processes gave."""

        def explained(peer: Peer) -> Peer:
            if peer.status == Status.ABSENT:
                return replace(peer, reason=self._causes.get(peer.name, peer.reason))
            remote = self.remotes.get(peer.name)
            return replace(peer, reason=peer.reason or remote.hook_problem) if remote else peer

        reason = "no host could take part" if len(self._causes) == len(self.remotes) else summary.reason
        return replace(summary, reason=reason, receivers=tuple(map(explained, summary.receivers)))

    async def _attend(self, launch: Launcher, orders: Orders) -> None:
        async with self._logins:
            dismissed = asyncio.Event()
            name = None if launch.labelled else next(iter(launch.remotes))
            self._dismissals.append(dismissed)
            self._processes.append(
                asyncio.create_task(launch.run(orders._replace(name=name).encode(), dismissed))
            )
            joined = await asyncio.gather(
                *(self._await_join(each, orders.port) for each in launch.remotes.values())
            )
        if not any(joined):
            dismissed.set()

    async def _await_join(self, remote: RemoteHost, port: int) -> bool:
        joined = self._joined[remote.name]
        with suppress(TimeoutError):
            await asyncio.wait_for(_first_of(joined, remote.ended), self._wait)
        if not joined.is_set():
            if remote.ended.is_set():
                cause = remote.exit_reason
            elif remote.logged_in.is_set():
                cause = f"its ncb-recv was not heard within {self._wait:g} s: let UDP port {port} in here"
            else:
                cause = f"it did not answer the login within {self._wait:g} s"
            self._causes[remote.name] = cause
            self._on_event(Peer(remote.name, "", str(Status.ABSENT), cause, 0, 0.0, False))
        self._awaited.remove(remote.name)
        if not self._awaited:
            (self.aborted if len(self._causes) == len(self.remotes) else self.gathered).set()
        return joined.is_set()


async def _first_of(*events: asyncio.Event) -> None:
    waits = [asyncio.create_task(event.wait()) for event in events]
    try:
        await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for each in waits:
            each.cancel()


def _plan(hosts: str | Sequence[str] | None, ssh: str | None, program: str) -> list[Launcher]:
    nodelist = os.getenv("SLURM_JOB_NODELIST")
    if not (hosts or nodelist):
        raise UsageError(
            "no hosts are named, and this is not a Slurm job: name them, as in 'node[01-32]:/scratch'"
        )
    nodes = parse_hosts(nodelist, "SLURM_JOB_NODELIST") if nodelist else []
    named = parse_hosts(hosts, "the list of hosts") if hosts else nodes
    if ssh is None and set(named) <= set(nodes):
        return [by_srun({name: RemoteHost(name) for name in named}, program)]
    return [by_ssh(ssh or "ssh", host, RemoteHost(name_of(host)), program) for host in named]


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
