"""The filter that tells our own loss from the medium's, with a policer of known capacity in the loop."""

import math
import random
from statistics import mean

import pytest

from ncbroadcast.protocol.congestion.capacity import CapacityFilter, LossObservation, ProbingCeiling

CAPACITY, FASTEST = 1e6, 8e6
DATAGRAMS = 200


def rates_sent(capacities, deliveries, seed):
    """One observation for each capacity and delivery, by a sender that would go at FASTEST if it could."""
    chance, bottleneck, ceiling = random.Random(seed), CapacityFilter(), ProbingCeiling()
    rates = [FASTEST]
    for step, (capacity, delivery) in enumerate(zip(capacities, deliveries, strict=True)):
        rate = rates[-1]
        heard = sum(chance.random() < delivery * min(1, capacity / rate) for _ in range(DATAGRAMS))
        seen = LossObservation(
            rate, DATAGRAMS, heard / DATAGRAMS, control_share=0, burstiness=1, had_room=False
        )
        bottleneck.observe(seen, 0.02, afresh=step == 0)
        in_reach = bottleneck.likely < 1.25 * rate
        rates.append(min(FASTEST, 2 * rate, ceiling.update(bottleneck, 1.5, step, in_reach=in_reach)))
    return rates


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("delivery", [1.0, 0.8, 0.5])
def test_it_settles_at_the_capacity_whatever_the_medium_loses(delivery, seed):
    rates = rates_sent([CAPACITY] * 200, [delivery] * 200, seed)
    assert 0.9 * CAPACITY < mean(rates[100:]) < 1.12 * CAPACITY


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("later", [0.9, 0.6, 0.3])
def test_the_mediums_loss_sets_no_lasting_ceiling_even_when_it_grows(later, seed):
    rates = rates_sent([math.inf] * 200, [0.9] * 50 + [later] * 150, seed)
    assert mean(rates[100:]) > 0.95 * FASTEST


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("change", [0.5, 2.0])
def test_it_follows_a_capacity_that_changes(change, seed):
    rates = rates_sent([CAPACITY] * 100 + [change * CAPACITY] * 150, [0.8] * 250, seed)
    assert 0.9 < mean(rates[200:]) / (change * CAPACITY) < 1.12


def test_one_fade_does_not_cut_the_rate_below_what_was_arriving():
    rates = rates_sent([math.inf] * 60, [1.0] * 50 + [0.0] + [1.0] * 9, seed=0)
    assert min(rates) > 0.2 * FASTEST and mean(rates[50:]) > 0.8 * FASTEST


def test_a_ceiling_in_reach_dips_deeply_ever_more_seldom():
    """Without the dips, a queue that TCP filled first would pass for the path's own delay."""
    rates = rates_sent([CAPACITY] * 300, [1.0] * 300, seed=0)
    early, late = (sum(rate < CAPACITY / 3 for rate in part) for part in (rates[:150], rates[150:]))
    assert early >= 3 and late <= 1
