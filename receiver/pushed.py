"""`--pushed`: this receiver was started by `ncb push`, which gives it its orders and holds its input open."""

import asyncio
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ncbroadcast.fleet.orders import Orders
from ncbroadcast.keys.shared import key_in_memory

_LONGEST_ORDERS = 1 << 16
_WAIT_MARGIN = 10.0  # so that ncb push gives up first, and can say why


def read_orders() -> Orders:
    return Orders.decode(b"" if os.isatty(0) else sys.stdin.buffer.readline(_LONGEST_ORDERS))


@contextmanager
def options_in(orders: Orders) -> Iterator[dict[str, Any]]:
    """The orders as keywords of `receive`."""
    # Of the sender's addresses, the one that it logged in from is sure to be within reach.
    came_from = os.getenv("SSH_CONNECTION", "").split()[:1] or [os.getenv("SLURM_LAUNCH_NODE_IPADDR", "")]
    usable = came_from[0] in orders.senders
    out = os.path.abspath(os.path.expanduser(orders.out))
    with key_in_memory(bytes.fromhex(orders.key)) as key_file, ExitStack() as stack:
        if orders.dry_run and _would_be_made(Path(out)):  # an empty folder stands in for it
            out = stack.enter_context(TemporaryDirectory(prefix="ncb-dry-run-"))
        yield {
            "out": out,
            "once": True,
            "overwrite": orders.onto_disk if Path(out).is_block_device() else orders.overwrite,
            "allow_delete": orders.allow_delete,
            "allow_archive": orders.allow_archive,
            "name": orders.name or os.getenv("SLURMD_NODENAME"),
            "sender": came_from[0] if usable else orders.senders[0],
            "group": orders.group,
            "port": orders.port,
            "key_file": key_file,
            "wait": orders.wait + _WAIT_MARGIN,
        }


def _would_be_made(folder: Path) -> bool:
    parent = next(each for each in folder.parents if os.path.lexists(each)) if folder.parents else folder
    return (
        not os.path.lexists(folder)
        and parent != Path("/dev")
        and os.path.isdir(parent)
        and os.access(parent, os.W_OK | os.X_OK)
    )


def stop_when_input_ends(stop: asyncio.Event) -> None:
    def check() -> None:
        with suppress(OSError):
            if os.read(0, _LONGEST_ORDERS):
                return
        asyncio.get_running_loop().remove_reader(0)
        stop.set()

    with suppress(OSError):  # a file cannot be watched, and never closes either
        asyncio.get_running_loop().add_reader(0, check)
