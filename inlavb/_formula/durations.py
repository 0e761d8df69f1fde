"""Survival times given as timedeltas or dates, which count in days."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing
from inlavb._formula.cleaning import numbers
from inlavb._types import Array
from inlavb.families._response import Response

_KINDS = {"m": "timedeltas", "M": "dates"}


def read_times(columns: Mapping[str, pd.Series], labels: pd.Index) -> tuple[Response, dict[str, Array]]:
    """A response with the times, their unit and origin; and each column as numbers, by its role.

    The roles are "time", and perhaps "upper end" and "entry time". Dates count from the first entry.
    """
    columns = {role: _typed(column) for role, column in columns.items()}
    kind = _common_kind(columns)
    origin = _origin(columns) if kind == "M" else None
    values = {role: _in_days(column, origin, f"The {role}") for role, column in columns.items()}
    response = Response(values["time"], np.ones(len(labels)), str(columns["time"].name), labels)
    return replace(response, unit="days" if kind else None, origin=origin), values


def _typed(column: pd.Series) -> pd.Series:
    """Python's dates and timedeltas in pandas' own types."""
    if column.dtype != object:
        return column
    inferred = pd.api.types.infer_dtype(column.dropna())
    try:
        if inferred in ("date", "datetime", "datetime64"):
            return pd.to_datetime(column)
        return pd.to_timedelta(column) if inferred in ("timedelta", "timedelta64") else column
    except (ValueError, OverflowError) as error:
        raise InlavbError(f"The times {column.name!r} could not be read ({error}). Correct them.") from None


def refuse_dates_as_text(column: pd.Series) -> None:
    if column.dtype != object or pd.api.types.infer_dtype(column) != "string":
        return
    if column.dropna().str.match(r"\d{1,4}([-/.])\d\d?\1\d{1,4}\b").any():
        raise InlavbError(
            f"The times {column.name!r} are dates as text, such as {listing(column.dropna().tolist()[:1])}. "
            "Convert them with pd.to_datetime."
        )


def _common_kind(columns: Mapping[str, pd.Series]) -> str | None:
    """The letter of NumPy's type for dates or for timedeltas, or None if all are numbers."""
    timed = next((column for column in columns.values() if column.dtype.kind in _KINDS), None)
    for column in columns.values():
        refuse_dates_as_text(column)
        if timed is None or column.dtype.kind == timed.dtype.kind or column.isna().all():
            continue
        unitless = column.dtype.kind in "iuf" and column.dropna().isin((0, np.inf)).all()
        if not (unitless and timed.dtype.kind == "m"):
            raise InlavbError(
                f"In Surv(...), {timed.name!r} holds {_KINDS[timed.dtype.kind]} but {column.name!r} holds "
                f"{_KINDS.get(column.dtype.kind, 'none')}. Give all the times as numbers, timedeltas or dates."
            )
    return None if timed is None else timed.dtype.kind


def _origin(columns: Mapping[str, pd.Series]) -> pd.Timestamp:
    if "entry time" not in columns or columns["entry time"].isna().all():
        name = columns["time"].name
        raise InlavbError(
            f"The time {name!r} holds dates, and nothing says when follow-up starts. Write Surv({name} - start, event) "
            f"for the time since each row's start, or Surv(start, {name}, event) for calendar time."
        )
    return columns["entry time"].min()


def _in_days(column: pd.Series, origin: pd.Timestamp | None, role: str) -> Array:
    if column.dtype.kind == "M" and origin is not None:
        if (column.dt.tz is None) != (origin.tz is None):
            raise InlavbError(
                f"{role} {column.name!r} and the entry dates have a time zone in only one of them. Make them agree."
            )
        try:
            column = column - origin
        except (ValueError, OverflowError):
            raise InlavbError(f"{role} {column.name!r} has a date centuries from {origin}. Correct it.") from None
    if column.dtype.kind != "m":
        return numbers(column, role)
    return column.to_numpy() / np.timedelta64(1, "D")


def on_time_scale(times: Any, response: Response) -> Any:
    """Times that the user asks about, in the response's unit. Anything but timedeltas and dates passes as it is."""
    if isinstance(times, str | Mapping | set) or np.ndim(np.array(times, dtype=object)) > 1:
        return times
    column = _typed(pd.Series(times if pd.api.types.is_list_like(times) and np.ndim(times) else [times], name="times"))
    if column.dtype.kind not in _KINDS:
        return times
    if response.unit is None or (column.dtype.kind == "M" and response.origin is None):
        wanted = "numbers in its unit" if response.unit is None else "timedeltas, or numbers of days"
        raise InlavbError(f"times holds {_KINDS[column.dtype.kind]}, but {response.name!r} did not. Give {wanted}.")
    return _in_days(column, response.origin, "The argument")


def time_scale_notes(response: Response) -> list[str]:
    """For the summary."""
    if response.unit is None:
        return []
    if response.origin is None:
        return [f"The times of {response.name!r} are in days."]
    start = str(response.origin).removesuffix(" 00:00:00")
    note = f"The times of {response.name!r} are in days since {start}, the first entry."
    if response.entry is not None and response.entry.any():
        note += " That is calendar time: for the time since each row's own start, write Surv(end - start, event)."
    return [note]
