"""Each construct of a kernel, compiled, against Python running the same function."""

import copy
import itertools
import math
import pickle
import sys
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from inlavb._linalg.compiled import kernel, pointer
from inlavb._linalg.compiler.kinds import Unsupported

WHOLE = [-7, -4, -1, 0, 1, 2, 3, 8]
REAL = [-np.inf, -2.5, 0.0, 0.5, 3.0, np.inf, np.nan]
SERIES = 1.0, 0.5, 0.25
TABLE = np.arange(6.0).reshape(2, 3)


class Pair(NamedTuple):
    left: np.ndarray
    scale: float


class Swapped(NamedTuple):
    scale: np.ndarray
    left: float


def agree(compiled, *arguments):
    """In the result, and in what is left in the arrays."""
    own = copy.deepcopy(arguments)
    with np.errstate(all="ignore"):
        expected = compiled.function(*own)
    found = compiled(*arguments)
    assert (found is None) == (expected is None)
    if found is not None:
        np.testing.assert_allclose(np.array(found, float), np.array(expected, float), rtol=1e-14)
    for one, other in zip(arguments, own):
        if isinstance(one, np.ndarray):
            np.testing.assert_array_equal(one, other)


@kernel
def integers(a, b):
    divided = a // b, a % b, a // 4, a % 4, a // -2, a % 3, divmod(a, b)[1], a / b
    bits = a & b, a | b, a ^ b, ~a, a << 3, a >> 1
    truths = a < b, a >= b, a == b, -1 < a <= b, not a, a and b, a or b, (a > 0) + (b > 0), (a > 0) & (b > 0)
    return *divided, *bits, *truths, -a, abs(a), a**3, a**0, min(a, b, 1), max((a, b)), a * b - 2 * 3


@kernel
def reals(a, b):
    truths = a < b, a <= b, a > b, a >= b, a == b, a != b, not a, bool(a), np.isnan(a), np.isinf(a), math.isfinite(a)
    extremes = min(a, b), max(a, b), max(a, 1), np.minimum(a, b), np.maximum(a, b)
    return *truths, *extremes, a + b, a - b, a * b, a / b, -a, abs(a), a**2, a**-3, a**b, a if a > 0 else 1


@kernel
def functions(x):
    rounded = int(-x), math.floor(-x), math.ceil(x), np.floor(x), round(x), np.int32(x), np.float32(x), float(int(x))
    logs = np.log(x), np.log1p(x), math.lgamma(x), np.exp(x), np.expm1(x), np.sqrt(2), math.erfc(x), np.arctan2(x, 2)
    return *rounded, *logs, np.int64(np.float64(x).view(np.int64) + (1 << 52)).view(np.float64)


@kernel
def shuffled(state):
    word = state[0] * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    state[0] = word ^ word >> np.uint64(31)
    return word > np.uint64(5), word * 2.0**-64


def test_operators_and_functions():
    for a, b in itertools.product(np.array(WHOLE), repeat=2):  # NumPy's integers may be divided by zero.
        if b:
            agree(integers, int(a), int(b))
        else:
            assert integers(a, b)[:2] == (0, 0)
    for a, b in itertools.product(np.array(REAL), repeat=2):
        agree(reals, a, b)
    for x in 0.1, 1.5, 2.5, 30.7:
        agree(functions, x)
    state = np.array([2**63 + 5], np.uint64)
    for _ in range(5):
        agree(shuffled, state)


@kernel
def ranges(start, stop, step):
    total = last = 0
    for last in range(start, stop, step):
        total = 3 * total + last
    for place in range(start, stop):
        total += place / 2
    for place in range(start, stop, -1):
        total -= place
    for place in range(0, stop, 2):
        stop = 0  # The range is already fixed.
        total += place
    return total, last


@kernel
def jumps(count):
    total = 0
    for outer in range(count):
        if outer % 3 == 0:
            kept = outer  # Later turns read it.
        if outer == 4:
            continue
        inner = 0
        while True:
            inner += 1
            if inner > outer:
                break
            if total > 60:
                return -total, inner
            total += kept / 2 + inner
    one, other = 0, 1
    while one < count:
        one, other = other, one + other
    for power, term in enumerate(SERIES):
        total += term * SERIES[-1 - power] * TABLE[1, power]
    return total, one


def test_loops_and_branches():
    for start, stop, step in itertools.product(WHOLE, WHOLE, [-3, -1, 1, 2]):
        agree(ranges, start, stop, step)
    for count in range(12):
        agree(jumps, count)


