import pytest

from tests.protocol import liveness
from tests.protocol.soak import Scenario


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_no_wrong_file_no_false_success_and_no_hang(first):
    outcomes = []
    for seed in range(first, first + 50):
        try:
            outcomes.append(Scenario(seed).run())
        except Exception as error:
            pytest.fail(f"seed {seed}: {error!r}; python -m tests.protocol.soak --first {seed} --transfers 1")
    assert outcomes.count("delivered") > 25


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_every_receiver_verifies_when_every_fault_heals(first):
    for seed in range(first, first + 100):
        try:
            liveness.run(seed)
        except Exception as error:
            pytest.fail(f"{error!r}; python -m tests.protocol.liveness --first {seed} --transfers 1")


@pytest.mark.parametrize(
    "seed",
    [4441, 9503, 11642, 15186],
    ids=["idle stream", "frozen sender", "zeros on a share", "many copies"],
)
def test_rare_runs(seed):
    assert liveness.run(seed) == "delivered"
