"""A trial run of an untrusted expression, a step at a time, that stops before any step that is out of proportion.

The tree must already have passed `safety`. This catches what only values show: `9**9**9`, `poly(x, 10**9)`, or a time
zone that pandas would read from a file.
"""

import ast
import copy
import inspect
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from inlavb._formula.parse import split_outside_brackets
from inlavb._machine import memory_limit

_MOST_BITS = 1024  # Of an integer. No float holds more.
_MOST_ITEMS = 10_000  # Of a repeated list or text, as in [0] * 3.
_WIDEST_ITEM = 1024  # Bytes of one value in a conversion.
_MOST_TERMS = 20_000  # That formulaic forms as it expands products. Seconds of work.
# The arguments that count columns, bins or digits in the functions that are allowed, and the most that each may be.
_COUNTS = {"degree": 100, "ndigits": 1000, **dict.fromkeys(("df", "bins", "q", "levels", "n"), 10_000)}
_LIBRARIES = ("builtins", "formulaic", "inlavb", "numpy", "pandas")
_GROWING = (ast.Mult, ast.Pow, ast.LShift, ast.Mod)


class Excess(Exception):
    """Its text says what was too much."""


def names_a_file(text: Any) -> bool:
    """pandas takes the rest of a time zone "dateutil/..." for a path, inside the name of a dtype too."""
    return isinstance(text, str) and "dateutil/" in text


def rehearse(node: ast.expr, names: dict[str, Any]) -> Any:
    """The node's value, computed from those of its children."""
    step = copy.copy(node)
    children = _Children(names)
    for field, content in ast.iter_fields(node):
        replaced = (
            [children.replace(one) for one in content] if isinstance(content, list) else children.replace(content)
        )
        setattr(step, field, replaced)
    values = list(children.values.values())
    if isinstance(node, ast.BinOp) and isinstance(node.op, _GROWING):
        _check_growth(node.op, *values)
    if isinstance(node, ast.Call):
        count = 1 + len(node.args)
        _check_call(
            values[0], values[1:count], {one.arg or "": value for one, value in zip(node.keywords, values[count:])}
        )
    if isinstance(node, ast.BinOp | ast.Compare | ast.Call):
        _check_broadcast(values)
    code = compile(ast.fix_missing_locations(ast.Expression(step)), "", "eval")
    value = eval(code, {}, children.values or names)
    if isinstance(value, int) and value.bit_length() > _MOST_BITS:
        raise Excess("a huge number")
    return value


class _Children:
    """Stands a name in for each child of a node, and holds its value."""

    def __init__(self, names: dict[str, Any]) -> None:
        self._names = names
        self.values: dict[str, Any] = {}

    def replace(self, child: Any) -> Any:
        if isinstance(child, ast.keyword):
            return ast.keyword(child.arg, self.replace(child.value))
        if not isinstance(child, ast.expr):
            return child
        name = f"child_{len(self.values)}"
        self.values[name] = rehearse(child, self._names)
        return ast.Name(name, ast.Load())


def _check_growth(operator: ast.operator, left: Any, right: Any) -> None:
    if isinstance(left, int) and isinstance(right, int):
        by_power = isinstance(operator, ast.Pow) and abs(left) > 1
        if (by_power or isinstance(operator, ast.LShift)) and right > _MOST_BITS:
            raise Excess("a huge number")
        return
    for one, other in ((left, right), (right, left)):
        if _holds_objects(one):
            raise Excess("arithmetic on text or objects")
        if isinstance(one, str | bytes | list | tuple) and np.ndim(other) == 0:
            repeated = isinstance(operator, ast.Mult) and isinstance(other, int | np.integer)
            if not repeated or _items(one) * int(other) > _MOST_ITEMS:
                raise Excess("a huge list or text")


def _holds_objects(value: Any) -> bool:
    """Python's own integers and texts, in which arithmetic has no ceiling."""
    return getattr(getattr(value, "dtype", None), "kind", "") in ("O", "U", "S")


def _items(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + sum(map(_items, value))
    return len(value) if isinstance(value, str | bytes) else max(1, getattr(value, "size", 1))


def _check_call(function: Any, arguments: list[Any], keywords: Mapping[str, Any]) -> None:
    given = [*arguments, *keywords.values()]
    converts = getattr(function, "__name__", "") in ("astype", "to_numpy")
    kinds = [*arguments[:1] * converts, keywords.get("dtype")]
    if any(map(names_a_file, given)):
        raise Excess("the name of a file")
    for kind in kinds:
        if not isinstance(kind, str | type | np.dtype | None):
            raise Excess("a conversion to no plain type")
        with suppress(TypeError, ValueError):  # It is one of pandas's own.
            if np.dtype(kind).itemsize > _WIDEST_ITEM:
                raise Excess("a huge type")
    if function is np.power and (keywords or any(_holds_objects(np.asarray(one)) for one in arguments)):
        raise Excess("arithmetic on text or objects")
    if str(getattr(function, "__module__", "")).partition(".")[0] in _LIBRARIES:
        _check_counts(function, arguments, keywords)


def _check_counts(function: Any, arguments: list[Any], keywords: Mapping[str, Any]) -> None:
    try:
        bound = inspect.signature(function).bind(*arguments, **keywords).arguments
    except (TypeError, ValueError):  # It has no signature, or the call itself will fail.
        return
    for name, value in {**bound, **keywords}.items():
        if name in _COUNTS and isinstance(value, int | float | np.number):
            count = abs(float(value))
            if not count <= _COUNTS[name]:
                raise Excess(f"a huge {name}")
            _check_size(count * max(map(_items, arguments), default=1))


def _check_broadcast(values: list[Any]) -> None:
    shapes = []
    for value in values:
        with suppress(ValueError):  # A ragged list.
            shapes.append(np.shape(value) if isinstance(value, list | tuple) else getattr(value, "shape", ()))
    with suppress(TypeError, ValueError):  # They do not go together, so nothing is broadcast.
        _check_size(math.prod(np.broadcast_shapes(*shapes)))


def _check_size(numbers: float) -> None:
    # An expression may hold several results at once.
    if 4 * 8.0 * numbers > memory_limit():
        raise Excess("an array too large for memory")


def expands_too_far(effects: str) -> bool:
    """Whether the right side of a formula multiplies out to more terms than any fit has, as a*b*c*...*z does."""
    return _terms(effects) > _MOST_TERMS


def _terms(text: str) -> float:
    """An upper bound, which takes every product for a full crossing."""
    text = text.strip()
    summands = split_outside_brackets(text, "+-")
    if len(summands) > 1:
        return sum(_terms(part) for _, part in summands)
    parts = split_outside_brackets(text.replace("**", "^"), "*:/%^")
    if len(parts) == 1:
        return _terms(text[1:-1]) if text[:1] + text[-1:] in ("()", "[]") else 1
    count = 1.0
    for mark, part in parts:
        if mark == "^":
            power = part.strip("() ")
            count = max(count, 2) ** min(int(power), 20) if power.isdecimal() else math.inf
        else:
            count = (count + 1) * (_terms(part) + 1) - 1 if mark == "*" else count * _terms(part) + (mark == "/")
        count = min(count, _MOST_TERMS + 1)
    return count
