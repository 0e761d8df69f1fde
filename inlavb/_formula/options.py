"""Options of a term that are formulas themselves, such as a field's sd="~ depth"."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from inlavb._errors import InlavbError
from inlavb._formula.fixed import FixedColumns
from inlavb._formula.frame import Frame
from inlavb._formula.names import masked
from inlavb._formula.parse import Formula


def option_formulas(formula: Formula, scope: Mapping[str, Any]) -> list[str]:
    """The right sides of those that are written out or held in a variable, so that their columns can be read."""
    found = []
    for expression in (expression for term in formula.terms for expression in term.options.values()):
        value = scope.get(expression)
        if expression.startswith(("'", '"')) and not masked(expression).strip("_"):
            value = ast.literal_eval(expression)
        if isinstance(value, str) and value.lstrip().startswith("~"):
            found.append(value.lstrip()[1:])
    return found


def read_covariates(option: str, text: Any, frame: Frame) -> pd.DataFrame:
    """A column for each slope, under the user's index. The quantity's own parameter is the intercept."""
    if not isinstance(text, str) or not text.lstrip().startswith("~") or not text.lstrip()[1:].strip():
        raise InlavbError(
            f'{option}= takes a formula in quotes, as in {option}="~ depth". To hold the {option} at a value, give it '
            "the prior Fixed(value)."
        )
    right = text.lstrip()[1:].strip()
    if re.search(r"(?<![\w.])(f|offset)\s*\(|~|\(\s*[01]\b[^()]*\|", masked(right)):
        raise InlavbError(f"{option}={text!r} can hold covariates only. For a curve, use a spline such as bs(z, df=4).")
    try:
        columns = FixedColumns(right, frame)
    except InlavbError as error:
        raise InlavbError(f"in {option}={text!r}: {error}") from None
    return pd.DataFrame(columns.observed, frame.labels, columns.names).drop(columns="Intercept", errors="ignore")
