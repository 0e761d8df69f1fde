"""The left side of a formula: a column, an expression, `cbind(...)`, `Censored(...)` or `Surv(...)`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing
from inlavb._formula.binomial import successes_and_failures, total_trials
from inlavb._formula.censored import between, censoring_ends, end_column
from inlavb._formula.cleaning import as_declared, gaps_in, nearly_whole, numbers
from inlavb._formula.durations import read_times
from inlavb._formula.events import keep_gaps, yes_or_no
from inlavb._formula.frame import Frame
from inlavb._formula.names import plain_name
from inlavb._formula.parse import is_survival
from inlavb._formula.survival import read_survival
from inlavb._types import Array
from inlavb.families._base import Family, hooks
from inlavb.families._response import Response


def takes_counts(family: Family) -> bool:
    return hooks(family).takes_exposure or hooks(family).takes_trials


def read_response(expression: str, frame: Frame, family: Family) -> Response:
    """All rows, with NaN in `y` where the response is missing."""
    if is_survival(expression):
        return read_survival(expression, frame, family)
    if family.name == "coxph" and not censoring_ends(expression):
        raise InlavbError(f"A Cox model's response is Surv(time, event), not {expression!r}.")
    if ends := censoring_ends(expression):
        return _censored(expression, ends, frame, family)
    parts = successes_and_failures(expression)
    if parts is None:
        return _one_column(expression, frame, family)
    if not hooks(family).takes_trials:
        raise InlavbError(
            f"The response {expression} counts successes and failures, which the family {family.name!r} does not "
            "take. Use family='binomial' or 'betabinomial'. For several responses, give a list of formulas."
        )
    successes, failures = parts
    response = replace(_one_column(successes, frame, family), trials=total_trials(successes, failures, frame))
    unknown = np.isnan(response.trials) & ~np.isnan(response.y)
    response.refuse(unknown, f"has no value of {failures!r}", "Fill it in, or make both missing to predict the row.")
    response.refuse(response.y > response.trials, "is above its number of trials", "Correct one of them.")
    return response


def _censored(expression: str, ends: list[str], frame: Frame, family: Family) -> Response:
    """Both ends are read as one column, so that they share their classes or their unit of time."""
    own = hooks(family)
    if not own.has_predictor or own.site_column() or (type(family).cdf is Family.cdf and not own.survival):
        lack = "cdf(response, eta, values)" if type(family).cdf is Family.cdf else "distribution function for one row"
        raise InlavbError(f"The family {family.name!r} has no {lack}, which {expression} needs. Use another family.")
    columns = [end_column(end, frame) for end in ends]
    given = [as_declared(column) if column.notna().any() else None for column in columns]
    like = next((column for column in given if column is not None), columns[0])
    both = pd.concat([like.where(np.zeros(len(like), bool)) if column is None else column for column in given])
    if isinstance(both.dtype, pd.CategoricalDtype):
        both = both.cat.remove_unused_categories()
    elif hooks(family).categorical and both.dtype.kind == "f":
        both = both.mask(np.isinf(both))
    read = _as_response(both.rename(expression), family)
    low, high = np.split(read.y, 2)
    return between(replace(read.take(slice(len(frame))), upper=None, entry=None), low, high, family)


def _one_column(expression: str, frame: Frame, family: Family) -> Response:
    column = frame.column(expression)
    column.name = plain_name(expression)
    response = _as_response(column, family)
    y = response.y
    response.refuse(np.isinf(y), "is infinite", "Look for a log of zero, or code it as NaN to predict it.")
    if plain_name(expression) not in frame.columns:
        given = [~gaps_in(frame.columns[name]) for name in frame.read_by(expression)]
        undefined = np.isnan(y) & np.all(given, axis=0) & ("nan" not in expression and "where" not in expression)
        response.refuse(undefined, "is not a number", "Look for a log or root of a negative value.")
        response = replace(response, y=keep_gaps(y, expression, frame))
    return response


def _as_response(column: pd.Series, family: Family) -> Response:
    if hooks(family).survival and column.dtype.kind == "m":
        return read_times({"time": column}, column.index)[0]
    levels = None
    if hooks(family).categorical:
        y, levels = _classes(column if hooks(family).has_predictor else _in_some_order(column))
    else:
        y = yes_or_no(column, "The response") if hooks(family).takes_trials else numbers(column, "The response")
    y = nearly_whole(y) if takes_counts(family) else y
    return Response(y, np.ones(len(y)), str(column.name), column.index, levels=levels)


def _in_some_order(column: pd.Series) -> pd.Series:
    """Classes that need no order keep that of their categories, or else are sorted."""
    try:
        return column.astype("category").cat.as_ordered()
    except TypeError:
        raise InlavbError(f"The response {column.name!r} holds lists or the like. Give one label a row.") from None


def _classes(column: pd.Series) -> tuple[Array, tuple]:
    if not (isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered):
        if column.dtype.kind == "O" and pd.api.types.infer_dtype(column.dropna().astype(object)) == "string":
            raise InlavbError(
                f"The response {column.name!r} holds {listing(column.dropna().unique())} in no stated order. "
                "Make it a pd.Categorical with its categories in order and ordered=True, or use numbers."
            )
        column = pd.Series(pd.Categorical(numbers(column, "The response")))
    codes = column.cat.codes.to_numpy()
    levels = [
        int(level) if isinstance(level, float) and level.is_integer() else level for level in column.cat.categories
    ]
    return np.where(codes < 0, np.nan, codes), tuple(levels)
