"""Every kernel that this CPU can run, through its Python interface."""

import hashlib
import random
import sys
import threading

import numpy as np
import pytest

from ncbroadcast.batch import Batch
from ncbroadcast.coding import indices, mask_of
from ncbroadcast.field import MAX_UNKNOWNS, load_kernel, usable_kernels
from tests.field.support import matrix, multiply, products, row_reduce
from tests.support.tools import unavailable

GUARD = b"\xa5" * 64


@pytest.fixture(params=usable_kernels())
def kernel(request):
    return load_kernel(request.param)


def eliminate_one(kernel, system, states, equation):
    """Its pivot and what it solves, in a system that has a column for every packet."""
    every = (1 << len(states)) - 1
    [kept], pivots, solved = kernel.eliminate(
        system, states, every, bytearray(equation), len(equation), every
    )
    return (*indices(pivots), list(indices(solved))) if kept else None


def test_products_agree_with_galois_and_stay_in_bounds(kernel):
    for case in products():
        before = GUARD + bytes(case.misalignment)
        guarded = bytearray(before + case.dest + GUARD)
        dest = memoryview(guarded)[len(before) : -len(GUARD)]
        source = memoryview(bytes(63 - case.misalignment) + case.source)[-len(case.source) :]
        kernel.accumulate(dest, range(case.rows), case.coefficients, source, case.row_bytes)
        assert guarded == before + case.expected + GUARD, case


def test_dest_rows_may_skip_reorder_and_repeat(kernel):
    rng = random.Random(2)
    rows, coefficients, source = [6, 0, 6, 3, 2], rng.randbytes(5 * 7), rng.randbytes(7 * 99)
    expected = np.zeros((8, 99), np.uint8)
    np.bitwise_xor.at(expected, rows, multiply(matrix(coefficients, 5), matrix(source, 7)))
    dest = bytearray(8 * 99)
    kernel.accumulate(dest, rows, coefficients, source, 99)
    assert dest == expected.tobytes()


def test_dest_may_be_the_source(kernel):
    rng = random.Random(3)
    block = bytearray(rng.randbytes(9 * 99))
    coefficients = b"".join(bytes(4) + rng.randbytes(5) for _ in range(4))
    expected = matrix(block, 9).copy()
    expected[:4] ^= multiply(matrix(coefficients, 4), expected)
    kernel.accumulate(block, range(4), coefficients, block, 99)
    assert block == expected.tobytes()


def test_empty_products_change_nothing(kernel):
    dest = bytearray(b"abcd")
    kernel.accumulate(dest, [], b"", b"wxyz", 4)
    kernel.accumulate(dest, [0], b"", b"", 4)
    assert dest == b"abcd"


@pytest.mark.parametrize(
    "fault",
    [
        {"row_bytes": 0},
        {"row_bytes": -4},
        {"row_bytes": 3},
        {"dest": bytearray(9)},
        {"source": b"\1" * 13},
        {"coefficients": b"\1" * 5},
        {"coefficients": b"\1" * 7},
        {"source": b""},
        {"dest_rows": [0]},
        {"dest_rows": [0, 2]},
        {"dest_rows": [0, -1]},
        {"dest_rows": [0, 1 << 62]},
        {"dest_rows": [0, 1 << 64]},
    ],
    ids=str,
)
def test_accumulate_refuses_bad_lengths_and_indexes(kernel, fault):
    good = {"dest_rows": [0, 1], "coefficients": b"\1" * 6, "source": b"\1" * 12, "row_bytes": 4}
    kernel.accumulate(dest=bytearray(8), **good)
    arguments = {"dest": bytearray(8)} | good | fault
    with pytest.raises(ValueError, match="row"):
        kernel.accumulate(**arguments)
    assert not any(arguments["dest"])


def test_accumulate_refuses_a_read_only_dest(kernel):
    with pytest.raises((TypeError, ValueError), match="read-"):
        kernel.accumulate(bytes(4), [0], b"\1", b"abcd", 4)


def test_only_large_products_release_the_gil():
    if "portable" not in usable_kernels():
        unavailable("the C extension is not built")
    kernel, source, dest = load_kernel("portable"), bytes(1024 * 1408), bytearray(32 * 1408)
    gate, ran = threading.Lock(), []
    gate.acquire()
    other = threading.Thread(target=lambda: ran.append(gate.acquire(timeout=10)))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(60)  # So the other thread runs only if this one lets go.
    try:
        other.start()
        gate.release()
        for _ in range(20):
            kernel.accumulate(dest, [0], b"\2" * 1024, source, 1408)
        assert not ran
        for _ in range(100):
            if not ran:
                kernel.accumulate(dest, range(32), b"\2" * 32 * 1024, source, 1408)
        assert ran
    finally:
        sys.setswitchinterval(interval)
        other.join()


