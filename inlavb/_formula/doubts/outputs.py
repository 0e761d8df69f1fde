"""An argument too many for one of NumPy's functions, which takes it for the place to write its result."""

import ast
from types import ModuleType
from typing import Any

import numpy as np

from inlavb._errors import warn
from inlavb._formula.frame import Frame
from inlavb._formula.names import as_python, as_typed, plain_name


def warn_of_output_arguments(expression: str, frame: Frame) -> None:
    try:
        nodes = list(ast.walk(ast.parse(as_python(expression), mode="eval"))) if "," in expression else []
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        function = _named(call.func, frame)
        if isinstance(function, np.ufunc) and len(call.args) > function.nin:
            text, name, extra = (
                plain_name(as_typed(ast.unparse(node))) for node in (call, call.func, call.args[function.nin])
            )
            remedy = f"For three values, write {name}({name}(a, b), c)." if function.nin == 2 else "Take it out."
            if function is np.log:
                remedy = "For a logarithm to another base, write I(log(a) / log(base))."
            warn(
                f"In {text}, {extra!r} is no input. NumPy takes it for the place to write the result, which other "
                f"terms may then read in its stead. Your data are unchanged. {remedy}"
            )


def _named(node: ast.expr, frame: Frame) -> Any:
    """What a name such as log or np.log stands for, without evaluating anything."""
    if isinstance(node, ast.Attribute):
        owner = _named(node.value, frame)
        return vars(owner).get(node.attr) if isinstance(owner, ModuleType) else None
    return frame.context().get(node.id) if isinstance(node, ast.Name) else None
