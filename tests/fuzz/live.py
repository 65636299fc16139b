"""A live stream in which a holder of no key forges whatever it likes, to both sides."""

from ncbroadcast import limits
from ncbroadcast.wire import header, pieces
from ncbroadcast.wire.datagrams import Writer
from ncbroadcast.wire.messages import Ask, Beat, Health, Needs, Tune
from tests.fuzz.choices import Choices
from tests.support.live import Broadcast
from tests.wire.support import data_of


def attack(data: bytes) -> None:
    """Nothing raises or spins, and what is held stays bounded."""
    choices, world = Choices(data), Broadcast()
    viewer = world.add_viewer(loss=0.2)
    viewer._take = lambda datagrams: True
    world.run_for(0.2)
    station, contact = world.station, viewer.machine._playing.contact

    def near(number):
        return (number + choices.among(0, 0, 1, -1, 5, -40, 300, 1 << 31, -(1 << 20))) % pieces.WRAP

    def count():
        return choices.among(0, 1, 7, 1000, (1 << 63) - 1)

    for _ in range(30):
        world.publish(choices.among(4, 100, 3000))
        world.run_for(choices.among(0, 0.001, 0.03, 0.3))
        block, stamp = near(station.machine._send_queue.next_piece), near(pieces.stamp_of(world.now))
        packets, size = choices.among(1, 2, 9, 256, 4096), choices.among(1, 6, 7, 106, 1400)
        head = choices.among(0, 0x8000, 0x4000, 0xC000) | choices.among(0, 1, 100, 0x3FFF)
        payload = (head.to_bytes(2) + stamp.to_bytes(4)).ljust(size, b"x")[:size]
        members = choices.among(1, 2, 0b101, -1) & (1 << packets) - 1 or 1
        forged = choices.among(
            data_of(block, packets, size, [(choices.among(0, packets - 1), payload)]),
            data_of(block, packets, size, [(members, choices.among(None, 3), payload)]),
            Beat(stamp, (block, count()), count(), choices.among(0.0, 60.0)),
            Ask(-1, block, min(packets, limits.MAX_LIVE_PACKETS), stamp, 4),
            Tune("mallory", choices.among(512, 65_535)),
            Needs(stamp, block, choices.among(members, -1)),
            Health(
                stamp, choices.among(0.0, 60.0), *(count() for _ in range(7)), 60.0, 60.0, longest_wait=60.0
            ),
        )
        if isinstance(forged, Tune | Needs | Health):
            writer, target, source = Writer(contact.transfer, contact.party, None), station, viewer.address
            writer.sequence, contact._writer.sequence = contact._writer.sequence, contact._writer.sequence + 1
        else:
            writer, target, source = Writer(contact.transfer, header.SENDER, None), viewer, station.address
            writer.sequence = station.machine._transmitter.sequence + choices.among(0, 0, 0, 9000)
        target.deliver(writer.write(forged), source, True)
    station.machine.finish()
    world.run(lambda: not station.machine, seconds=1, steps=100_000)
    if playing := viewer.machine._playing:
        assert playing._decoders._memory <= limits.MAX_LIVE_BYTES
