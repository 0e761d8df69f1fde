"""The left side of a formula: a column, or `Surv(...)`."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing, name_rows
from inlavb._formula.cleaning import numbers
from inlavb._formula.frame import Frame
from inlavb._formula.parse import arguments_of, fills_gaps, masked, names_in, plain_name
from inlavb._types import Array
from inlavb.families._base import Family, hooks
from inlavb.families._response import Response

_ANSWERS = {"yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Surv:
    """The arguments of `Surv(...)`. Three in a row are a start, a stop and an event, as in R."""

    time: Any
    event: Any = None
    status: Any = None
    entry: Any = None
    upper: Any = None


def read_response(expression: str, frame: Frame, family: Family) -> Response:
    """All rows, with NaN in `y` where the response is missing."""
    if expression.replace(" ", "").startswith("Surv("):
        if not hooks(family).survival:
            raise InlavbError(
                f"The response {expression} needs a survival family, not {family.name!r}. "
                "Use family='coxph', 'weibull', 'exponential', 'lognormal' or 'loglogistic'."
            )
        frame.require(expression)
        return _survival(
            replace(frame, scope={**frame.scope, "Surv": Surv}).value(expression), expression, frame, family
        )
    if family.name == "coxph":
        raise InlavbError(f"A Cox model's response is Surv(time, event), not {expression!r}.")
    if expression.startswith("cbind("):
        raise InlavbError("Write the successes alone as the response, and give the totals as trials=.")
    column, levels = frame.column(expression), None
    if hooks(family).categorical:
        y, levels = _classes(column)
    else:
        y = _yes_or_no(column, "The response") if hooks(family).takes_trials else numbers(column, "The response")
    response = Response(y, np.ones(len(y)), plain_name(expression), frame.labels, levels=levels)
    response.refuse(np.isinf(y), "is infinite", "Look for a log of zero, or code it as NaN to predict it.")
    if plain_name(expression) not in frame.columns:
        given = [frame.columns[name].notna().to_numpy() for name in names_in(expression) if name in frame.columns]
        undefined = np.isnan(y) & np.all(given, axis=0) & ("nan" not in expression and "where" not in expression)
        response.refuse(undefined, "is not a number", "Look for a log or root of a negative value.")
        response = replace(response, y=_keep_gaps(y, expression, frame))
    return response


def _keep_gaps(values: Array, expression: str, frame: Frame) -> Array:
    """A comparison turns a missing value into False, which would count as a failure or as censoring."""
    compares = re.search(r"[<>]|[=!]=|\.(isin|eq|ne|gt|ge|lt|le|between|astype\(bool)\b", masked(expression))
    names = [name for name in names_in(expression) if name in frame.columns]
    if not compares or not names or fills_gaps(expression) or not np.isin(values[~np.isnan(values)], (0, 1)).all():
        return values
    missing = np.array([frame.columns[name].isna().to_numpy() for name in names])
    if (partly := missing.any(axis=0) & ~missing.all(axis=0) & ~np.isnan(values)).any():
        name = names[missing[:, partly].any(axis=1).argmax()]
        raise InlavbError(
            f"{expression!r} reads {name!r}, which is missing in {name_rows(frame.labels[partly])}. Compute it as a "
            "column of the data first, with NaN where it is unknown."
        )
    return np.where(missing.all(axis=0), np.nan, values)


def _yes_or_no(column: pd.Series, role: str) -> Array:
    if column.dtype.kind != "O":
        return numbers(column, role)
    codes, labels = column.factorize()
    answers = [_ANSWERS.get(str(label).strip().casefold(), np.nan) for label in labels]
    if not np.isnan(answers).any():
        return np.append(answers, np.nan)[codes]
    if len(labels) == 2 and all(isinstance(label, str) and not label.strip().isdigit() for label in labels):
        raise InlavbError(
            f"{role} {column.name!r} holds {listing(labels)}, and nothing says which counts as 1. "
            f"Write ({column.name} == {labels[0]!r}) or ({column.name} == {labels[1]!r})."
        )
    return numbers(column, role)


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


def _survival(given: Any, expression: str, frame: Frame, family: Family) -> Response:
    if not isinstance(given, Surv):
        raise InlavbError(f"The response {expression!r} must be Surv(...) alone. Put any arithmetic inside it.")
    positional, keywords = arguments_of(expression)
    texts = dict(zip(("time", "event", "status"), positional)) | keywords
    if given.status is not None:
        if given.entry is not None:
            raise InlavbError(f"{expression} gives the entry twice. Write Surv(time, event, entry=...).")
        given = Surv(given.event, given.status, None, given.time, given.upper)
    if given.event is not None and given.upper is not None:
        raise InlavbError(f"{expression} has both an event and upper=. Write Surv(time, event) or Surv(lower, upper=).")

    def read(values: Any, name: str) -> pd.Series:
        if isinstance(values, str):
            raise InlavbError(f"In {expression}, write the column {values!r} without quotes.")
        values = np.full(len(frame), values) if np.isscalar(values) else values
        return frame.series(values, getattr(values, "name", None) or name).set_axis(frame.labels)

    column = read(given.time, next(iter(names_in(expression)), "time"))
    time = numbers(column, "The time")
    response = Response(time, np.ones(len(time)), str(column.name), frame.labels)
    response.refuse(np.isinf(time), "is infinite", "Give the last time seen, and mark the row as censored.")
    if given.upper is None:
        event = np.ones(len(time)) if given.event is None else _events(read(given.event, "event"))
        event = _keep_gaps(event, texts.get("status", texts.get("event", "")), frame)
        response.refuse(time < 0, "is negative", "Times count from 0: correct it, or code a missing one as NaN.")
        time, upper = np.where(np.isnan(event), np.nan, time), np.where(event == 1, time, np.inf)
    else:
        upper = np.nan_to_num(numbers(read(given.upper, "upper"), "The upper end"), nan=np.inf, posinf=np.inf)
        response.refuse(
            np.isnan(time) & np.isfinite(upper), "is missing beside an upper end", "Give 0 for left censoring."
        )
        response.refuse(
            (time < 0) | (upper <= 0), "is not positive", "Give a lower end from 0, and an upper end above 0."
        )
        response.refuse(upper < time, "is above its upper end", "Swap or correct them.")
        time = np.where((time == 0) & np.isinf(upper), np.nan, time)
    entry = np.zeros(len(time)) if given.entry is None else numbers(read(given.entry, "entry"), "The entry time")
    response.refuse(
        ~(entry >= 0) & ~np.isnan(time), "has a missing or negative entry time", "Give 0 for entry at the start."
    )
    if given.upper is not None:
        time = np.where((time == 0) & (entry < upper), entry, time)
    response = replace(response, y=time, upper=upper, entry=entry)
    return _without_empty_spells(response, hooks(family).takes_time_zero, given.entry is not None)


def _without_empty_spells(response: Response, takes_time_zero: bool, has_entry: bool) -> Response:
    """A row that is censored as it enters was never at risk, so it says as little as one with no response."""
    time, upper, entry = response.y, response.upper, response.entry
    assert upper is not None and entry is not None
    response.refuse(
        entry > time, "is not after its entry time", "A row must enter before it leaves: correct or drop it."
    )
    sudden = (entry == time) & (upper == time)
    response.refuse(
        sudden & (time > 0),
        "is not after its entry time",
        "An event needs some time at risk: move the entry a little earlier, such as by half a day.",
    )
    if not takes_time_zero:
        remedy = "Give an event on day 0 a small time, such as 0.5, or use family='coxph', which takes time 0."
        response.refuse(sudden, "is not positive", remedy)
    empty = (entry == time) & np.isinf(upper)
    if takes_time_zero and not has_entry:  # These were at risk of the events at time 0.
        return response
    return replace(response, y=np.where(empty, np.nan, time))


def _events(column: pd.Series) -> Array:
    event = _yes_or_no(column, "The event")
    odd = ~np.isin(event, (0, 1)) & ~np.isnan(event)
    if odd.any():
        codes, name = np.unique(event[~np.isnan(event)]), column.name
        if set(codes) <= {1, 2}:
            raise InlavbError(
                f"The event {name!r} is coded 1 and 2, but must be 1 for an event and 0 for censoring. "
                f"If 2 is the event, write Surv(..., {name} == 2)."
            )
        raise InlavbError(
            f"The event {name!r} must be 1 for an event and 0 for censoring, but has {listing(codes)} "
            f"({name_rows(column.index[odd])}). Say which is the event, as in Surv(..., {name} == {codes[-1]:g})."
        )
    return event
