"""The part of a terminal that is redrawn: a bar for each transfer, and a row for each receiver."""

from collections.abc import Callable, Sequence
from typing import TextIO, TypeVar, cast

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ncbroadcast.cli.output import QueuedOutput
from ncbroadcast.cli.text import in_natural_order, printable, quantity
from ncbroadcast.events import LivePeer, LiveStats, Peer, Progress

Row = TypeVar("Row", Peer, LivePeer)

_ROWS = 12
_NAME_WIDTH = 22  # of a name or an address, so that a row fits 80 columns
_COLOURS = {"verified": "green", "lagging": "yellow", "silent": "yellow"}


class View:
    """Draws with rich. Everything is passed as `Text`, so that no name is ever read as markup."""

    def __init__(self, terminal: QueuedOutput) -> None:
        self._console = Console(file=cast(TextIO, terminal), highlight=False)
        self._live = Live(
            console=self._console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._panels: dict[str, RenderableType] = {}

    def print(self, line: str, *, failure: bool) -> None:
        self._console.print(Text(line, "red" if failure else ""))

    def update(self, progress: Progress, caption: str) -> None:
        headline = Table.grid(padding=(0, 2))
        headline.add_row(
            ProgressBar(progress.size, progress.bytes, width=28, complete_style="deep_sky_blue2"),
            Text(caption),
        )
        self._panels[progress.transfer] = Group(headline, *_receivers(progress))
        self._redraw()

    def update_live(self, stats: LiveStats, captions: tuple[str, ...]) -> None:
        rows = _live_receivers(stats.receivers) if stats.receivers else []
        self._panels[stats.transfer] = Group(*map(Text, captions), *rows)
        self._redraw()

    def remove(self, transfer: str | None) -> None:
        """Takes down one transfer, or with None all of them."""
        self._panels = {key: panel for key, panel in self._panels.items() if transfer not in (None, key)}
        self._redraw()

    def _redraw(self) -> None:
        self._live.update(Group(*self._panels.values()))
        if self._panels:
            self._live.start()
            self._live.refresh()
        else:
            self._live.stop()


def _receivers(progress: Progress) -> list[RenderableType]:
    peers = progress.receivers
    if not peers:
        return []
    shown = _most_urgent(peers, _urgency)
    table = Table("receiver", "address", "state", box=None, header_style="dim", pad_edge=False)
    table.add_column("stored", justify="right")
    table.add_column("loss", justify="right")
    for peer in shown:
        state = Text(printable(peer.status), _COLOURS.get(peer.status, "red" if peer.reason else ""))
        table.add_row(
            _clipped(peer.name), _clipped(peer.address), state, quantity(peer.bytes, "B"), f"{peer.loss:.1%}"
        )
    return [table, *_rest(len(peers))]


def _live_receivers(peers: tuple[LivePeer, ...]) -> list[RenderableType]:
    table = Table("receiver", "state", box=None, header_style="dim", pad_edge=False)
    for heading in ("loss", "after repair", "repair delay"):
        table.add_column(heading, justify="right")
    for peer in _most_urgent(peers, lambda peer: (-peer.loss_after, -peer.loss_before)):
        figures = f"{peer.loss_before:.1%}", f"{peer.loss_after:.2%}", f"{1000 * peer.repair_delay:.0f} ms"
        table.add_row(_clipped(peer.name), Text(peer.status, _COLOURS.get(peer.status, "")), *figures)
    return [table, *_rest(len(peers))]


def _most_urgent(peers: Sequence[Row], urgency: Callable[[Row], tuple[float, float]]) -> list[Row]:
    """As many as fit, in the order of their names."""
    return sorted(sorted(peers, key=urgency)[:_ROWS], key=lambda peer: in_natural_order(peer.name))


def _rest(count: int) -> list[Text]:
    return [Text(f"and {count - _ROWS} more", "dim")] if count > _ROWS else []


def _clipped(name: str) -> Text:
    text = Text(printable(name), no_wrap=True)
    text.truncate(_NAME_WIDTH, overflow="ellipsis")
    return text


def _urgency(peer: Peer) -> tuple[bool, int]:
    return peer.status == "verified", peer.bytes
