"""Exponentials and logarithms that the compiler can take several at a time, to within a few units in the last place.

The C library's take one number at a time, and so do NumPy's without AVX-512. These are three to five times quicker.
`scalar_exp` and its like are for kernels. They are written as LLVM's instructions, which cost next to nothing to
compile. `exp` and its like are for arrays.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.compiler.code import Code
from inlavb._linalg.compiler.kinds import FLOAT, Value, real
from inlavb._linalg.compiler.library import Intrinsic
from inlavb._types import Array

_FEW = 2000  # Numbers. Below, a kernel saves too little for the time that it takes to compile.
# Lowest power first, and long enough for every digit: of (e^r − 1) / r for |r| ≤ ½ log 2, and of artanh(s) / s in s².
_EXPM1_SERIES = [1 / math.factorial(power) for power in range(1, 14)]
_ARTANH_SERIES = [1 / (2 * power + 1) for power in range(10)]
_LOG_TWO = 0.6931471803691238, 1.9082149292705877e-10  # The first part's multiples are exact.
_LEAST_EXPONENT = -708.39  # Below it e^x is no longer a normal number, and counts as 0.
_GREATEST_EXPONENT = 709.43  # Beyond it the nearest power of two overflows.
_ROUNDER = 1.5 * 2.0**52  # Adding it rounds a number to a whole one, which the sum's last bits then hold.
_RELATIONS = {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge", "==": "oeq"}


class _Real:
    """A number in the code being emitted. Its arithmetic may be fused but not reordered, which would undo rounding."""

    def __init__(self, code: Code, operand: str) -> None:
        self.code = code
        self.operand = operand

    def _other(self, other: "_Real | float") -> str:
        return other.operand if isinstance(other, _Real) else real(other).operand

    def _emit(self, operation: str, other: "_Real | float") -> "_Real":
        return _Real(self.code, self.code.emit(f"{operation} contract double {self.operand}, {self._other(other)}"))

    def __add__(self, other: "_Real | float") -> "_Real":
        return self._emit("fadd", other)

    def __sub__(self, other: "_Real | float") -> "_Real":
        return self._emit("fsub", other)

    def __mul__(self, other: "_Real | float") -> "_Real":
        return self._emit("fmul", other)

    def __truediv__(self, other: "_Real | float") -> "_Real":
        return self._emit("fdiv", other)

    def choose(self, relation: str, limit: float, then: "_Real | float", otherwise: "_Real | float") -> "_Real":
        """By whether this number stands in that relation to the limit. NaN stands in none."""
        holds = self.code.emit(f"fcmp {_RELATIONS[relation]} double {self.operand}, {self._other(limit)}")
        choice = f"select i1 {holds}, double {self._other(then)}, double {self._other(otherwise)}"
        return _Real(self.code, self.code.emit(choice))

    def bitwise(self, *steps: tuple[str, int]) -> "_Real":
        """After some operations on its bits."""
        bits = self.code.emit(f"bitcast double {self.operand} to i64")
        for operation, operand in steps:
            bits = self.code.emit(f"{operation} i64 {bits}, {operand}")
        return _Real(self.code, self.code.emit(f"bitcast i64 {bits} to double"))

    def series(self, coefficients: Sequence[float]) -> "_Real":
        """By Estrin's scheme, whose short chains of products do not keep the processor waiting."""
        terms = [_Real(self.code, real(coefficient).operand) for coefficient in coefficients]
        power = self
        while len(terms) > 1:
            pairs = [terms[place : place + 2] for place in range(0, len(terms), 2)]
            terms = [pair[0] + pair[1] * power if len(pair) == 2 else pair[0] for pair in pairs]
            power = power * power
        return terms[0]


def _bits(number: float) -> int:
    return int(np.float64(number).view(np.int64))


def _exp_less(x: _Real, less: float) -> _Real:
    """e^x = 2^k e^r, for the nearest whole k."""
    rounded = x * (1 / math.log(2)) + _ROUNDER
    doublings = rounded - _ROUNDER
    rest = x - doublings * _LOG_TWO[0] - doublings * _LOG_TWO[1]
    scale = rounded.bitwise(("shl", 52), ("add", _bits(1.0)))
    found = scale * (rest * rest.series(_EXPM1_SERIES)) + (scale - less if less else scale)
    return x.choose("<", _LEAST_EXPONENT, 0.0 - less, x.choose(">", _GREATEST_EXPONENT, math.inf, found))


def _log(x: _Real, less_one: _Real | None = None) -> _Real:
    """log x = k log 2 + 2 artanh((m − 1) / (m + 1)), where x = 2^k m, and m is within a factor √2 of 1."""
    normal = x if less_one is not None else x.choose("<", 2.0**-1022, x * 2.0**54, x)
    root_half = _bits(math.sqrt(0.5))
    carried = normal.bitwise(("add", _bits(1.0) - root_half))
    doublings = carried.bitwise(("lshr", 52), ("or", _bits(2.0**52))) - (2.0**52 + 1023)
    excess = carried.bitwise(("and", 2**52 - 1), ("add", root_half)) - 1.0
    if less_one is None:
        doublings = doublings - x.choose("<", 2.0**-1022, 54.0, 0.0)
    else:
        excess = doublings.choose("==", 0.0, less_one, excess)
    twice = excess / (excess * 0.5 + 1.0)
    found = doublings * math.log(2) + twice * (twice * twice * 0.25).series(_ARTANH_SERIES)
    found = x.choose("<", math.inf, found, x)
    return x.choose(">", 0.0, found, x.choose("==", 0.0, -math.inf, math.nan))


def scalar(formula: Callable[[_Real], _Real]) -> Any:
    """A function of one number, for kernels."""

    def generate(code: Code, x: Value) -> Value:
        return Value(FLOAT, (formula(_Real(code, code.convert(x, FLOAT).operand)).operand,))

    return Intrinsic(generate)


scalar_exp = scalar(lambda x: _exp_less(x, 0.0))
scalar_expm1 = scalar(lambda x: _exp_less(x, 1.0))
scalar_log = scalar(_log)
scalar_log1p = scalar(lambda x: _log(x + 1.0, x))


def _elementwise(plain: np.ufunc, fill: Callable[[Array, Array], None]) -> Callable[[Array], Array]:
    def function(x: Array) -> Array:
        if type(x) is not np.ndarray or x.size < _FEW:
            return plain(x)
        found = np.empty(x.shape)
        fill(packed(x).reshape(-1), found.reshape(-1))
        return found

    return function


@kernel
def _fill_exp(x: Array, found: Array) -> None:
    given, out = pointer(x, 0), pointer(found, 0)
    for place in range(len(x)):
        out[place] = scalar_exp(given[place])


@kernel
def _fill_expm1(x: Array, found: Array) -> None:
    given, out = pointer(x, 0), pointer(found, 0)
    for place in range(len(x)):
        out[place] = scalar_expm1(given[place])


@kernel
def _fill_log1p(x: Array, found: Array) -> None:
    given, out = pointer(x, 0), pointer(found, 0)
    for place in range(len(x)):
        out[place] = scalar_log1p(given[place])


exp = _elementwise(np.exp, _fill_exp)
expm1 = _elementwise(np.expm1, _fill_expm1)
log1p = _elementwise(np.log1p, _fill_log1p)
