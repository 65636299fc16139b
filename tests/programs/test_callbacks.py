"""Each kind of callback or event either works, or is refused before anything is sent."""

import asyncio
import threading

import pytest

import ncbroadcast


async def a_coroutine(received):
    return "a problem"


def a_generator(event):
    yield


async def an_async_generator(event):
    yield


class AsyncCallable:
    async def __call__(self, event):
        return "a problem"


UNCALLABLE = ["echo", lambda: None, lambda one, two: None, a_generator, an_async_generator]


@pytest.mark.parametrize(
    ("on_complete", "reason"),
    [
        (a_coroutine, "a problem"),
        (AsyncCallable(), "a problem"),
        (lambda received: asyncio.ensure_future(a_coroutine(received)), "a problem"),
        (lambda received: "a problem", "a problem"),
        (lambda received: None, ""),
        (lambda received: asyncio.sleep(0, received.paths), ""),
    ],
    ids=["async", "async object", "gives an awaitable", "plain", "gives nothing", "gives no string"],
)
async def test_on_complete_may_be_any_function(loopback, file, on_complete, reason):
    receiver = loopback.receive("out", once=True, timeout=5, on_complete=on_complete)
    [peer] = (await loopback.deliver(file, timeout=5)).receivers
    assert (await receiver.ended()).ok
    assert (peer.status, peer.reason) == ("verified", reason)


@pytest.mark.parametrize("on_complete", UNCALLABLE)
async def test_an_on_complete_that_cannot_work_is_refused(channel, tmp_path, on_complete):
    with pytest.raises(ncbroadcast.UsageError, match="on_complete"):
        await anext(ncbroadcast.receive(tmp_path, on_complete=on_complete, **channel))


@pytest.mark.parametrize("on_event", [*UNCALLABLE, None, a_coroutine, AsyncCallable()])
async def test_an_on_event_that_cannot_work_is_refused(channel, file, on_event):
    with pytest.raises(ncbroadcast.UsageError, match="on_event"):
        await ncbroadcast.send(file, wait=0, on_event=on_event, **channel)


@pytest.fixture
def thread_event():
    event = threading.Event()
    event.set()  # or waiting for it would block the test's loop
    return event


@pytest.mark.parametrize("keyword", ["start", "stop"])
async def test_a_sender_refuses_an_event_of_threads(channel, file, thread_event, keyword):
    with pytest.raises(ncbroadcast.UsageError, match=r"asyncio\.Event"):
        await ncbroadcast.send(file, wait=0, **{keyword: thread_event}, **channel)


@pytest.mark.parametrize("receive", [ncbroadcast.receive, ncbroadcast.receive_live])
async def test_a_receiver_refuses_an_event_of_threads(channel, thread_event, receive):
    with pytest.raises(ncbroadcast.UsageError, match=r"asyncio\.Event"):
        await anext(receive(stop=thread_event, **channel))


@pytest.mark.parametrize(
    "wrong",
    [{"on_event": a_coroutine}, {"on_event": None}, {"on_complete": print}, {"stop": True}],
    ids=["async", "none", "function", "flag"],
)
async def test_push_refuses_them_too(channel, file, wrong):
    options = {"ssh": "false", "interface": channel["interface"], "port": channel["port"]}
    with pytest.raises(ncbroadcast.UsageError, match=next(iter(wrong))):
        await ncbroadcast.push(file, "pc", "in", **options, **wrong)


async def test_an_async_stream_is_refused(channel):
    class AsyncFile:
        async def write(self, data):
            return len(data)

    with pytest.raises(ncbroadcast.UsageError, match="async"):
        await anext(ncbroadcast.receive(AsyncFile(), **channel))
