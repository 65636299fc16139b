"""What an endpoint does about the kernel's quirks. Its sockets are on loopback."""

import errno
import time

import pytest

from ncbroadcast.batch import Batch
from ncbroadcast.net import endpoint, sockets
from ncbroadcast.net.channels import InterfaceSelector
from ncbroadcast.net.read_coalescer import ReadCoalescer
from ncbroadcast.platform import socket_options


@pytest.fixture
def pair(channel):
    main = InterfaceSelector(channel["group"], channel["port"], channel["interface"]).main
    with sockets.feedback_socket(main, 1 << 20) as near, sockets.feedback_socket(main, 1 << 20) as far:
        yield main, near, far


def test_a_step_of_the_wall_clock_is_not_taken_for_time_in_the_socket(pair, monkeypatch):
    main, near, far = pair
    reader, wall_clock = endpoint.Endpoint(far, main), time.time

    def waited(step):
        near.sendto(b"x", far.getsockname())
        time.sleep(0.02)
        monkeypatch.setattr(time, "time", lambda: wall_clock() + step)
        return reader.receive()[0][0].waited

    assert max(waited(0) for _ in range(5)) > 0.01
    assert waited(5) == 0


def test_a_kernel_that_does_not_know_segmentation_is_not_asked_for_it(pair, monkeypatch):
    main, near, far = pair

    class Old:
        def __getattr__(self, name):
            return getattr(near, name)

        def getsockopt(self, *option):
            if option == socket_options.UDP_SEGMENT:
                raise OSError(errno.ENOPROTOOPT, "Protocol not available")
            return near.getsockopt(*option)

        def sendmsg(self, buffers, ancillary, flags, address):
            return near.sendmsg(buffers, [], flags, address)

    monkeypatch.setattr(endpoint, "_mmsg", None)
    writer = endpoint.Endpoint(Old(), main)
    writer.queue(Batch.of([b"one", b"two"]), far.getsockname())
    assert writer.flush()
    far.settimeout(5)
    assert [far.recv(9), far.recv(9)] == [b"one", b"two"]


def test_delayed_reads_allow_for_the_room_that_jumbo_frames_take():
    usual, jumbo = (
        ReadCoalescer(425_984, lambda: 1).next_read([Batch.of([bytes(size)] * 20)], False, 0.001)
        for size in (1472, 8972)
    )
    assert usual / jumbo == pytest.approx(16_640 / 2304)


@pytest.mark.parametrize(("gap", "delay"), [(0.001, 0.004), (0.02, None)])
def test_reads_are_delayed_only_while_datagrams_come_close_together(gap, delay):
    coalescer = ReadCoalescer(425_984, lambda: 0.004)
    delays = [coalescer.next_read([Batch.single(b"x")], False, 5 + turn * gap) for turn in range(3)]
    assert delays == [None, delay, delay]


def test_what_was_read_after_a_stall_is_not_all_dated_by_its_oldest():
    datagrams = Batch.rows(bytes(101), 1)
    runs = list(endpoint.ReceivedBatch(datagrams, ("", 0), 0.2, 0.0).in_runs(0.05))
    assert [len(run) for run, _ in runs] == [25, 25, 25, 25, 1]
    assert [waited for _, waited in runs] == pytest.approx([0.2, 0.15, 0.1, 0.05, 0])
    assert list(endpoint.ReceivedBatch(datagrams, ("", 0), 0.004, 0.0).in_runs(0.05)) == [(datagrams, 0.004)]
