"""The response `cbind(successes, failures)`."""

import re
from numbers import Real

import numpy as np

from inlavb._errors import InlavbError, name_rows
from inlavb._formula.cleaning import nearly_whole, numbers
from inlavb._formula.frame import Frame
from inlavb._formula.parse import arguments_of, closes_at_end, split_outside_brackets
from inlavb._types import Array


def successes_and_failures(expression: str) -> list[str] | None:
    """The two expressions in `cbind(...)`, or None for any other response."""
    if not (re.match(r"cbind\s*\(", expression) and closes_at_end(expression)):
        return None
    positional, keywords = arguments_of(expression)
    if len(parts := [*positional, *keywords.values()]) != 2:
        raise InlavbError(f"The response {expression} must have two parts: cbind(successes, failures).")
    return parts


def total_trials(successes: str, failures: str, frame: Frame) -> Array:
    """NaN where unknown. With `cbind(y, n - y)` the total is n, so a row needs no y to be predicted."""
    *total, (sign, last) = split_outside_brackets(failures, "+-")
    if sign == "-" and last.strip() == successes and len(total) == 1 and total[0][1].strip():
        return _counts(total[0][1].strip(), frame, "The number of trials")
    misses = _counts(failures, frame, "The number of failures")
    if (bad := (misses < 0) | np.isinf(misses)).any():
        raise InlavbError(
            f"The number of failures {failures!r} is negative or infinite in {name_rows(frame.labels[bad])}. "
            "Correct it, or code a missing one as NaN."
        )
    return _counts(successes, frame, "The response") + misses


def _counts(expression: str, frame: Frame, role: str) -> Array:
    """One number serves for all rows, as the 1 of `cbind(y, 1 - y)` does."""
    if not frame.read_by(expression) and isinstance(value := frame.value(expression), Real):
        return np.full(len(frame), float(value))
    return nearly_whole(numbers(frame.column(expression), role))