@kernel
def total_of(vector):
    total = 0.0
    for place, number in enumerate(vector):
        total += (place + 1.0) * number
    return total


@kernel
def views(block, start, stop):
    row = block[1, -1] if start > 0 else block[0, :, 1]
    sums = total_of(row), total_of(block[0, 1, start:stop]), total_of(block[start:, 0, 0]), total_of(block[1][2][:stop])
    block[0, start:stop] = 2
    block[:, 1, start:] = 1
    block[-1, start % 3, -2] += 3
    return *sums, block[0, start % 3 - 3, 0], len(block[0, stop:]), block[:, 1:].size, block.ndim, *block.shape[1:]


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64, np.int32, np.uint8])
def test_views_of_each_type_of_array(dtype):
    for start, stop in itertools.product(WHOLE, repeat=2):
        agree(views, np.arange(24, dtype=dtype).reshape(2, 3, 4), start, stop)


@given(st.permutations(range(3)), st.sampled_from([1, -1, 2]), st.integers(-5, 5), st.integers(-5, 5))
def test_views_of_each_layout(axes, step, start, stop):
    agree(views, np.arange(6.0**3).reshape(6, 6, 6).transpose(axes)[:, ::step], start, stop)


@kernel
def work_space(count, flags):
    sums = np.zeros((2, count), np.int64)
    if count > 2:
        ones = np.ones(count)
        sums[1, -1] = total_of(ones) / 4
    for place in range(len(flags)):
        flags[place] = not flags[place] and place
    return total_of(sums[1])


@kernel
def repeated_work_space(count, flags):
    for _ in range(2):
        flags[0] = work_space(count, flags) >= 0


def test_allocation_and_its_failure():
    for count in 0, 2, 50:
        agree(work_space, count, np.array([False, True, False]))
    flags = np.zeros(3, bool)
    with pytest.raises(MemoryError):
        repeated_work_space(2**56, flags)
    assert not flags.any()


@kernel
def echo(given, missing):
    return given if missing is None else missing


@kernel
def left_of(pair):
    return pair.left


@kernel
def through_pointers(matrix):
    second = pointer(matrix, matrix.shape[1])
    pointer(second, 1)[0] = second[-1]


def test_each_kind_of_argument_has_code_of_its_own():
    for given_value in 2 * [1.5, 3, True, np.int32(-4), np.float32(0.5), np.True_, np.uint64(2**63), (1, (2.0, False))]:
        expected = given_value.item() if isinstance(given_value, np.generic) else given_value
        assert repr(echo(given_value, None)) == repr(expected)
    assert echo(1, missing=np.array(2)) == 2
    with pytest.raises(OverflowError):
        echo(2**70, None)
    vector = np.arange(6)
    for array in vector * 1.0, vector, vector[::2], vector > 2, vector.astype(np.uint64), np.broadcast_to(2.0, 3):
        agree(total_of, array)
    assert left_of(Swapped(vector, 2.0)) == 2
    with pytest.raises(Unsupported, match="returning"):
        left_of(Pair(vector, 2.0))
    matrix = TABLE.copy()
    through_pointers(matrix)
    assert matrix[1, 1] == TABLE[0, -1]


def test_calls_keep_no_references():
    vector = np.ones(3)
    total_of(vector)
    before = sys.getrefcount(vector), sys.getrefcount(NotImplemented)
    for _ in range(100):
        total_of(vector), total_of(vector[::2])
    assert (sys.getrefcount(vector), sys.getrefcount(NotImplemented)) == before
    assert pickle.loads(pickle.dumps(total_of)) is total_of


def whole_arrays(x):
    x += x


def copies(x):
    x[1:] = x[:-1]


def two_types(x):
    found = x if len(x) else 0.0
    return found[0]


def no_result(x):
    if len(x):
        return 1.0
    return None


def growing(x):
    for _ in x:
        x = np.zeros(3)


def strided_pointer(x):
    return pointer(TABLE[:, 0], 0)[1]


def sorting(x):
    x.sort()


@pytest.mark.parametrize("function", [whole_arrays, copies, two_types, no_result, growing, strided_pointer, sorting])
def test_what_is_outside_the_rules_is_refused(function):
    with pytest.raises(Unsupported, match="A kernel cannot have"):
        kernel(function)(np.ones(3))
