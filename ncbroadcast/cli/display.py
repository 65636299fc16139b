"""Shows events: as JSON for scripts, and on stderr as lines, with a view that is redrawn on a terminal."""

import os
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from ncbroadcast.cli.output import QueuedOutput
from ncbroadcast.cli.text import counted, duration, printable, quantity
from ncbroadcast.errors import UsageError
from ncbroadcast.events import Changes, Event, Listening, LiveStats, Notice, Progress, Started

if TYPE_CHECKING:
    from ncbroadcast.cli.view import View

_LOGGED_PROGRESS_INTERVAL = 5.0
_MOVING = {"checking", "receiving", "lagging", "storing"}
# The notices that --quiet keeps, since each says why something has failed or never will succeed.
_FAILURE_NOTICES = {
    "on-complete",
    "no-change-list",
    "gave-up",
    "overloaded",
    "send-failed",
    "version",
    "sealed",
    "unsealed",
    "wrong-key",
}


class Display(ABC):
    """Shows the events that all programs share. Each program's subclass describes the rest."""

    def __init__(self, *, json: bool, quiet: bool, verbose: bool, lists: bool = False) -> None:
        """With `lists`, stdout is for `list_lines`, unless it is for JSON."""
        if quiet and verbose:
            raise UsageError("--quiet and --verbose contradict each other: drop one")
        self._json = json
        self._quiet = quiet
        self._verbose = verbose
        self._progress_logged_at = time.monotonic()
        self._stderr = QueuedOutput(sys.stderr)
        self._stdout = None
        if (json or lists) and sys.stdout:
            shared = os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
            self._stdout = self._stderr if shared else QueuedOutput(sys.stdout)  # two queues would mix lines
        self._view: View | None = None
        if sys.stderr.isatty() and not quiet and not (json and os.isatty(1)):
            from ncbroadcast.cli import view  # rich is slow to import

            self._view = view.View(self._stderr)

    def show(self, event: Event) -> None:
        periodic = isinstance(event, Progress) or (isinstance(event, LiveStats) and not event.ended)
        if self._stdout and isinstance(event, Changes):  # the transfer is over, so there is an end to it
            self._stdout.keep_everything()
        if self._stdout and self._json and not (periodic and self._stdout.behind):
            self._stdout.write(f"{_as_json(event)}\n")
        if periodic and self._stderr.behind:
            return
        if isinstance(event, Progress):
            self._show_progress(event)
        elif isinstance(event, LiveStats):
            self._show_live(event)
        elif isinstance(event, Notice):
            self.say(f"Note: {event.message}", failure=event.kind in _FAILURE_NOTICES)
        elif isinstance(event, Listening):
            self.say(self._describe_channel(event))
            self.detail(f"GF(2^8) kernel: {event.kernel}")
        elif isinstance(event, Started):
            self._progress_logged_at = time.monotonic()
        self._describe(event)

    def say(self, line: str, *, failure: bool = False) -> None:
        if self._quiet and not failure:
            return
        if self._view:
            self._view.print(printable(line), failure=failure)
        else:
            self._stderr.write(f"{printable(line)}\n")

    def list_lines(self, lines: Iterable[str]) -> None:
        if self._stdout and not self._json:
            self._stdout.write("".join(f"{printable(line)}\n" for line in lines))

    def detail(self, line: str) -> None:
        if self._verbose:
            self.say(line)

    def end_transfer(self, transfer: str | None, dropped: dict[str, int]) -> None:
        if self._view:
            self._view.remove(transfer)
        if dropped:
            self.detail("Dropped: " + ", ".join(f"{count:,} {why}" for why, count in sorted(dropped.items())))

    def close(self, *, hurried: bool = False) -> None:
        self.end_transfer(None, {})
        if self._stdout and self._stdout is not self._stderr:
            self._stdout.drain(hurried=hurried)
        self._stderr.drain(hurried=hurried)

    def _describe_channel(self, event: Listening) -> str:
        sealed = ", sealed" if event.sealed else ""
        return f"Group {event.group} port {event.port} on {event.interface} ({event.address}){sealed}"

    @abstractmethod
    def _describe(self, event: Event) -> None:
        """Says what an event means to this program."""

    def _show_progress(self, event: Progress) -> None:
        # The bar follows the slowest expected receiver that still answers. A silent one would freeze it.
        moving = [peer.bytes for peer in event.receivers if peer.expected and peer.status in _MOVING]
        event = replace(event, bytes=min(moving, default=event.bytes))
        done = quantity(event.bytes, "B") + ("" if event.size is None else f" of {quantity(event.size, 'B')}")
        left = "" if event.seconds_left is None else f", {duration(event.seconds_left)} left"
        speed = f", {quantity(event.bits_per_second, 'bit/s')}" if event.bits_per_second else ""
        line = f"{done}{speed}{left}"
        if self._view:
            self._view.update(event, line)
        else:
            self._log_periodically(line)

    def _show_live(self, stats: LiveStats) -> None:
        amount = f"{counted(stats.datagrams, 'datagram')}, {stats.missed:,} missed"
        delay = f"; repairs took {1000 * stats.repair_delay:.0f} ms" if stats.repaired else ""
        quality = f"loss {stats.loss_before:.1%} before repair and {stats.loss_after:.2%} after{delay}"
        if stats.ended:
            self.end_transfer(stats.transfer, {})
            self.say(f"The stream has ended: {amount}, airtime {stats.airtime:.2f}")
            self.say(f"  {quality}")
            return
        lines = f"{quantity(stats.bits_per_second, 'bit/s')}, {amount}, airtime {stats.airtime:.2f}", quality
        if self._view:
            self._view.update_live(stats, lines)
        else:
            self._log_periodically("; ".join(lines))

    def _log_periodically(self, line: str) -> None:
        if time.monotonic() - self._progress_logged_at > _LOGGED_PROGRESS_INTERVAL:
            self._progress_logged_at = time.monotonic()
            self.say(line)


def _as_json(event: Event) -> str:
    import json

    return json.dumps({"event": event.event, **vars(event)}, default=vars)
