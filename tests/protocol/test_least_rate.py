"""The floor under the rate is shared among the copies."""

from types import SimpleNamespace

import pytest

from ncbroadcast.batch import Batch
from ncbroadcast.protocol.congestion import new_rate_control
from ncbroadcast.protocol.congestion.constants import MIN_RATE
from ncbroadcast.protocol.congestion.pacer import Pacer
from ncbroadcast.protocol.congestion.path import Path


@pytest.mark.parametrize("copies", [1, 4, 20])
def test_on_a_link_below_the_floor_all_copies_together_come_down_to_it(copies):
    control = new_rate_control(1e9, 0.0, fixed=False, leaves_behind=True, trace=None)
    pacer, path = Pacer(0.0), Path()
    for number in range(1, 100):  # the queue lets each copy through at 100 bytes a second
        sent_at, arrived = 0.1 * number, 10.0 * number
        pacer.record(Batch.single(bytes(1000)), number, control.rate, 0.003, sent_at, data=True)
        report = SimpleNamespace(seen=number, heard=number, held=0.0, overflows=0)
        if path.handle_report(report, pacer.departure_of(number), arrived):
            control.handle_sample(path)
        control.update([path], copies, arrived)
    assert copies * control.rate == pytest.approx(MIN_RATE)
