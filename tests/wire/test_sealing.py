import random

import pytest

from ncbroadcast.wire import header
from ncbroadcast.wire.crypto import sealing
from ncbroadcast.wire.datagrams import Reader, Writer
from ncbroadcast.wire.messages import Close, Data, Join
from tests.wire.vectors import KEY, PARTY, TRANSFER, VECTORS

JOIN = Join("a secret name", bytes(8))


def refusals(reader, datagrams):
    packets, errors = reader.read(datagrams)
    assert packets == []
    return {error.kind for error in errors}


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
    data = Data(0, 300, 64, [(0, zeros * 300), (3, None, zeros), (3, 1, zeros), (0, zeros)])
    datagrams = [each for message in (data, Close("done"), data) for each in writer.write(message)]
    assert [int.from_bytes(each[header.SEQUENCE]) for each in datagrams] == list(range(1, 608))
    assert len({each[header.SIZE : header.SIZE + 8] for each in datagrams}) == 607
    assert not any(bytes(8) in each[header.SIZE :] for each in datagrams)


@pytest.mark.parametrize("message", [Close("done"), Data(0, 1, 64, [(0, bytes(64))])])
def test_the_sequence_never_wraps(message):
    writer = Writer(TRANSFER, header.SENDER, KEY)
    writer.sequence = (1 << 48) - 1
    with pytest.raises(OverflowError):
        writer.write(message)


def test_kept_keys_are_bounded_and_forgeries_add_none(monkeypatch):
    monkeypatch.setattr(sealing, "_CACHED_KEYS", 4)
    opener, errors = sealing.Opener(KEY), []
    parties = [bytes([number]) * 8 for number in range(10)]
    assert not opener.open([Writer(TRANSFER, party, bytes(32)).write(JOIN)[0] for party in parties], errors)
    assert len(opener._ciphers) == 0
    assert len(opener.open([Writer(TRANSFER, party, KEY).write(JOIN)[0] for party in parties], errors)) == 10
    assert len(opener._ciphers) <= 4


def test_runs_in_c_are_sealed_and_opened_as_single_datagrams_are(monkeypatch):
    gcm = pytest.importorskip("ncbroadcast.wire.crypto._gcm")
    data, rng = Data(1, 9, 64, [(0, bytes(range(192))), (0b101, None, bytes(64))]), random.Random(0)
    ours, others = (Writer(transfer, b"", KEY).write(data) for transfer in (b"transfer", b"another!"))
    mixed = [rng.choice(ours + others + [b"", ours[0][:34]]) for _ in range(300)]
    for at in rng.sample(range(300), 60):
        mixed[at] = bytes(byte ^ (rng.random() < 0.02) << rng.randrange(8) for byte in mixed[at])

    def opened():
        errors = []
        return sealing.Opener(KEY).open(mixed, errors), [error.kind for error in errors]

    in_c, key = opened(), sealing._Cipher(KEY, b"transfer", b"").key
    assert [len(gcm.open_run(key, ours[0], [*ours, *end], 1)) for end in ([], [None], others)] == [3] * 3
    monkeypatch.setattr(sealing, "_gcm", None)
    assert opened() == in_c and len(in_c[0]) > 150 and "corrupt" in in_c[1]
    assert Writer(b"transfer", b"", KEY).write(data) == ours
