"""`send` and `receive`, as a caller meets them."""

import asyncio
import io
import threading
from contextlib import aclosing

import psutil
import pytest

import ncbroadcast
from ncbroadcast.events import Listening, Progress, Received
from tests.programs.in_process import CRAWLING, UNHURRIED, eventually, outcomes
from tests.support.processes import WAIT_LIMIT


def story(party):
    names = [event.event for event in party.seen if event.event != "notice"]
    return [name for before, name in zip([None, *names], names, strict=False) if name != before]


async def test_events_tell_the_story_in_order(loopback, file):
    receiver = loopback.receive("out", once=True)
    sender = loopback.send(file, receivers=1, **UNHURRIED)
    assert await sender.ended() is sender.task.result()
    await receiver.ended()
    assert story(sender) == ["listening", "receiver", "started", "progress", "receiver", "changes", "summary"]
    assert story(receiver) == ["listening", "started", "progress", "received"]
    for party in (sender, receiver):
        stored = [progress.bytes for progress in party.events(Progress)]
        assert stored == sorted(stored) and stored[0] < stored[-1] <= 400_000


async def test_the_rate_is_a_cap(loopback, file):
    loopback.receive("out")
    summary = await loopback.deliver(file, rate=4e6)
    assert 8 * summary.bytes / summary.seconds < 4e6


async def test_bytes_in_memory(loopback):
    out = io.BytesIO()
    receiver = loopback.receive("memory", out=out)
    assert (await loopback.deliver(io.BytesIO(b"hello"))).ok
    assert (await receiver.ended()).ok
    assert out.getvalue() == b"hello"


async def test_cancelling_a_sender_tells_the_receiver(loopback, file):
    receiver, sender = loopback.receive("out"), loopback.send(file, receivers=1, **CRAWLING)
    await receiver.wait_for(Progress)
    sender.task.cancel()
    assert (await receiver.wait_for(Received)).status == "interrupted"
    assert await eventually(sender.task.cancelled)


async def test_cancelling_a_receiver_tells_the_sender(loopback, file):
    receiver, sender = loopback.receive("out"), loopback.send(file, receivers=1, **CRAWLING)
    await receiver.wait_for(Progress)
    receiver.task.cancel()
    assert outcomes(await sender.ended()) == {"out": "interrupted"}


@pytest.mark.parametrize(("last", "status"), [(Progress, "interrupted"), (Received, "verified")])
async def test_leaving_the_loop_tells_the_sender(loopback, channel, tmp_path, file, last, status):
    sender = loopback.send(file, receivers=1, **(CRAWLING if last is Progress else {}))
    events = ncbroadcast.receive(tmp_path / "out", name="out", **channel)
    async with asyncio.timeout(WAIT_LIMIT), aclosing(events):
        async for event in events:
            if isinstance(event, last):
                break
    assert outcomes(await sender.ended()) == {"out": status}


async def test_an_error_in_the_callback_reaches_the_caller(loopback, channel, file):
    def on_event(event):
        if isinstance(event, Progress):
            raise ZeroDivisionError

    receiver = loopback.receive("out")
    with pytest.raises(ZeroDivisionError):
        await ncbroadcast.send(file, receivers=1, on_event=on_event, **CRAWLING, **channel)
    assert (await receiver.wait_for(Received)).status == "interrupted"


async def test_nothing_is_left_open(loopback, file):
    def resources():
        return psutil.Process().num_fds(), threading.active_count(), len(asyncio.all_tasks())

    before = resources()
    receiver = loopback.receive("out")
    assert (await loopback.deliver(file)).ok
    waiting = loopback.send(file, receivers=2)
    await waiting.wait_for(Listening)
    for party in (receiver, waiting):
        party.task.cancel()
    await eventually(lambda: all(now <= then for now, then in zip(resources(), before, strict=True)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source": []}, "nothing to send"),
        ({"source": io.StringIO("text")}, "binary"),
        ({"source": b"content"}, "BytesIO"),
        ({"source": iter([__file__])}, "neither a path"),
        ({"rate": "50M"}, "--rate is a number"),
        ({"coding": "rlnc"}, "Coding"),
        ({"on_event": eventually}, "plain function"),
    ],
)
async def test_a_wrong_call_of_send_raises_usage_error(channel, arguments, message):
    with pytest.raises(ncbroadcast.UsageError, match=message):
        await ncbroadcast.send(**{"source": __file__, **arguments}, wait=0, **channel)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"out": io.StringIO()}, "binary"),
        ({"out": 1}, "neither a path"),
        ({"erasure": 1.5}, "--erasure"),
        ({"max_size": "1G"}, "--max-size is a number"),
    ],
)
async def test_a_wrong_call_of_receive_raises_usage_error(channel, tmp_path, arguments, message):
    with pytest.raises(ncbroadcast.UsageError, match=message):
        await anext(ncbroadcast.receive(**{"out": tmp_path, **arguments}, **channel))
