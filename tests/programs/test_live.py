"""Live streams over real sockets. Budgets are long, so that a busy machine misses nothing."""

import asyncio
import os
import shutil
import signal
import socket
import subprocess
from contextlib import aclosing

import pytest

import ncbroadcast
from ncbroadcast.events import LiveStats
from tests.support.processes import NCB, WAIT_LIMIT, private_channel, until
from tests.support.tools import unavailable


def url(port, host="127.0.0.1"):
    return f"udp://{host}:{port}"


def free_port():
    return private_channel()["port"]


@pytest.fixture
def sink():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        sock.bind(("127.0.0.1", 0))
        sock.settimeout(WAIT_LIMIT)
        yield sock


@pytest.mark.parametrize("address", ["127.0.0.1", "239.255.9.9"])
def test_datagrams_keep_their_bytes_and_boundaries(host, sink, key, address):
    port = free_port()
    receiver = host.receive(
        "r", f"--out={url(sink.getsockname()[1])}", "--erasure=20%", f"--key-file={key}", "--once"
    )
    sender = host.send(url(port, address), "--latency=3s", f"--key-file={key}")
    sender.wait_for("receiver", status="joined")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as source:
        source.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        for sizes in ([0, 1, 1316, 1316, 1316, 0, 188] * 4, [65_507], [9000, 9000]):
            datagrams = list(map(os.urandom, sizes))
            for datagram in datagrams:
                source.sendto(datagram, (address, port))
            assert [sink.recv(70_000) for _ in datagrams] == datagrams
    assert (sender.exit_status(after=signal.SIGTERM), receiver.exit_status()) == (0, 0)
    for program in (sender, receiver):
        stats = program.wait_for("live", ended=True)
        assert (stats["datagrams"], stats["missed"]) == (31, 0) and stats["airtime"] > 1.1
    assert "31 datagrams, 0 missed" in receiver.log and stats["repaired"] and stats["repair_delay"]


async def test_messages_without_the_udp_hop(channel):
    sent = [os.urandom(size) for size in (0, 10, 65_535, 1000) * 10]

    async def messages():
        for message in sent:
            yield message
            await asyncio.sleep(0.002)

    sending = asyncio.create_task(ncbroadcast.send_live(messages(), latency=3, receivers=1, **channel))
    async with asyncio.timeout(WAIT_LIMIT):
        items = [item async for item in ncbroadcast.receive_live(once=True, erasure=0.2, **channel)]
        assert (await sending).datagrams == len(sent)
    assert [item for item in items if isinstance(item, bytes)] == sent
    assert isinstance(items[-1], LiveStats) and items[-1].ended


async def test_a_caller_that_falls_behind_misses_messages(channel):
    async def messages():
        for _ in range(100):
            yield b"tick"
            await asyncio.sleep(0.01)

    sending = asyncio.create_task(ncbroadcast.send_live(messages(), latency=0.2, receivers=1, **channel))
    async with asyncio.timeout(WAIT_LIMIT), aclosing(ncbroadcast.receive_live(once=True, **channel)) as items:
        async for item in items:
            if isinstance(item, bytes):
                await sending
    assert item.missed > 50 and item.missed + item.datagrams == 100


@pytest.mark.parametrize(
    ("message", "complaint"), [("text", "is bytes"), (bytes(65_536), "split")], ids=["text", "long"]
)
async def test_a_message_that_cannot_be_sent(channel, message, complaint):
    async def messages():
        yield message

    with pytest.raises(ncbroadcast.UsageError, match=complaint):
        await ncbroadcast.send_live(messages(), **channel)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["udp://127.0.0.1:5000", "--latency=100"], "did you mean 100ms?"),
        (["udp://127.0.0.1:5000", "--latency=1ms"], "--latency is from 0.01"),
        (["udp://127.0.0.1"], "needs a host and a port"),
        (["udp://127.0.0.1:5000?pkt_size=1316"], "more than a host and a port"),
        (["udp://127.0.0.1:{taken}"], "its port is in use"),
        (["udp://127.0.0.1:{port}"], "give the input another port"),
        (["udp://{group}:{port}"], "of the coded stream itself"),
        (["udp://127.0.0.1:5000", "--follow-links"], "not for a live stream"),
        (["/etc/hostname", "--latency=1s"], "is for a live stream"),
    ],
)
def test_wrong_calls(host, channel, sink, arguments, complaint):
    sender = host.send(*(each.format(taken=sink.getsockname()[1], **channel) for each in arguments))
    assert sender.exit_status() == 2 and complaint in sender.log and sender.log.count("\n") == 1


@pytest.mark.parametrize(
    ("source", "out"), [("127.0.0.1", "localhost"), ("", "127.0.0.2"), ("239.255.9.8", "239.255.9.8")]
)
def test_an_output_that_is_the_input_is_refused(host, source, out):
    port = free_port()
    if source:
        host.send(url(port, source))
    else:  # every address, which only a namespace of the tests' own may listen on
        if set(dict(socket.if_nameindex()).values()) != {"lo"}:
            pytest.skip("this would listen on a real interface")
        host.send(url(port, "@"))
    receiver = host.receive("r", f"--out={url(port, out)}")
    assert receiver.exit_status() == 2 and "would make a loop" in receiver.log


def test_a_receiver_of_files_says_what_it_hears(host):
    host.send(url(free_port()))
    host.receive("r").wait_for("notice", kind="live")


def test_the_demo(host):
    demo = host.start(*NCB, "demo", "--live", "--receivers=2", env=os.environ | {"NCB_GROUP": "ignored"})
    assert demo.exit_status() == 0 and "receiver-2: " in demo.log and "in order and unchanged" in demo.log


def test_mpeg_ts_decodes_to_the_same_frames_through_loss(host, tmp_path):
    if not shutil.which("ffmpeg"):
        unavailable("the recipe needs ffmpeg")
    ffmpeg, clip, copy = ["ffmpeg", "-nostdin", "-v", "error"], tmp_path / "clip.ts", tmp_path / "copy.ts"
    subprocess.run([*ffmpeg, "-f", "lavfi", "-i", "testsrc2=d=3:s=320x240", "-b:v", "1M", clip], check=True)
    inlet, outlet = free_port(), free_port()
    receiver = host.receive("r", f"--out={url(outlet)}", "--erasure=0.2")
    sender = host.send(url(inlet), "--latency=3s")
    sender.wait_for("receiver", status="joined")
    player = host.start(*ffmpeg, "-i", f"{url(outlet)}?timeout=8000000", "-c", "copy", copy)
    until(lambda: f":{outlet:04X} " in open("/proc/net/udp").read())  # noqa: SIM115
    camera = host.start(
        *ffmpeg, "-re", "-i", clip, "-c", "copy", "-f", "mpegts", f"{url(inlet)}?pkt_size=1316"
    )
    assert (camera.exit_status(), player.exit_status()) == (0, 0)

    def frames(file):
        listing = subprocess.run(
            [*ffmpeg, "-i", file, "-f", "framemd5", "-"], capture_output=True, check=True
        )
        return [line.split()[-1] for line in listing.stdout.splitlines() if not line.startswith(b"#")]

    assert frames(copy) == frames(clip) and len(frames(clip)) == 75
    assert receiver.events("live")[-1]["repaired"] > 20
