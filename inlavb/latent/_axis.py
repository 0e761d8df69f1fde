"""A column of numbers, dates, durations, periods or ordered classes as positions on a line."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing, name_rows, warn
from inlavb._formula.cleaning import as_declared
from inlavb._types import Array
from inlavb.latent._base import Setting
from inlavb.latent._calendar import code_warning, may_be_codes

_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp("1970-01-01")


class Axis:
    """Dates and durations count in days, and periods and classes in their own steps. `kind` says which it holds.

    `classes` are the declared categories, with or without rows, of an ordered column that holds no numbers or dates.
    """

    def __init__(self, setting: Setting) -> None:
        column = setting.observed.columns[0]
        self._term, self._name = setting.name, column.name
        values = _plain(column)
        self.kind, self._dtype = _kind(values), values.dtype
        ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
        if self.kind == "other" and not ordered:
            raise setting.error(
                f"the column {column.name!r} must hold numbers or dates, but has {listing(values.unique(), 3)}. "
                "Convert it with pd.to_numeric or pd.to_datetime, state its order with "
                "pd.Categorical(..., categories, ordered=True), or use model='iid'."
            )
        if self.kind == "other":
            self.kind, self.classes = "classes", as_declared(column).cat.categories
        elif ordered:
            self._warn_of_order(column.cat.categories)
        self._zone = values.tz if self.kind == "dates" else None
        # Calendar days stay one apart when the clocks change.
        self._by_calendar = self._zone is not None and bool((values == values.normalize()).all())
        # Values that may be codes such as 201912, and that later rows may yet carry across a year's end.
        self._codes = np.zeros(0)
        if self.kind == "numbers" and may_be_codes(numbers := self.numbers(setting.everything.columns[0])):
            self._codes = np.unique(numbers)
            self._warn_of_codes(self._codes)

    def _warn_of_order(self, categories: pd.Index) -> None:
        if not (categories.is_monotonic_increasing or categories.is_monotonic_decreasing):
            warn(
                f"Term {self._term!r}: the column {self._name!r} is read by its values, and not in its declared order "
                f"({listing(categories)}). To follow that order, make them text with .cat.rename_categories(str)."
            )

    def _warn_of_codes(self, numbers: Array) -> None:
        if message := code_warning(np.union1d(self._codes, numbers), self._name):
            self._codes = np.zeros(0)
            warn(f"Term {self._term!r}: {message}")

    def numbers(self, column: pd.Series) -> Array:
        if self.kind == "classes":
            return self._places(column)
        values = _plain(column)
        if _kind(values) != self.kind or (self.kind == "periods" and values.dtype != self._dtype):
            raise InlavbError(
                f"Term {self._term!r}: the column {column.name!r} held {self.kind} in the fit, but now has "
                f"{listing(values.unique(), 3)}. Convert it to the same type."
            )
        if self.kind == "dates":
            if self._zone is not None:
                values = values.tz_localize(self._zone) if values.tz is None else values.tz_convert(self._zone)
            in_utc = self._zone is not None and not self._by_calendar
            values = (values.tz_convert(None) if in_utc else values.tz_localize(None)) - _EPOCH
        if self.kind in ("dates", "durations"):
            values = values / _DAY
        numbers = np.asarray(values.asi8 if self.kind == "periods" else values, dtype=float)
        if not np.isfinite(numbers).all():
            rows = name_rows(column.index[~np.isfinite(numbers)])
            raise InlavbError(f"Term {self._term!r}: the column {column.name!r} is infinite in {rows}. Correct it.")
        if len(self._codes) and column.name == self._name:
            self._warn_of_codes(numbers)
        return numbers

    def _places(self, column: pd.Series) -> Array:
        """By label, since new rows may hold plain text or declare fewer classes."""
        places = self.classes.astype(object).get_indexer(pd.Index(column.to_numpy(dtype=object), dtype=object))
        if (unknown := places < 0).any():
            raise InlavbError(
                f"Term {self._term!r}: the column {column.name!r} has {listing(column[unknown].unique(), 3)} in "
                f"{name_rows(column.index[unknown])}, but its classes in the fit were {listing(self.classes)}. "
                "Correct those rows, or declare every class in the data that you fit."
            )
        return places.astype(float)

    def labels(self, numbers: Array) -> pd.Index:
        """Positions in the column's own type."""
        if self.kind == "classes":
            classes = pd.Categorical.from_codes(np.rint(numbers).astype(np.int64), self.classes, ordered=True)
            return pd.CategoricalIndex(classes, name=self._name)
        if self.kind == "periods":
            return pd.PeriodIndex.from_ordinals(
                np.rint(numbers).astype(np.int64), freq=self._dtype.freq, name=self._name
            )
        if self.kind == "numbers":
            whole = self._dtype.kind in "iub" and (numbers == np.rint(numbers)).all()
            return pd.Index(numbers.astype(np.int64) if whole else numbers, name=self._name)
        spans = pd.to_timedelta(np.rint(numbers * 86_400_000).astype(np.int64), unit="ms").rename(self._name)
        if self.kind == "durations":
            return spans
        dates = _EPOCH + spans
        if self._zone is None:
            return dates
        return dates.tz_localize(self._zone) if self._by_calendar else dates.tz_localize("UTC").tz_convert(self._zone)

    def length(self, value: Any, option: str) -> float:
        """An option that is a distance on this axis: a number, or for dates also a Timedelta or text such as "7D"."""
        length = np.nan
        if isinstance(value, Real):
            length = float(value)
        elif self.kind in ("dates", "durations"):
            try:
                length = pd.Timedelta(value) / _DAY
            except (TypeError, ValueError):
                length = np.nan
        if not 0 < length < np.inf:
            wanted = "a number of days, or a Timedelta" if self.kind in ("dates", "durations") else "a number"
            raise InlavbError(f"Term {self._term!r}: {option}={value!r} is no positive length. Give {wanted}.")
        return length


def _plain(column: pd.Series) -> pd.Index:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return pd.Index(column.values, copy=False)
    values = pd.Index(column, dtype=column.dtype)
    if isinstance(values.dtype, pd.CategoricalDtype | pd.ArrowDtype) or values.dtype == object:
        values = pd.Index(values.to_numpy()).infer_objects()
    if values.dtype == object and values.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(pd.to_datetime(values, utc=getattr(values[0], "tzinfo", None) is not None))
    return values


def _kind(values: pd.Index) -> str:
    if isinstance(values, pd.PeriodIndex):
        return "periods"
    kinds = {"M": "dates", "m": "durations", **dict.fromkeys("iufb", "numbers")}
    return kinds.get(values.dtype.kind, "other")
