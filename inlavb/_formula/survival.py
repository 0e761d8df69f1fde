"""The response `Surv(...)`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError
from inlavb._formula.doubts.censoring import warn_of_lost_censoring
from inlavb._formula.durations import read_times, refuse_dates_as_text
from inlavb._formula.events import keep_gaps, read_events
from inlavb._formula.frame import Frame
from inlavb._formula.names import names_in, plain_name
from inlavb._formula.parse import arguments_of
from inlavb.families._base import Family, hooks
from inlavb.families._response import Response


@dataclass(frozen=True)
class Surv:
    """The arguments of `Surv(...)`. Three in a row are a start, a stop and an event, as in R."""

    time: Any
    event: Any = None
    status: Any = None
    entry: Any = None
    upper: Any = None


def read_survival(expression: str, frame: Frame, family: Family) -> Response:
    """All rows, with NaN in `y` where the response is missing."""
    if not hooks(family).survival:
        raise InlavbError(
            f"The response {expression} needs a survival family, not {family.name!r}. "
            "Use family='coxph', 'weibull', 'exponential', 'gompertz', 'lognormal', 'loglogistic' or 'gamma'."
        )
    frame.require(expression)
    try:
        given = replace(frame, scope={**frame.scope, "Surv": Surv}).value(expression)
    except InlavbError:
        for name in frame.read_by(expression):
            refuse_dates_as_text(frame.columns[name])
        raise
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
        values = np.full(len(frame), values) if pd.api.types.is_scalar(values) else values
        return frame.series(values, getattr(values, "name", None) or name, labelled=True)

    columns = {"time": read(given.time, next(iter(names_in(expression)), "time"))}
    if given.upper is not None:
        columns["upper end"] = read(given.upper, "upper")
    if given.entry is not None:
        columns["entry time"] = read(given.entry, "entry")
    response, times = read_times(columns, frame.labels)
    time = response.y
    response.refuse(np.isinf(time), "is infinite", "Give the last time seen, and mark the row as censored.")
    if given.upper is None:
        event = np.ones(len(time))
        if given.event is not None:
            event_text = texts.get("status", texts.get("event", ""))
            # pandas gives `status + 1` the name of `status`, whose own values are others.
            events = read(given.event, "event").rename(plain_name(event_text) or "event")
            event = keep_gaps(read_events(events), event_text, frame)
            warn_of_lost_censoring(response, event, event_text, frame)
        response.refuse(
            (time < 0) & (response.origin is None),
            "is negative",
            "Times count from 0: correct it, or code a missing one as NaN.",
        )
        time, upper = np.where(np.isnan(event), np.nan, time), np.where(event == 1, time, np.inf)
    else:
        upper = np.nan_to_num(times["upper end"], nan=np.inf, posinf=np.inf)
        remedy = "Give 0 for left censoring." if response.origin is None else "Give its entry date for left censoring."
        response.refuse(np.isnan(time) & np.isfinite(upper), "is missing beside an upper end", remedy)
        response.refuse(
            (time < 0) | (upper <= 0), "is not positive", "Give a lower end from 0, and an upper end above 0."
        )
        response.refuse(upper < time, "is above its upper end", "Swap or correct them.")
        time = np.where((time == 0) & np.isinf(upper), np.nan, time)
    entry = times.get("entry time", np.zeros(len(time)))
    remedy = "Give 0 for entry at the start." if response.origin is None else "Give the date on which it entered."
    response.refuse(~(entry >= 0) & ~np.isnan(time), "has a missing or negative entry time", remedy)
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
