"""A short, repeatable run of every fuzz target. `python -m tests.fuzz` is the long one."""

import random

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ncbroadcast.events import Received
from ncbroadcast.wire import header
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.messages import Offer
from tests.fuzz.choices import Choices
from tests.fuzz.forgery import false_block
from tests.fuzz.machines import Trial
from tests.fuzz.targets import TARGETS
from tests.wire.support import data_of


@st.composite
def mutations(draw, seeds):
    data = bytearray(draw(st.sampled_from(seeds)))
    for _ in range(draw(st.integers(0, 5))):
        at, patch = draw(st.integers(0, len(data))), draw(st.binary(max_size=4))
        data[at : at + draw(st.sampled_from([len(patch), 0, 1]))] = patch
    return bytes(data)


@pytest.mark.parametrize("name", TARGETS)
def test_target(name):
    target = TARGETS[name]
    noise = st.integers(0, 1 << 32).map(lambda seed: random.Random(seed).randbytes(seed % 200))

    @settings(max_examples=100, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
    @given(mutations(target.seeds) | noise)
    def check(data):
        target.run(data)

    for seed in target.seeds:
        target.run(seed)
    check()


def outcomes(trial):
    trial.play()
    return [event.status for event in trial.events if isinstance(event, Received)]


def trial_with_a_false_block():
    trial = Trial(Choices(b""), victim="receiver")
    for _ in range(20):
        if not any(sink.prepared for sink in trial.sinks):
            trial.exchange()
    block = false_block(trial.layout, 1, trial.layout.capacity)
    trial.inject(trial.sender.transfer, header.SENDER, block)
    return trial


def test_left_alone_a_trial_ends_in_a_verified_copy():
    assert outcomes(Trial(Choices(b""), victim="receiver")) == ["verified"]


def test_the_fingerprint_gives_away_a_false_block():
    assert outcomes(trial_with_a_false_block()) == ["corrupt"]


def test_a_trial_would_notice_if_it_did_not(monkeypatch):
    monkeypatch.setattr(blocks, "fold", lambda fingerprint, digest: fingerprint)
    with pytest.raises(AssertionError, match="a wrong copy was committed"):
        outcomes(trial_with_a_false_block())


def test_a_block_past_the_end_of_a_stream_is_not_committed():
    """It is stored right after the manifest, by when an empty stream is already whole."""
    trial = Trial(Choices(b"\0\1\2"), victim="receiver")
    assert (trial.source.content, trial.source.size) == (b"", None)
    for _ in range(20):
        if not trial.sinks:
            trial.exchange()
    manifest = bytearray(trial.source.manifest.ljust(trial.layout.packet_size, b"\0"))
    blocks.finish(manifest, 0, len(trial.source.manifest))
    for message in (
        false_block(trial.layout, 1, 10),
        Offer(*trial.layout[:3], b"original", "", "", 10.0, end=(1, blocks.stated_digest(manifest))),
        data_of(0, 1, trial.layout.packet_size, [(0, bytes(manifest))]),
    ):
        trial.inject(trial.sender.transfer, header.SENDER, message)
    assert outcomes(trial) in (["corrupt"], ["verified"])  # the trial itself checks the copy
