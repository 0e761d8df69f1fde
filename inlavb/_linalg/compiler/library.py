"""The functions of Python, `math` and NumPy that a kernel may call, on single numbers."""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from inlavb._linalg.compiler import arrays
from inlavb._linalg.compiler.arithmetic import binary, compare, divide, extreme
from inlavb._linalg.compiler.code import Code
from inlavb._linalg.compiler.kinds import (
    BOOL,
    FLOAT,
    INT,
    TupleKind,
    Value,
    element_of,
    integer,
    real,
    tuple_of,
)

# LLVM has instructions of its own for the first, which it can vectorise or fold. The rest are the C library's.
_IN_LLVM = ["sqrt", "exp", "exp2", "log", "log2", "log10", "sin", "cos", "fabs", "copysign", "floor", "ceil", "rint"]
_IN_C = ["expm1", "log1p", "tan", "tanh", "sinh", "cosh", "asin", "acos", "atan", "atan2", "asinh", "atanh", "hypot"]
_IN_C += ["cbrt", "erf", "erfc", "lgamma"]


@dataclass(frozen=True)
class Intrinsic:
    """A function that exists only inside kernels. `generate` takes the `Code` and the arguments' values."""

    generate: Callable[..., Value]


def _mathematical(name: str, code: Code, *values: Value) -> Value:
    arguments = [code.convert(value, FLOAT).typed[0] for value in values]
    function = f"@llvm.{name}.f64" if name in _IN_LLVM else f"@{name}"
    return Value(FLOAT, (code.call("double", function, arguments, "willreturn memory(none)"),))


def _rounded(name: str, code: Code, value: Value) -> Value:
    return code.convert(_mathematical(name, code, value), INT)


def _absolute(code: Code, value: Value) -> Value:
    if value.kind is FLOAT:
        return _mathematical("fabs", code, value)
    return extreme(code, ast.Gt, value, binary(code, ast.Sub, integer(0), value))


def _of_size(relation: type, code: Code, value: Value) -> Value:
    return compare(code, relation, _mathematical("fabs", code, value), real(np.inf))


def _is_nan(code: Code, value: Value) -> Value:
    return compare(code, ast.NotEq, value, value)


def _keeping_nan(relation: type, code: Code, one: Value, other: Value) -> Value:
    return code.select(_is_nan(code, other), other, extreme(code, relation, one, other))


def _cast(dtype: type, code: Code, value: Value) -> Value:
    element = element_of(dtype)
    return arrays.widened(code, arrays.narrowed(code, value, element), element)


def _length(_: Code, value: Value) -> Value:
    return integer(len(value.items)) if isinstance(value.kind, TupleKind) else arrays.shape(value)[0]


def _everywhere(name: str, generate: Callable[..., Value]) -> dict[Any, Callable[..., Value]]:
    return {getattr(module, name): generate for module in (math, np) if hasattr(module, name)}


FUNCTIONS: dict[Any, Callable[..., Value]] = {
    len: _length,
    abs: _absolute,
    np.abs: _absolute,
    min: lambda code, *values: extreme(code, ast.Lt, *values),
    max: lambda code, *values: extreme(code, ast.Gt, *values),
    np.minimum: partial(_keeping_nan, ast.Lt),
    np.maximum: partial(_keeping_nan, ast.Gt),
    divmod: lambda code, left, right: tuple_of(list(divide(code, left, right))),
    bool: lambda code, value: code.convert(value, BOOL),
    int: lambda code, value: code.convert(value, INT),
    float: lambda code, value: code.convert(value, FLOAT),
    **{dtype: partial(_cast, dtype) for dtype in (np.int32, np.int64, np.uint32, np.uint64, np.float32, np.float64)},
    **_everywhere("isnan", _is_nan),
    **_everywhere("isinf", partial(_of_size, ast.Eq)),
    **_everywhere("isfinite", partial(_of_size, ast.Lt)),
}
for _name in _IN_LLVM + _IN_C:
    FUNCTIONS |= _everywhere(_name, partial(_mathematical, _name))
FUNCTIONS |= {np.arctan: FUNCTIONS[math.atan], np.arctan2: FUNCTIONS[math.atan2]}
# Unlike NumPy's, these give integers.
FUNCTIONS |= {math.floor: partial(_rounded, "floor"), math.ceil: partial(_rounded, "ceil")}
FUNCTIONS[round] = partial(_rounded, "rint")
