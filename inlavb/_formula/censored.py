"""The response `Censored(low, high)`."""

import re
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, name_rows
from inlavb._formula.frame import Frame
from inlavb._formula.names import plain_name
from inlavb._formula.parse import arguments_of, as_column, closes_at_end
from inlavb._types import Array
from inlavb.families._base import Family, hooks
from inlavb.families._response import Response

_ENDS = ("low", "high")


def censoring_ends(expression: str) -> list[str] | None:
    """The two expressions in `Censored(...)`, or None for any other response."""
    if not re.match(r"Censored\s*\(", expression):
        return None
    if not closes_at_end(expression):
        raise InlavbError(f"The response {expression!r} must be Censored(...) alone. Put any arithmetic inside it.")
    positional, keywords = arguments_of(expression)
    if len(positional) + len(keywords) != len(_ENDS) or set(keywords) != set(_ENDS[len(positional) :]):
        raise InlavbError(f"{expression} needs two ends, as in Censored(low, high). A missing value is an open end.")
    return [as_column(end) for end in (*positional, *(keywords[name] for name in _ENDS[len(positional) :]))]


def end_column(expression: str, frame: Frame) -> pd.Series:
    """One end. A single number, or None, serves for all rows."""
    read = frame.read_by(expression)
    if not read and isinstance(value := frame.value(expression), Real | None):
        return pd.Series(np.nan if value is None else float(value), frame.labels)
    column = frame.column(expression)
    if read and plain_name(expression) not in frame.columns and not re.search("nan|where|mask", expression):
        undefined = column.isna().to_numpy() & np.all([frame.columns[name].notna() for name in read], axis=0)
        if undefined.any():  # It would pass for an open end.
            raise InlavbError(
                f"The end {expression!r} is not a number in {name_rows(frame.labels[undefined])}. Look for a log or "
                "root of a negative value."
            )
    return column


def between(response: Response, low: Array, high: Array, family: Family) -> Response:
    """With its ends cut to the family's support, and a `y` that is NaN where they leave every value possible."""
    own = hooks(family)
    least, greatest = (0.0, np.inf) if own.survival else own.support
    if response.levels is not None:
        least, greatest = 0, len(response.levels) - 1
    shown = replace(response, y=np.where(np.isnan(low), high, low))
    shown.refuse(low > high, "has its lower end above its upper end", "Swap or correct them.")
    impossible = (high < least) | (low > greatest) | (low == np.inf) | (high == -np.inf)
    shown.refuse(
        impossible, f"lies beyond all values of the family {family.name!r}", "Correct it, or change the family."
    )
    low = np.fmax(low, least)
    high = np.fmin(high, greatest)

    whole = own.takes_exposure or own.takes_trials or own.categorical
    if whole:  # A fractional value that is observed stays as it is, for the family to refuse.
        ranged = low < high
        low = np.where(ranged, np.ceil(low), low)
        high = np.where(ranged, np.floor(high), high)
        shown.refuse(low > high, "has no whole number between its ends", "Both ends count: correct them.")
    with np.errstate(invalid="ignore"):
        y = np.where(np.isinf(low), high, np.where(np.isinf(high), low, low + (high - low) / 2))
    if whole:
        y = np.where(low < high, np.ceil(y), y)
    unknown = (low == least) & (high == greatest) & (least < greatest)
    response = replace(response, y=np.where(unknown, np.nan, y), ends=np.column_stack([low, high]))
    if own.survival:
        return replace(response, y=np.where(unknown, np.nan, low), upper=high, entry=np.zeros(len(low)))
    return response


def within_trials(response: Response) -> Response:
    """With no upper end above the number of trials. A lower end above it stays, for the family to refuse."""
    if response.ends is None:
        return response
    low, high = response.ends.T
    high = np.maximum(low, np.minimum(high, response.trials))
    return replace(response, y=np.minimum(response.y, high), ends=np.column_stack([low, high]))
