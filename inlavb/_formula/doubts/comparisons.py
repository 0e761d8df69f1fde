"""Comparisons that come out the same in every row whatever it holds, as `dead != 0` does when `dead` is text."""

import ast
import re
from collections.abc import Iterator
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing, suggestion, warn
from inlavb._formula.frame import Frame
from inlavb._formula.names import as_python, as_typed, names_in, plain_name

_MATCHES = (ast.Eq, ast.NotEq)
_MATCHING_METHODS = ("isin", "eq", "ne", "equal", "not_equal")
_MAY_COMPARE = re.compile(rf"[<>=]|\b({'|'.join(_MATCHING_METHODS)}|astype)\b")


def warn_of_futile_comparisons(expression: str, frame: Frame, all_rows: bool = True) -> None:
    """`all_rows` says that these are the fit's rows. A few new ones may well lack a label."""
    for whole, sides, ordered in _comparisons(expression):
        if not any(name in frame.columns for name in names_in(sides[0])):
            sides = sides[::-1]
        read = [name for side in sides for name in names_in(side) if name in frame.columns]
        try:
            column, other = (frame.value(side) for side in sides)
        except InlavbError:  # The expression's own evaluation reports it.
            continue
        if not read or not isinstance(column, pd.Series):
            continue
        labels_matter = all_rows and not isinstance(other, pd.Series | np.ndarray)
        if problem := _problem(_distinct(column), _distinct(other), ordered, labels_matter):
            warn(f"In {plain_name(whole)}, {plain_name(sides[0])!r} {problem}")


def _comparisons(expression: str) -> Iterator[tuple[str, list[str], bool]]:
    """Each one's text, the text of its two sides, and whether it asks for their order."""
    if not _MAY_COMPARE.search(expression):
        return
    try:
        nodes = list(ast.walk(ast.parse(as_python(expression), mode="eval")))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return
    for node in nodes:
        sides: list[ast.expr] = []
        ordered = False
        if isinstance(node, ast.Compare) and not isinstance(node.ops[0], ast.In | ast.NotIn | ast.Is | ast.IsNot):
            sides = [node.left, node.comparators[0]]
            ordered = not isinstance(node.ops[0], _MATCHES)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            if node.func.attr in _MATCHING_METHODS:
                sides = [node.func.value, *node.args][-2:]
            elif node.func.attr == "astype" and [ast.unparse(one).strip("'") for one in node.args] == ["bool"]:
                sides = [node.func.value, ast.Constant(0)]
        if len(sides) == 2:
            yield as_typed(ast.unparse(node)), [as_typed(ast.unparse(side)) for side in sides], ordered


def _distinct(values: Any) -> pd.Series:
    """Without missing values. Numbers and dates are not reduced, since only their type matters."""
    try:
        if not isinstance(values, pd.Series):
            values = pd.Series(list(values) if pd.api.types.is_list_like(values) else [values])
        if values.dtype.kind != "O":
            return values.dropna()
        return values.dropna().drop_duplicates().astype(object).infer_objects()
    except (TypeError, ValueError):  # Lists and the like hold no label.
        return pd.Series([], dtype=object)


def _kinds(values: pd.Series) -> set[str]:
    if values.dtype.kind != "O":
        return {"numbers" if values.dtype.kind in "iufb" else "times"} if len(values) else set()
    return {"text" if isinstance(one, str) else "numbers" if isinstance(one, Number) else "other" for one in values}


def _problem(held: pd.Series, wanted: pd.Series, ordered: bool, labels_matter: bool) -> str | None:
    kinds, wanted_kinds = _kinds(held), _kinds(wanted)
    if ordered:
        if kinds == wanted_kinds == {"text"} and _misordered(pd.concat([held, wanted])):
            return "holds numbers as text, in which '10' comes before '9'. Convert it with pd.to_numeric."
        return None
    if "text" in kinds and wanted_kinds == {"numbers"}:
        words = [label for label in held if isinstance(label, str)]
        return (
            f"holds text ({listing(words, 3)}), which never equals a number. Compare it with a label in quotes, or "
            "convert it with pd.to_numeric."
        )
    if kinds == {"numbers"} and wanted_kinds == {"text"}:
        return f"holds numbers, which never equal the text {listing(wanted.tolist(), 3)}. Compare it with a number."
    if kinds == {"times"} and wanted_kinds == {"numbers"}:
        return "holds dates or durations, which never equal a number. Compare it with one of its own kind."
    if "text" in kinds and labels_matter and len(absent := wanted[~wanted.isin(held)].tolist()):
        return f"is never {listing(absent)}. {suggestion(absent[0], held, 10)}"
    return None


def _misordered(words: pd.Series) -> bool:
    numbers = pd.to_numeric(words.sort_values(), errors="coerce")
    return bool(numbers.notna().all() and not numbers.is_monotonic_increasing)
