"""Live streams on the virtual clock: what comes out, how late, and at what cost."""

import math

import pytest

from ncbroadcast import __version__, limits
from ncbroadcast.batch import Batch
from ncbroadcast.coding import Coding
from ncbroadcast.coding.schemes import SCHEMES
from ncbroadcast.events import LiveStats, Started
from ncbroadcast.protocol.live.sender.repair_count import LossModel, chance_short
from ncbroadcast.wire import header, pieces
from ncbroadcast.wire.bodies import Kind
from tests.support.live import Broadcast
from tests.support.medium import Medium
from tests.support.virtual import PORT

KEY = bytes(range(32))


def on_air(viewers, world=None, **link):
    world = world or Broadcast()
    world.tick = 0.001
    hosts = world.add_viewers(viewers, **link)
    world.run_for(1.5)
    return world, hosts


def measure(world, seconds, mbit=5.0, warm_up=1.0):
    """The airtime, and the span of time that it is for."""
    world.stream(warm_up, mbit)
    start = world.now
    airtime = world.stream(seconds, mbit)
    span = start, world.now
    world.run_for(1)
    return airtime, span


def test_eight_lossy_receivers_get_everything_in_order_in_time_and_cheaply():
    world, viewers = on_air(8, loss=0.2)
    airtime, span = measure(world, 5)
    assert 1.32 < airtime < 1.5
    for viewer in viewers:
        assert viewer.missed(*span) < 0.0005 and viewer.numbers == sorted(set(viewer.numbers))
        assert max(delay for _, delay in viewer.output) < 0.102
        stats = viewer.stats
        assert stats.loss_before == pytest.approx(0.2, abs=0.03) and 0.01 < stats.repair_delay < 0.1
        assert (stats.datagrams, stats.missed) == (len(viewer.output), len(world.published) - stats.datagrams)
    stats = world.station.seen(LiveStats)[-1]
    assert len(stats.receivers) == 8 and stats.airtime == pytest.approx(airtime, abs=0.03)


def test_a_clean_link_adds_no_delay_and_no_repair():
    world, viewers = on_air(2)
    airtime, _ = measure(world, 2)
    assert airtime < 1.07 and max(delay for _, delay in viewers[0].output) < 0.003


@pytest.mark.parametrize(
    ("latency", "link", "most"),
    [
        (0.3, {"delay": 0.025, "feedback_loss": 0.1}, 1.55),
        (0.1, {"delay": 0.3}, 1.8),
        (0.1, {"burst": 4}, 1.8),
        (0.1, {"repeat": 0.1, "reorder": 0.1, "corrupt": 0.02}, 2.2),
        (0.02, {}, 2.5),
    ],
    ids=["long path", "answers come too late", "bursts", "disorder", "tight budget"],
)
def test_harder_paths(latency, link, most):
    world, viewers = on_air(3, Broadcast(latency=latency), loss=0.2, **link)
    airtime, span = measure(world, 4)
    assert airtime < most and max(viewer.missed(*span) for viewer in viewers) < 0.002
    assert all(viewer.numbers == sorted(set(viewer.numbers)) for viewer in viewers)


def test_a_cell_that_holds_multicast_is_not_taken_for_an_overload():
    world = Broadcast(latency=0.3)
    world.medium = Medium(24, beacon=0.1)
    _, viewers = on_air(2, world, loss=0.1)
    _, span = measure(world, 4)
    assert max(viewer.missed(*span) for viewer in viewers) < 0.002 and not world.station.notices("overloaded")


@pytest.mark.parametrize(
    ("medium", "latency", "mbit"),
    [(Medium(24, beacon=0.1), 0.2, 2), (Medium(1), 0.3, 0.1)],
    ids=["cell", "slow"],
)
def test_repairs_that_are_slow_to_arrive_leave_earlier(medium, latency, mbit):
    world = Broadcast(latency=latency)
    world.medium = medium
    _, viewers = on_air(3, world, loss=0.15, delay=0.2)
    _, span = measure(world, 8 / mbit, mbit, warm_up=3)
    assert max(viewer.missed(*span) for viewer in viewers) < 0.006


