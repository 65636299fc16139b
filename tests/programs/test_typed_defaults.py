"""Typing out a default changes nothing."""

import pytest

import ncbroadcast
from ncbroadcast.api import live_sending, sending
from ncbroadcast.coding import Coding

DEFAULTS = [
    Coding(merge=True),
    Coding(partition="smart"),
    Coding(strategy="semi-online"),
    Coding("AUTO", None, "Smart", "semi-online", True),
]
NOT_DEFAULTS = [Coding(merge=False), Coding(partition="direct")]


class Built(Exception):
    """Carries the settings that a state machine was about to get."""


@pytest.fixture
def settings_of(monkeypatch, channel):
    def stop(*arguments):
        raise Built(next(each for each in arguments if hasattr(each, "scheme")))

    async def settings_of(call, source, coding):
        with pytest.raises(Built) as built:
            await call(source, coding=coding, receivers=2, **channel)
        return built.value.args[0]

    monkeypatch.setattr(sending, "Sender", stop)
    monkeypatch.setattr(live_sending, "LiveSender", stop)
    return settings_of


async def messages():
    yield b""


@pytest.mark.parametrize("coding", DEFAULTS + NOT_DEFAULTS, ids=str)
async def test_files(settings_of, file, coding):
    plain = await settings_of(ncbroadcast.send, file, None)
    assert plain.proactive_repair and plain.set_bytes
    assert await settings_of(ncbroadcast.send, file, coding) == plain._replace(scheme=coding)


@pytest.mark.parametrize("coding", DEFAULTS, ids=str)
async def test_live(settings_of, coding):
    plain = await settings_of(ncbroadcast.send_live, messages(), None)
    assert await settings_of(ncbroadcast.send_live, messages(), coding) == plain


async def test_another_scheme_is_sent_as_it_plans(settings_of, file):
    settings = await settings_of(ncbroadcast.send, file, Coding("idnc"))
    assert not settings.proactive_repair and settings.set_bytes is None
    assert (await settings_of(ncbroadcast.send_live, messages(), Coding("idnc"))).scheme == Coding("idnc")


@pytest.mark.parametrize("coding", NOT_DEFAULTS, ids=str)
async def test_a_live_stream_does_not_ignore_other_values(settings_of, coding):
    assert (await settings_of(ncbroadcast.send_live, messages(), coding)).scheme == coding
