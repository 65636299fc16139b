import random

import pytest

from ncbroadcast.batch import Batch
from ncbroadcast.wire import header
from ncbroadcast.wire.crypto import sealing
from ncbroadcast.wire.datagrams import Reader, Writer
from ncbroadcast.wire.messages import Close, Join
from tests.support.tools import unavailable
from tests.wire.support import data_of, in_python
from tests.wire.vectors import KEY, PARTY, TRANSFER, VECTORS

JOIN = Join("a secret name", bytes(8))


def refusals(reader, datagrams):
    packets, errors = reader.read(datagrams)
    assert packets == []
    return {error.kind for error in errors}


def opened_by(opener, datagrams, errors=None):
    return [
        frame for run in opener.open(Batch.of(datagrams), [] if errors is None else errors) for frame in run
    ]


def test_a_wrong_missing_or_unexpected_key_is_named():
    plain, sealed = [vector.plain for vector in VECTORS], [vector.sealed for vector in VECTORS]
    assert refusals(Reader(KEY[::-1]), sealed) == {"wrong-key"}
    assert refusals(Reader(None), sealed) == {"sealed"}
    assert refusals(Reader(KEY), plain) == {"unsealed"}


def test_a_plain_datagram_cannot_follow_a_sealed_one_in():
    for vector in VECTORS:
        packets, errors = Reader(KEY).read([vector.sealed, vector.plain])
        assert (len(packets), len(errors)) == (1, 1)


def test_damage_is_not_blamed_on_a_key_that_has_worked():
    reader, datagram = Reader(KEY), VECTORS[0].sealed
    assert reader.read([datagram])[0]
    assert refusals(reader, [datagram[:-1]]) == {"corrupt"}


@pytest.mark.parametrize(
    "speaker", [(b"another!", PARTY), (TRANSFER, b"another!")], ids=["transfer", "party"]
)
def test_each_speaker_has_a_key_of_its_own(speaker):
    [ours], [theirs] = Writer(TRANSFER, PARTY, KEY).write(JOIN), Writer(*speaker, KEY).write(JOIN)
    size = header.PARTY.stop
    assert ours[size:-16] != theirs[size:-16]
    reader = Reader(KEY)
    assert len(reader.read([ours, theirs])[0]) == 2
    assert refusals(reader, [theirs[:size] + ours[size:], ours[:size] + theirs[size:]])


def test_no_keystream_is_used_twice():
    writer, zeros = Writer(TRANSFER, header.SENDER, KEY), bytes(64)
    data = data_of(0, 300, 64, [(0, zeros * 300), (3, None, zeros), (3, 1, zeros), (0, zeros)])
    datagrams = [each for message in (data, Close("done"), data) for each in writer.write(message)]
    assert [int.from_bytes(each[header.SEQUENCE]) for each in datagrams] == list(range(1, 608))
    assert len({each[header.SIZE : header.SIZE + 8] for each in datagrams}) == 607
    assert not any(bytes(8) in each[header.SIZE :] for each in datagrams)


@pytest.mark.parametrize("message", [Close("done"), data_of(0, 1, 64, [(0, bytes(64))])])
def test_the_sequence_never_wraps(message):
    writer = Writer(TRANSFER, header.SENDER, KEY)
    writer.sequence = (1 << 48) - 1
    with pytest.raises(OverflowError):
        writer.write(message)


def test_kept_keys_are_bounded_and_forgeries_add_none(monkeypatch):
    monkeypatch.setattr(sealing, "_CACHED_KEYS", 4)
    opener = sealing.Opener(KEY)
    parties = [bytes([number]) * 8 for number in range(10)]
    assert not opened_by(opener, [Writer(TRANSFER, party, bytes(32)).write(JOIN)[0] for party in parties])
    assert len(opener._ciphers) == 0
    assert len(opened_by(opener, [Writer(TRANSFER, party, KEY).write(JOIN)[0] for party in parties])) == 10
    assert len(opener._ciphers) <= 4


def test_runs_in_c_are_sealed_and_opened_as_single_datagrams_are():
    if not sealing.is_native():
        unavailable("sealing in C needs the extension and OpenSSL 3")
    data, rng = data_of(1, 9, 64, [(0, bytes(range(192))), (0b101, None, bytes(64))]), random.Random(0)

    def written():
        senders = [
            Writer(transfer, b"", KEY).write(data, Close("done")) for transfer in (TRANSFER, b"another!")
        ]
        receivers = [Writer(TRANSFER, party, KEY).write(JOIN, JOIN) for party in (PARTY, b"another!")]
        return [datagram for batch in senders + receivers for datagram in batch]

    genuine = written()
    mixed = genuine + [rng.choice([*genuine, b"", genuine[0][:33], genuine[-1][:41]]) for _ in range(300)]
    for at in rng.sample(range(len(genuine), 300), 60):
        mixed[at] = bytes(byte ^ (rng.random() < 0.02) << rng.randrange(8) for byte in mixed[at])

    def opened():
        errors = []
        return opened_by(sealing.Opener(KEY), mixed, errors), [error.kind for error in errors]

    in_c = opened()
    assert len(in_c[0]) > 150 and "corrupt" in in_c[1]
    assert len(sealing.Opener(KEY).open(Batch.of(genuine), [])) == 4
    with in_python():
        assert (written(), opened()) == (genuine, in_c)