def test_a_crowd_is_served_without_being_asked():
    world, viewers = on_air(70, loss=0.1)
    _, span = measure(world, 1, mbit=1)
    assert sum(viewer.missed(*span) for viewer in viewers) / 70 < 0.002
    assert sum(viewer.bytes_sent for viewer in viewers) / 70 / world.now < 700  # health alone


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme(scheme):
    world = Broadcast(scheme=Coding(scheme))
    world.keeps_log = True
    _, viewers = on_air(3, world, loss=0.2)
    _, span = measure(world, 1.5)
    assert max(viewer.missed(*span) for viewer in viewers) < 0.002
    kinds = [each[header.KIND] for _, burst in world.station.log for each in burst]
    if scheme in ("idnc", "uncoded", "rlnc"):
        assert (kinds.count(Kind.XOR) > kinds.count(Kind.MIX)) == (scheme != "rlnc")


@pytest.mark.parametrize("block_packets", [256, 7])
@pytest.mark.parametrize("unordered", [False, True])
def test_any_size_at_any_pace(unordered, block_packets):
    world = Broadcast(block_packets=block_packets, key=KEY)
    _, viewers = on_air(2, world, loss=0.2, settings={"unordered": unordered})
    for pause in [0, 0, 0, 0.001, 0.03, 1] * 12:
        world.publish(world.random.choice([4, 100, 1393, 1394, 1395, 2788, 9000, 65_535]))
        world.run_for(pause)
    for viewer in viewers:
        assert sorted(viewer.numbers) == list(range(72))
        assert (viewer.numbers != sorted(viewer.numbers)) == unordered


def test_unordered_holds_back_only_what_was_lost():
    world, (viewer,) = on_air(1, loss=0.2, settings={"unordered": True})
    measure(world, 1)
    assert sum(delay < 0.003 for _, delay in viewer.output) / len(viewer.output) == pytest.approx(
        0.8, abs=0.05
    )


@pytest.mark.parametrize("outage", [0.3, 15])
def test_an_outage_is_skipped_and_leaves_no_backlog(outage):
    world, (viewer,) = on_air(1, loss=0.1)
    world.after(0.5, lambda: setattr(viewer.link, "up", False))
    world.after(0.5 + outage, lambda: setattr(viewer.link, "up", True))
    _, (_, end) = measure(world, outage + 1, mbit=0.5)
    assert max(delay for _, delay in viewer.output) < 0.102 and viewer.missed(end - 1) == 0
    assert viewer.stats.missed == len(world.published) - len(viewer.output) > 5 or outage > 10


def test_a_receiver_that_was_frozen_skips_what_is_stale():
    world, (viewer,) = on_air(1)
    world.after(0.5, lambda: viewer.freeze(0.4))
    measure(world, 1, mbit=1)
    assert max(delay for _, delay in viewer.output) < 0.127
    assert viewer.stats.missed == len(world.published) - len(viewer.output) == pytest.approx(30, abs=6)


def test_a_path_that_gets_longer_is_followed():
    world, (viewer,) = on_air(1, loss=0.1)
    world.after(0.5, lambda: setattr(viewer.link, "delay", 0.25))
    _, (_, end) = measure(world, 10, mbit=2)
    assert viewer.missed(end - 7) < 0.01 and not world.station.seen(LiveStats)[-1].missed


def test_newcomers_and_a_restarted_sender_are_heard_within_a_second():
    world, (first,) = on_air(1, loss=0.2)
    late = world.add_viewer(start=0.7, loss=0.2)
    world.stream(2, 1)
    assert late.missed(world.now - 0.5, world.now - 0.1) == 0
    world.station.start()
    _, span = measure(world, 1, mbit=1, warm_up=0.5)
    assert first.missed(*span) == late.missed(*span) == 0 and len(first.seen(Started)) == 2
    assert first.numbers == sorted(set(first.numbers))


