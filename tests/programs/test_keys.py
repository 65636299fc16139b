"""`ncb keygen` and `--key-file`."""

import asyncio
import codecs
import os
import stat

import pytest

from ncbroadcast.events import Listening, Notice, Peer, Received, Started
from ncbroadcast.keys.shared import create_key_file
from tests.programs.in_process import eventually
from tests.support.processes import NCB, holds_copy


async def test_a_new_key_seals_a_transfer_even_if_an_editor_saved_it(host, loopback, tmp_path, file):
    key, edited = tmp_path / "new.key", tmp_path / "edited.key"
    assert host.start(*NCB, "keygen", key).exit_status() == 0
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    edited.write_bytes(codecs.BOM_UTF8 + key.read_bytes().strip() + b"\r\n\r\n")
    receiver = loopback.receive("out", key_file=edited, erasure=0.2, feedback_erasure=0.2)
    assert (await loopback.deliver(file, key_file=key)).ok
    assert holds_copy(tmp_path / "out", file)
    assert not receiver.events(Notice, kind="open")


@pytest.mark.parametrize("sealed", [False, True])
async def test_a_key_hides_names_and_content(loopback, eavesdropper, tmp_path, key, sealed):
    file = tmp_path / "secret-name"
    file.write_bytes(b"secret-content" * 1000)
    loopback.receive("out", key_file=key if sealed else None)
    assert (await loopback.deliver(file, key_file=key if sealed else None, compress=False)).ok
    eavesdropper.stop_recording()
    overheard = b"".join(eavesdropper.recorded)
    assert len(overheard) > 14_000
    assert (b"secret-name" not in overheard) == (b"secret-content" not in overheard) == sealed


@pytest.mark.parametrize(
    ("senders", "receivers", "kind"),
    [("key", "other", "wrong-key"), ("key", None, "sealed"), (None, "key", "unsealed")],
)
async def test_a_mismatch_is_named_once(
    loopback, eavesdropper, tmp_path, file, key, senders, receivers, kind
):
    create_key_file(tmp_path / "other")
    receiver = loopback.receive("out", key_file=receivers and tmp_path / receivers)
    await receiver.wait_for(Listening)
    sender = loopback.send(file, key_file=senders and tmp_path / senders)
    assert "--key-file" in (await receiver.wait_for(Notice, kind=kind)).message
    await eventually(lambda: len(eavesdropper.recorded) >= 10)
    assert len(receiver.events(Notice, kind=kind)) == 1
    assert not sender.events(Peer) and not receiver.events(Started)


async def test_replaying_a_whole_transfer_changes_nothing(loopback, eavesdropper, tmp_path, file, key):
    original = loopback.receive("out", key_file=key, once=True)
    assert (await loopback.deliver(file, key_file=key, rate=20e6)).ok
    await original.ended()
    eavesdropper.stop_recording()
    assert sum(map(len, eavesdropper.recorded)) > file.stat().st_size
    (tmp_path / "out" / file.name).unlink()

    restarted = loopback.receive("out", key_file=key)  # so it remembers nothing
    await restarted.wait_for(Listening)
    for datagram in eavesdropper.recorded:
        eavesdropper.mouth.sendto(datagram, eavesdropper.group)
        await asyncio.sleep(0.001)
    assert eavesdropper.answers()  # it heard the old offer, and asked to join
    assert not restarted.events(Started) and not os.listdir(tmp_path / "out")

    assert (await loopback.deliver(file, key_file=key)).ok
    assert (await restarted.wait_for(Received)).ok