@pytest.mark.parametrize(("width", "density"), [(1, 0.5), (7, 1), (20, 0.1), (70, 0.04), (70, 1)])
def test_elimination_keeps_the_reduced_row_echelon_form(kernel, width, density):
    rng = random.Random(width)
    system, states = bytearray(2 * width * width), bytearray(width)
    rows, accepted, reduced, solved = matrix(system, width), [], {}, set()
    for _ in range(width + 10):
        equation = [rng.randrange(256) if rng.random() < density else 0 for _ in range(width)]
        if accepted and rng.random() < 0.1:
            equation = multiply(matrix(rng.randbytes(len(accepted)), 1), np.array(accepted))[0].tolist()
        outcome = eliminate_one(kernel, system, states, equation)

        earlier, reduced = reduced, row_reduce([*accepted, equation])
        if len(reduced) == len(earlier):
            assert outcome is None
            continue
        accepted.append(equation)
        (pivot,) = reduced.keys() - earlier.keys()
        newly_solved = {column for column, row in reduced.items() if np.count_nonzero(row) == 1} - solved
        assert outcome == (pivot, sorted(newly_solved))
        solved |= newly_solved
        assert all((rows[column, :width] == row).all() for column, row in reduced.items())
        combinations = rows[:, width : width + len(accepted)]
        assert (multiply(combinations, np.array(accepted)) == rows[:, :width]).all()
    assert accepted


def test_elimination_takes_the_widest_system(kernel):
    width = MAX_UNKNOWNS
    equation = bytes(width - 1) + b"\7"
    assert eliminate_one(kernel, bytearray(2 * width * width), bytearray(width), equation) == (
        width - 1,
        [width - 1],
    )


def test_elimination_takes_many_equations_and_leaves_their_known_parts(kernel):
    equations = bytearray([1, 2, 3, 4, 5, 9, 2, 9, 4, 9, 6, 7, 8, 0, 1])
    outcome = kernel.eliminate(bytearray(18), bytearray(3), 0b11010, equations, 5, 0b01010)
    assert outcome == (b"\1\0\1", 0b01010, 0b01010)
    assert list(equations) == [1, 0, 3, 0, 5, 9, 0, 9, 0, 9, 6, 0, 8, 0, 1]


@pytest.mark.parametrize(
    ("system", "states", "columns", "equations", "packets"),
    [
        *((*lengths, 0b111, 3, 3) for lengths in ((17, 3), (19, 3), (18, 4))),
        *((18, 3, 0b111, *shape) for shape in ((4, 3), (2, 2), (3, 0), (3, -3))),
        (0, 0, 0, 3, 3),
        (18, 3, 0b111 << MAX_UNKNOWNS, 5000, 5000),
    ],
    ids=lambda value: str(value)[:6],
)
def test_eliminate_refuses_bad_lengths(kernel, system, states, columns, equations, packets):
    with pytest.raises(ValueError, match=r"unknowns|too many"):
        kernel.eliminate(
            bytearray(system), bytearray(states), columns, bytearray(equations), packets, columns
        )


def test_coefficients_are_those_of_hashlib_at_each_member(kernel):
    rng = random.Random(4)
    for packets in [*range(1, 140), 167, 168, 169, 336, 337, 4096, 5000]:
        members = sorted(rng.sample(range(packets), rng.choice([packets, rng.randint(0, packets)])))
        seeds = [rng.randbytes(2) for _ in range(3)]
        expected = np.zeros((4, packets), np.uint8)
        expected[:, members] = 1
        for row, seed in zip(expected, seeds, strict=False):
            row[members] = [byte or 1 for byte in hashlib.shake_128(seed).digest(len(members))]
        rows = [kernel.coefficients(mask_of(members), each, packets) for each in (b"".join(seeds), b"")]
        assert b"".join(rows) == expected.tobytes()


@pytest.mark.parametrize(
    "arguments", [(0b101, b"a", 3), (0b101, b"", 2), (1 << 8, b"", 8), (-3, b"", 3), (0, b"", 0)]
)
def test_coefficients_refuses_what_does_not_fit(kernel, arguments):
    with pytest.raises(ValueError, match=r"member|negative"):
        kernel.coefficients(*arguments)


def test_place_pads_each_item_in_its_row(kernel):
    dest = bytearray(b"." * 15)
    kernel.place(dest, 3, 0b10110, Batch.of([b"abc", b"", b"d"]))
    assert dest == b"...abc\0\0\0...d\0\0"


@pytest.mark.parametrize(
    ("row_bytes", "rows", "items"),
    [
        (3, 0b11, [b"a"]),
        (3, 1, [b"a", b"b"]),
        (3, 0b101, [b"a", b"b"]),
        (3, 0b11, [b"a", b"long"]),
        (0, 1, [b""]),
    ],
)
def test_place_refuses_what_does_not_fit(kernel, row_bytes, rows, items):
    dest = bytearray(8)
    with pytest.raises(ValueError, match="row"):
        kernel.place(dest, row_bytes, rows, Batch.of(items))
    assert not any(dest)