@pytest.mark.parametrize("link", [{"loss": 0.9}, {"mbit": 4, "queue_bytes": 20_000}, {"feedback_loss": 0.99}])
def test_a_hopeless_receiver_does_not_spoil_it(link):
    world = Broadcast()
    world.add_viewer(**link)
    _, viewers = on_air(2, world, loss=0.1)
    airtime, span = measure(world, 6, warm_up=3)
    assert airtime < 1.45 and max(viewer.missed(*span) for viewer in viewers) < 0.001


@pytest.mark.parametrize(
    "medium", [Medium(4), Medium(4, queue_bytes=12_000), Medium(4, policer_bytes=30_000)], ids=repr
)
def test_a_link_that_is_too_slow_is_named_and_not_flooded(medium):
    world = Broadcast()
    world.medium = medium
    _, (viewer,) = on_air(1, world, loss=0.1)
    airtime, span = measure(world, 6, warm_up=6)
    assert world.station.notices("overloaded") and 5 * airtime < 4.2 and viewer.missed(*span) < 0.5
    medium.mbit = 50
    _, span = measure(world, 1, warm_up=14)
    assert viewer.missed(*span) < 0.002


@pytest.mark.parametrize(("mbit", "latency", "delay"), [(10, 0.1, 0.03), (20, 0.5, 0.15)])
def test_repairs_that_overflow_a_queue_do_not_breed_more(mbit, latency, delay):
    world = Broadcast(latency=latency)
    world.medium = Medium(mbit, queue_bytes=30_000)
    _, (viewer,) = on_air(1, world, loss=0.2, delay=delay)
    airtime, span = measure(world, 3, warm_up=11)
    assert airtime < 1.9 and viewer.missed(*span) < 0.005 and not world.station.notices("overloaded")


def test_a_rate_cap_holds():
    world, (viewer,) = on_air(1, Broadcast(rate=3e6), loss=0.1)
    airtime, _ = measure(world, 3)
    assert 2.9 < 5 * airtime < 3.1 and world.station.notices("overloaded")
    assert viewer.stats.missed == len(world.published) - len(viewer.output)


def test_a_smaller_mtu_and_a_receiver_without_multicast():
    world = Broadcast()
    narrow = world.add_viewer(loss=0.1, mtu=1280, largest=1252)
    apart = world.add_viewer(loss=0.1, multicast=False, settings={"sender": (world.station.address[0], PORT)})
    on_air(0, world)
    _, span = measure(world, 1, mbit=1)
    assert narrow.missed(*span) == apart.missed(*span) == 0


def test_memory_stays_flat_past_the_wrap_of_numbers_and_stamps():
    world = Broadcast()
    world.now = pieces.WRAP / 1e6 - 4
    world._agenda.clear()
    world.after(0, world.station.start)
    _, (viewer,) = on_air(1, world, loss=0.2)

    _, span = measure(world, 6)
    stream = viewer.machine._playing
    assert viewer.missed(*span) == 0 and stream.playout.cursor > pieces.WRAP
    assert len(stream._decoders._blocks) <= 1 and not (stream.playout._uncounted or stream.playout._spent)
    assert world.station.machine._send_queue.idle and len(world.station.machine._marks) < 5


def test_a_recording_is_not_played():
    world = Broadcast(key=KEY)
    world.keeps_log = True
    on_air(1, world)
    measure(world, 0.2)
    world.station.crash()
    victim = world.add_viewer()
    for time, datagrams in world.station.log:
        world.after(time, lambda each=datagrams: victim.deliver(each, world.station.address, True))
    world.run_for(5)
    assert victim.bytes_sent and not victim.output


def test_the_end_is_repaired_and_told():
    world, viewers = on_air(3, loss=0.2, settings={"once": True})
    world.stream(0.3)
    world.station.machine.finish()
    world.run(lambda: not any(host.machine for host in [world.station, *viewers]), seconds=0.2)
    assert all(viewer.missed() == 0 and viewer.stats.ended for viewer in viewers)


