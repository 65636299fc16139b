"""What a fuzzer's short inputs cannot show: under an endless flood, neither machine keeps growing."""

import gc
from collections import deque
from types import FunctionType, ModuleType

import pytest

from ncbroadcast import limits
from ncbroadcast.protocol.congestion import pacer
from ncbroadcast.protocol.receiver import machine as receiver
from ncbroadcast.protocol.session import transmitter
from ncbroadcast.wire import header, index_set
from ncbroadcast.wire.block.ids import BlockId, BlockSet
from ncbroadcast.wire.messages import HELLO, Close, Join, Offer, Poll, Report, Roster
from tests.fuzz.choices import Choices
from tests.fuzz.machines import Trial
from tests.wire.support import data_of

ROUNDS = 400
REPORT = Report(1, 0.0, 1, BlockSet([(0, 1)]))
HUGE_OFFER = Offer(64, 4, 1, b"original", "mallory", "file", 60.0, 1 << 28)


@pytest.fixture(autouse=True)
def low_ceilings(monkeypatch):
    """So that a short flood reaches them."""
    monkeypatch.setattr(limits, "MAX_RECEIVERS", 8)
    monkeypatch.setattr(transmitter, "_REMEMBERED_ANSWERS", 16)
    monkeypatch.setattr(pacer, "_REMEMBERED_BURSTS", 16)
    monkeypatch.setattr(receiver, "_REMEMBERED_TRANSFERS", 16)


def items_held(machine):
    """The total length of the collections that it can reach."""
    seen, pending, total = set(), [machine], 0
    while pending:
        each = pending.pop()
        if id(each) not in seen and not isinstance(each, type | ModuleType | FunctionType | Trial):
            seen.add(id(each))
            total += len(each) if isinstance(each, list | dict | set | deque) else 0
            pending += gc.get_referents(each)
    return total


def assert_levels_off(trial, flood):
    held = []
    for number in range(1, 2 * ROUNDS + 1):
        flood(number)
        trial.now += 0.001
        if number % ROUNDS == 0:
            held.append(items_held(trial.victim))
    assert held[1] - held[0] < ROUNDS / 4


AT_THE_SENDER = {
    "hellos": lambda number: [HELLO],
    "strangers' reports": lambda number: [REPORT],
    "joins": lambda number: [Join("name", number.to_bytes(8))],
    "restarts under new names": lambda number: [Join(str(number), b"identity"), REPORT],
    "visits": lambda number: [Join(str(number), number.to_bytes(8)), REPORT._replace(status="interrupted")],
}


@pytest.mark.parametrize("socket_full", [False, True], ids=["socket free", "socket full"])
@pytest.mark.parametrize("kind", AT_THE_SENDER)
def test_the_sender(kind, socket_full):
    trial = Trial(Choices(b""), victim="sender")
    trial.settle(trial.sender)

    def flood(number):
        for message in AT_THE_SENDER[kind](number):
            trial.inject(trial.sender.transfer, number.to_bytes(8), message)
        trial.settle(trial.sender, sending=not socket_full)

    assert_levels_off(trial, flood)


def welcome(trial, transfer):
    """Offers a transfer, and answers the join."""
    trial.inject(transfer, header.SENDER, HUGE_OFFER._replace(origin=transfer), sequence=1)
    trial.settle(trial.receiver)
    trial.inject(transfer, header.SENDER, Roster(((trial.forger.parties[-1], 0),)), sequence=2)


@pytest.mark.parametrize("ending", [None, Close("done")], ids=["left open", "closed"])
def test_the_receiver_under_new_transfers(ending):
    trial = Trial(Choices(b""), victim="receiver")

    def flood(number):
        welcome(trial, number.to_bytes(8))
        if ending:
            trial.inject(number.to_bytes(8), header.SENDER, ending, sequence=3)

    assert_levels_off(trial, flood)
    assert len(trial.sinks) >= limits.MAX_TRANSFERS


WITHIN_A_TRANSFER = {
    "parts of blocks": lambda number: data_of(number, 4, 64, [(0b11, 1, bytes(64))]),
    "blocks before the manifest": lambda number: data_of(2 * number, 4, 64, [(0, bytes(256))]),
    "equations of one block": lambda number: data_of(1, 4, 64, [(0b111, number, bytes(64))]),
    "polls": lambda number: Poll(index_set.ALL, (BlockId(number), BlockId(number + 100_000)), spread=60.0),
}


@pytest.mark.parametrize("kind", WITHIN_A_TRANSFER)
def test_the_receiver_within_a_transfer(kind):
    trial = Trial(Choices(b""), victim="receiver")
    welcome(trial, b"transfer")
    assert trial.sinks

    def flood(number):
        trial.inject(b"transfer", header.SENDER, WITHIN_A_TRANSFER[kind](number), sequence=10 * number)
        trial.settle(trial.receiver, jobs=False, sending=False)

    assert_levels_off(trial, flood)
