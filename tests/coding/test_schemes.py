import random
import subprocess
import sys
from itertools import product

import pytest

from ncbroadcast.coding import SFM, Coding, Mix
from ncbroadcast.coding.bits import union
from ncbroadcast.coding.model import ModelReceiver
from ncbroadcast.coding.schemes import SCHEMES, STRATEGIES
from ncbroadcast.coding.sizes import Sizes
from ncbroadcast.errors import UsageError
from ncbroadcast.sim import Setting, compare, repair
from tests.coding.sfms import need, random_sfm

EVERY_CODING = [
    *(
        Coding(name, None, way, strategy)
        for name, way, strategy in product(SCHEMES, ["smart", "direct"], STRATEGIES)
    ),
    *(Coding(name, merge=merge) for name, merge in product(SCHEMES, [True, False])),
    *(Coding(name, g) for name, g in product(["subgen", "classic"], [1, 3, "U", 999, "2,1,U"])),
]


@pytest.mark.parametrize("coding", EVERY_CODING, ids=str)
def test_any_feedback_gets_useful_mixes(coding):
    rng = random.Random(1)
    plan = coding.plan(24)
    for _ in range(40):
        sfm = random_sfm(rng, 24, rng.randint(0, 8), rng.choice([0, 0.02, 0.1, 0.3, 1]))
        mixes = plan.next_round(sfm.wants)
        assert bool(mixes) == bool(sfm.wanted)
        for mix in mixes:
            assert not mix.members & ~sfm.wanted
            assert mix.count <= need(sfm, mix.members)
            assert not mix.xor or need(sfm, mix.members) == 1


@pytest.mark.parametrize("coding", EVERY_CODING, ids=str)
def test_finishes_when_reports_are_lost_and_shuffled(coding):
    rng = random.Random(2)
    receivers = [ModelReceiver(want) for want in random_sfm(rng, 40, 8, 0.3).wants]
    plan = coding.plan(40, packet_size=100)
    for _ in range(400):
        reports = [receiver.wants for receiver in rng.sample(receivers, 5) if receiver.wants]
        for mix in plan.next_round(reports):
            for receiver in receivers * mix.count:
                if rng.random() > 0.3:
                    receiver.hear(mix.members)
    assert not any(receiver.undecoded for receiver in receivers)


def test_sequential_stays_with_a_sub_generation_until_it_is_done():
    plan = Coding("classic", 2, strategy="sequential").plan(4)
    assert plan.next_round([0b1111]) == [Mix(0b0011, 2)]
    assert plan.next_round([0b1110]) == [Mix(0b0010, xor=True)]
    assert plan.next_round([0b1100]) == [Mix(0b1100, 2)]


def test_uncoded_never_mixes():
    plan = Coding("uncoded", merge=True).plan(3)
    for _ in range(2):
        assert [mix.members for mix in plan.next_round([0b001, 0b010, 0b100])] == [0b001, 0b010, 0b100]


@pytest.mark.parametrize(
    ("wants", "packet_size", "members"), [(0b1111, 1312, 0xFF), (0b111, 1312, 0b111), (0b1111, None, 0b1111)]
)
def test_rlnc_widens_to_save_header(wants, packet_size, members):
    assert Coding("rlnc").plan(8, packet_size).next_round([wants]) == [Mix(members, wants.bit_count())]


def first_round(receivers, loss):
    sfm = random_sfm(random.Random(1), 1024, receivers, loss)
    return sfm, Coding().plan(1024, 1312).next_round(sfm.wants)


@pytest.mark.parametrize(("receivers", "loss"), [(2, 0.05), (8, 0.2)])
def test_auto_uses_xor_for_few_receivers(receivers, loss):
    sfm, mixes = first_round(receivers, loss)
    assert all(mix.xor for mix in mixes)
    assert union(mix.members for mix in mixes) == sfm.wanted


@pytest.mark.parametrize(("receivers", "loss"), [(32, 0.2), (1000, 0.05)])
def test_auto_uses_rlnc_for_many_receivers(receivers, loss):
    sfm, mixes = first_round(receivers, loss)
    assert mixes == [Mix((1 << 1024) - 1, sfm.wmax)]


def test_auto_can_stop_between_the_extremes():
    # Three receivers want two packets each of every triple: IDNC pays 3 for it, and any g >= 3 pays 2.
    triples = sum(1 << 3 * i for i in range(20))
    sfm = SFM((triples * 0b011, triples * 0b110, triples * 0b101), 1024)
    mixes = repair(Coding(), sfm.packets, sfm.wants).mixes
    assert 1 < len(mixes) < sfm.wmax
    assert sum(mix.count for mix in mixes) <= sfm.wmax + 10


@pytest.mark.parametrize(("packets", "receivers", "trials"), [(20, 5, 300), (256, 8, 25), (512, 14, 6)])
def test_auto_stays_near_rlnc_over_all_rounds(packets, receivers, trials):
    setting = Setting(packets=packets, receivers=receivers, trials=trials)
    auto, rlnc = (packets + r.transmissions.mean for r in compare([Coding(), Coding("rlnc")], setting))
    assert auto <= 1.012 * rlnc


@pytest.mark.parametrize(
    ("g", "total", "sizes"),
    [
        (4, 10, [4, 4, 2]),
        ("U", 7, [7]),
        (" u / 2", 7, [4, 3]),
        ("2,1,U", 9, [2, 1, 6]),
        ("3,1", 5, [3, 1, 1]),
    ],
)
def test_sizes(g, total, sizes):
    assert Sizes.parse(g).split(total) == sizes


def test_options_imply_others():
    assert Coding(g=4).scheme == Coding(strategy="sequential").scheme == "subgen"
    assert Coding(g="2,1,U").strategy == "sequential"
    assert (Coding("hlnc").max_packets, Coding().max_packets) == (256, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "fountain"}, "use auto, idnc"),
        ({"partition": "clever"}, "use smart, direct"),
        ({"strategy": "online"}, "use semi-online, sequential"),
        *(({"scheme": name, "g": 4}, "drop -g") for name in ["rlnc", "idnc", "hlnc", "uncoded"]),
        *(({"g": g}, "not a size") for g in [0, -1, "", "U/0", "2,,1", "1.5", "some", "9" * 5000]),
        ({"merge": True, "strategy": "sequential"}, "drop --merge"),
        ({"merge": True, "g": "2,1"}, "drop --merge"),
        ({"strategy": "semi-online", "g": "2,1"}, "drop --strategy"),
    ],
)
def test_contradictions_are_refused(options, message):
    with pytest.raises(UsageError, match=message):
        Coding(**options)


def test_hlnc_refuses_a_large_block():
    with pytest.raises(UsageError, match="up to 256"):
        Coding("hlnc").plan(257)


@pytest.mark.parametrize("fields", [(0, 1, False), (1, 0, False), (3, 2, True)])
def test_a_mix_checks_itself(fields):
    with pytest.raises(ValueError, match=r"mix|XOR"):
        Mix(*fields)


def test_plans_without_numpy_or_the_c_loops():
    program = """
import sys
sys.modules["ncbroadcast.coding._masks"] = None
from ncbroadcast.coding import Coding, Mix
assert Coding("idnc").plan(2).next_round([0b01, 0b10]) == [Mix(0b11, xor=True)]
assert "numpy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60)