@pytest.mark.parametrize(
    ("needs", "sent", "rate"), [(1, 4, 0.2), (36, 55, 0.2), (200, 222, 0.05), (5, 30, 0.6)]
)
def test_the_odds_are_close_to_the_binomial(needs, sent, rate):
    exact = sum(math.comb(sent, n) * (1 - rate) ** n * rate ** (sent - n) for n in range(needs))
    assert chance_short(needs, sent, LossModel(rate)) == pytest.approx(exact, rel=0.25)


def test_repairs_go_on_at_once_after_one_receivers_outage():
    world, viewers = on_air(3, loss=0.2)
    world.after(1, lambda: setattr(viewers[0].link, "up", False))
    world.after(2.5, lambda: setattr(viewers[0].link, "up", True))
    _, span = measure(world, 2, mbit=2, warm_up=3.6)
    assert viewers[0].missed(*span) == 0


def test_answers_to_others_are_not_counted_as_loss():
    world = Broadcast()
    viewer = world.add_viewer()
    for _ in range(20):  # these greet the sender for ever, and never hear its answers
        world.add_viewer(
            loss=0, multicast=False, drop=lambda _: True, settings={"sender": ("10.0.0.1", PORT)}
        )
    world.run_for(1)
    world.stream(10, mbit=0.5)
    world.station.machine.finish()
    world.run_for(1)
    assert viewer.stats.ended and viewer.stats.loss_before == 0
    assert [peer.loss_before for peer in world.station.seen(LiveStats)[-1].receivers] == [0]


def test_the_sender_knows_each_receivers_version():
    world, _ = on_air(1)
    world.add_viewer(settings={"version": ""})
    world.run_for(2)
    assert [peer.version for peer in world.station.seen(LiveStats)[-1].receivers] == [__version__, "0.2.0"]


@pytest.mark.parametrize("starved", ["receivers", "sender", "sockets"])
def test_hosts_that_are_short_of_cpu_are_not_taken_for_an_overloaded_link(starved):
    phases = set()
    world = Broadcast(trace=lambda time, decision: phases.add(decision["phase"]))
    world, viewers = on_air(4, world, loss=0.2, reads_per_second=120 if starved == "sockets" else math.inf)
    for host in {"sender": [world.station], "receivers": viewers, "sockets": []}[starved]:
        for turn in range(40):
            world.after(0.2 * turn + 0.01 * world.random.random(), lambda host=host: host.freeze(0.18))
    measure(world, 6, mbit=5 if starved == "sockets" else 2)
    assert min(viewer.missed() for viewer in viewers) > 0.05
    assert world.station.seen(LiveStats)[-1].missed == 0 and phases == {"uncapped"}


@pytest.mark.parametrize("unordered", [False, True])
def test_a_receiver_that_is_short_of_memory_gives_up_the_oldest_gaps_and_repeats_nothing(
    monkeypatch, unordered
):
    monkeypatch.setattr(limits, "MAX_LIVE_BYTES", 200_000)
    world, (viewer,) = on_air(
        1, Broadcast(latency=2.0, block_packets=16), loss=0.3, delay=0.3, settings={"unordered": unordered}
    )
    measure(world, 3)
    assert len(set(viewer.numbers)) == len(viewer.numbers) > 0.6 * len(world.published)
    assert unordered or viewer.numbers == sorted(viewer.numbers)
    assert viewer.machine._playing._decoders._memory <= limits.MAX_LIVE_BYTES


@pytest.mark.parametrize("rate", [None, 50e6])
@pytest.mark.parametrize(("waited", "delivered"), [(0.06, 1), (0.14, 1), (0.16, 0)])
def test_a_short_stall_of_the_sender_costs_delay_and_no_datagram(rate, waited, delivered):
    world, (viewer,) = on_air(1, Broadcast(rate=rate))
    world.published.append((world.now - waited, datagram := bytes(100)))
    world.station.machine.publish(Batch.single(datagram), world.now - waited, world.now)
    world.station.wake()
    world.run_for(1)
    assert len(viewer.output) == delivered
