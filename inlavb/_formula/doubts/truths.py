"""Conditions that give a value on every row, but not the one that they give in R."""

import ast

import numpy as np

from inlavb._errors import InlavbError, name_rows, warn
from inlavb._formula.frame import Frame
from inlavb._formula.logic import BRACKET_EACH, unbracketed_condition
from inlavb._formula.names import as_python, as_typed, plain_name

_TESTS = ("isin", "between", "isna", "notna", "eq", "ne", "lt", "le", "gt", "ge", "contains", "startswith", "endswith")


def warn_of_unbracketed_condition(code: str) -> None:
    if condition := unbracketed_condition(code):
        warn(f"In {plain_name(condition)}, Python applies & and | before it compares, unlike R. {BRACKET_EACH}")


def warn_of_added_truths(expression: str, frame: Frame) -> None:
    """In a column, True + True is True, so a score such as `diabetes + stroke` never passes 1."""
    try:
        nodes = list(ast.walk(ast.parse(as_python(expression), mode="eval"))) if "+" in expression else []
        sums = [
            node
            for node in nodes
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
            if _is_truth(node, frame)
        ]
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return
    for node in sums:
        try:
            sides = [frame.series(frame.value(_text(side)), "") for side in (node.left, node.right)]
        except InlavbError:  # The expression's own evaluation reports it.
            continue
        if all(side.dtype.kind == "b" for side in sides) and (both := np.logical_and(*sides).to_numpy()).any():
            warn(
                f"In {plain_name(_text(node))}, True + True gives 1 and not 2, in {name_rows(frame.labels[both])}. "
                "To count, start the sum with 0 +, as in I(0 + a + b). For either of them, write a | b."
            )
            return


def warn_of_inverted_integers(expression: str, frame: Frame) -> None:
    """On integers, ~ flips every bit, so 0 and 1 become -1 and -2. That does no harm in `a & ~b`."""
    try:
        nodes = list(ast.walk(ast.parse(as_python(expression), mode="eval"))) if "~" in expression else []
        inner = {child for node in filter(_is_logic, nodes) for child in ast.iter_child_nodes(node)}
        for condition in (node for node in nodes if _is_logic(node) and node not in inner):
            _warn_of_inversion(condition, frame)
    except (InlavbError, SyntaxError, ValueError, RecursionError, MemoryError):  # Its own evaluation reports it.
        return


def _warn_of_inversion(condition: ast.AST, frame: Frame) -> None:
    typed = _text(condition)
    flags = []
    for node in list(ast.walk(condition)):
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            values = np.asarray(frame.value(_text(node.operand)))
            if values.ndim and values.dtype.kind in "iu" and np.isin(values, (0, 1)).all():
                flags.append(plain_name(_text(node.operand)))
                node.operand = ast.Compare(node.operand, [ast.Eq()], [ast.Constant(1)])
    if flags and not np.array_equal(frame.value(typed), frame.value(_text(condition))):
        warn(
            f"In {plain_name(typed)}, {flags[0]!r} holds the integers 0 and 1, which ~ turns into -1 and -2. "
            f"For its opposite, write ({flags[0]} == 0)."
        )


def _is_logic(node: ast.AST) -> bool:
    return isinstance(getattr(node, "op", None), ast.Invert | ast.BitAnd | ast.BitOr)


def _text(node: ast.AST) -> str:
    return as_typed(ast.unparse(node))


def _is_truth(node: ast.expr, frame: Frame) -> bool:
    """Whether it looks like a column of True and False, so that no other sum is evaluated twice."""
    if isinstance(node, ast.BinOp):
        keeps_type = isinstance(node.op, ast.Add | ast.Mult | ast.BitAnd | ast.BitOr)
        return keeps_type and _is_truth(node.left, frame) and _is_truth(node.right, frame)
    if isinstance(node, ast.UnaryOp):
        return _is_truth(node.operand, frame)
    if isinstance(node, ast.Name):
        column = frame.columns.get(plain_name(_text(node)))
        return column is not None and column.dtype.kind == "b"
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Attribute) and node.func.attr in _TESTS
    return isinstance(node, ast.Compare)
