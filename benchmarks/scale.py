"""The real state machines on the virtual clock: long round trips, stragglers, and a thousand receivers.

python -m benchmarks.scale [--receivers 1000] [--megabytes 24] [--write]
"""

import argparse
import socket
from collections.abc import Callable, Iterator

from benchmarks.report import publish
from ncbroadcast.api.geometry import choose_geometry
from ncbroadcast.coding import Coding
from ncbroadcast.net.channels import DEFAULT_GROUP, DEFAULT_PORT, Channel
from ncbroadcast.net.interfaces import Interface
from tests.support.virtual import ReceiverHost, World

ETHERNET = Channel(DEFAULT_GROUP, DEFAULT_PORT, socket.AF_INET, Interface("eth0", "", 1500, frozenset()))

Hindrance = Callable[[World, ReceiverHost], object]

HINDRANCES: dict[str, Hindrance] = {
    "is frozen for a minute": lambda world, host: world.at(1, lambda: host.freeze(60)),
    "has a link a tenth as fast": lambda world, host: setattr(host.link, "mbit", 10),
    "loses 90%": lambda world, host: setattr(host.link, "loss", 0.9),
}


def transfer(
    count: int, megabytes: int, mbit: float, hinder: Hindrance | None = None, **link: float
) -> World:
    world = World()
    receivers = world.add_receivers(count, **link)
    geometry = choose_geometry(ETHERNET, Coding(), count, None, None, sealed=False)._asdict()
    sender = world.add_sender(megabytes * 10**6, receivers=count, mbit=mbit, **geometry)
    if hinder:
        hinder(world, receivers[0])
    world.run(steps=10**9)
    if not all(host.disk.copies == [sender.source.content] for host in receivers):
        raise SystemExit(f"the transfer failed: {sender.summary.reason}")
    return world


def rows(count: int, megabytes: int) -> Iterator[list[str]]:
    near, far = (transfer(8, 33, 12, loss=0.2, delay=delay).now for delay in (1e-4, 0.025))
    yield [
        "50 ms round trip; 8 receivers, 20% loss, 12 Mbit/s, 33 MB",
        f"{far:.1f} s: {far / near - 1:+.1%} on a LAN's",
    ]
    usual = transfer(8, 32, 100, loss=0.2).now
    for name, hinder in HINDRANCES.items():
        world = transfer(8, 32, 100, hinder, loss=0.2)
        others = max(host.finished_at for host in world.receivers[1:])
        yield [
            f"Case A, where one receiver {name}",
            f"the others {others / usual - 1:+.1%}; it verifies after {world.now:.0f} s",
        ]
    world, size = transfer(count, megabytes, 50, loss=0.05), megabytes * 10**6
    airtime, feedback = (
        world.senders[0].bytes_sent / size,
        sum(host.bytes_sent for host in world.receivers) / size,
    )
    yield [
        f"{count:,} receivers, 5% loss, 50 Mbit/s, {megabytes} MB",
        f"{world.now:.1f} s, airtime {airtime:.3f}, feedback {feedback:.1%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--receivers", type=int, default=1000)
    parser.add_argument("--megabytes", type=int, default=24)
    parser.add_argument("--write", action="store_true", help="update the table in docs/")
    arguments = parser.parse_args()
    publish(
        "scale",
        ["Condition", "Result"],
        list(rows(arguments.receivers, arguments.megabytes)),
        write=arguments.write,
    )


if __name__ == "__main__":
    main()
