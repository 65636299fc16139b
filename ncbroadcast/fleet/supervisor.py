"""The receivers of one push: starts them, waits for each to join, and ends them."""

import asyncio
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from ncbroadcast.errors import Status, UsageError
from ncbroadcast.events import Event, Peer, Summary
from ncbroadcast.fleet.hosts import name_of, parse_hosts
from ncbroadcast.fleet.launchers import Launcher, RemoteHost, by_srun, by_ssh
from ncbroadcast.fleet.orders import Orders

_LOGINS_AT_ONCE = 64  # as clush has it


class Fleet:
    """Starts and ends the remote receivers. Each has `wait` seconds from its login to join."""

    def __init__(self, launchers: list[Launcher], wait: float, on_event: Callable[[Event], object]) -> None:
        self.remotes = {name: remote for each in launchers for name, remote in each.remotes.items()}
        self.gathered = asyncio.Event()  # every host has joined or failed
        self.aborted = asyncio.Event()  # every host has failed, or the user has stopped the push
        self._launchers = launchers
        self._wait = wait
        self._on_event = on_event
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

        self._watchers = [asyncio.create_task(self._start(each, orders)) for each in self._launchers]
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

    async def _start(self, launcher: Launcher, orders: Orders) -> None:
        async with self._logins:
            dismissed = asyncio.Event()
            name = None if launcher.labelled else next(iter(launcher.remotes))
            self._dismissals.append(dismissed)
            self._processes.append(
                asyncio.create_task(launcher.run(orders._replace(name=name).encode(), dismissed))
            )
            joined = await asyncio.gather(
                *(self._await_join(each, orders.port) for each in launcher.remotes.values())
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


def choose_launchers(hosts: str | Sequence[str] | None, ssh: str | None, program: str) -> list[Launcher]:
    """One srun if every host is a node of this Slurm job, and otherwise an ssh for each."""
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
