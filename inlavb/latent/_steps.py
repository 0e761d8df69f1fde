"""Time in whole steps, for the models that are defined from one step to the next."""

import numpy as np
import pandas as pd

from inlavb._errors import listing, name_rows, warn
from inlavb._types import Array
from inlavb.latent._axis import Axis
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table, term_error
from inlavb.latent._calendar import rounding_warning
from inlavb.latent._extension import FittedFirst
from inlavb.latent._structure import Structure

_MILLISECONDS = 86_400_000  # In a day.
_SLACK = 0.02  # Of a step. It admits months written as 2001.083.
_MOST_STEPS = 2_000_000


class Steps:
    """The step is the longest that divides every gap. Dates on one day of the month, or its last, count in months."""

    def __init__(self, setting: Setting) -> None:
        column = setting.everything.columns[0]
        self._term, self._axis = setting.name, Axis(setting)
        self._numbers = np.unique(self._axis.numbers(column))
        if len(np.unique(self._axis.numbers(setting.observed.columns[0]))) < 2:
            raise setting.error(f"the column {column.name!r} has only one time with a response. Drop the term.")
        self._dates = self._axis.labels(self._numbers) if self._axis.kind == "dates" else None
        self._monthly = self._dates is not None and bool(np.isfinite(self._months(self._dates)).all())
        positions = self._positions(self._numbers)
        timed = self._axis.kind in ("dates", "durations") and not self._monthly
        self._origin = positions[0]
        self.step = (
            1.0 if self._axis.kind == "classes" else _step(positions - positions[0], _MILLISECONDS if timed else 1)
        )
        if not self.step:
            raise setting.error(
                f"the values of {column.name!r} ({listing(self._numbers)}) are no whole number of equal steps apart. "
                'Round them, or use model="ou" or "rw1", which take any spacing.'
            )
        self._counts = np.rint((positions - self._origin) / self.step).astype(np.int64)
        if self._axis.kind == "numbers" and (
            doubt := rounding_warning(np.unique(self._counts), self.step, column.name)
        ):
            warn(f"Term {self._term!r}: {doubt}")
        unit = " month" if self._monthly else " day" if timed else ""
        self.description = f"step {self.step:g}{unit}{'s' if unit and self.step != 1 else ''}"

    def _months(self, dates: pd.DatetimeIndex) -> Array:
        """Each date's month, or NaN if it is at another place in its month than the fitted dates are."""
        assert self._dates is not None
        first, dates = self._dates.tz_localize(None)[0], dates.tz_localize(None)
        day = dates.is_month_end if self._dates.is_month_end.all() else dates.day == first.day
        clock = dates - dates.normalize() == first - first.normalize()
        return np.where(day & clock, 12.0 * dates.year + dates.month, np.nan)

    def _positions(self, numbers: Array) -> Array:
        return self._months(self._axis.labels(numbers)) if self._monthly else numbers

    def _distances(self, column: pd.Series) -> Array:
        return (self._positions(self._axis.numbers(column)) - self._origin) / self.step

    def between(self, column: pd.Series) -> Array:
        """Which rows lie no whole number of steps after the first time."""
        return _is_fraction(self._distances(column))

    def counts(self, column: pd.Series) -> Array:
        """How many steps each row lies after the first time."""
        counts = self._distances(column)
        if (between := _is_fraction(counts)).any():
            raise term_error(
                self._term,
                f"the column {column.name!r} is not on the fitted times' grid ({self.description}) in "
                f'{name_rows(column.index[between])}. Fit with those rows and a missing response, or use model="ou".',
            )
        return np.rint(counts).astype(np.int64)

    def labels(self, counts: Array) -> pd.Index:
        """The times, spelt exactly as in the data where they occur there."""
        numbers = self._origin + self.step * counts
        if self._monthly and self._dates is not None:
            first, ends = self._dates.tz_localize(None)[0], self._dates.is_month_end.all()
            months = (np.rint(numbers).astype(np.int64) - 12 * 1970 - 1).astype("datetime64[M]")
            day = np.timedelta64(1, "D")
            last_days = (months + np.timedelta64(1, "M")).astype("datetime64[D]") - day
            days = last_days if ends else np.minimum(months.astype("datetime64[D]") + (first.day - 1) * day, last_days)
            numbers = self._axis.numbers(pd.Series(days.astype("datetime64[s]")) + (first - first.normalize()))
        known = pd.Index(self._counts).drop_duplicates().get_indexer(counts)
        spelt = self._numbers[np.unique(self._counts, return_index=True)[1]]
        return self._axis.labels(np.where(known >= 0, spelt[known], numbers))


def _is_fraction(counts: Array) -> Array:
    return ~(np.abs(counts - np.rint(counts)) <= _SLACK) | (np.abs(counts) > 2**53)


def _step(offsets: Array, units: int) -> float:
    """The longest step that divides some increasing offsets from 0, or 0. There are `units` ticks in 1."""
    ticks = offsets * units
    if (units > 1 or (ticks == np.rint(ticks)).all()) and ticks[-1] < 2**53:
        return float(np.gcd.reduce(np.rint(ticks).astype(np.int64)) / units)
    gaps = np.diff(offsets)
    least = gaps[gaps > 1e-9 * offsets[-1]].min()  # Smaller gaps are rounding error.
    usual = gaps[np.abs(gaps / least - 1) < 0.1].mean()
    for parts in range(1, 11):
        step = offsets[-1] / np.rint(gaps * parts / usual).sum()
        if np.abs(offsets / step - np.rint(offsets / step)).max() <= _SLACK / parts:
            return float(step)
    return 0.0


class Stepwise(Effect):
    """A model with a node for every step from the first observed time to the last."""

    def __init__(self, setting: Setting, description: str) -> None:
        self._steps = Steps(setting)
        super().__init__(setting, f"{description}, {self._steps.description}")
        self._observed = np.unique(self._steps.counts(setting.observed.columns[0]))
        self._first, self._size = int(self._observed[0]), int(np.ptp(self._observed)) + 1
        self._check(self._size, min(_MOST_STEPS, 1000 + 100 * len(self._observed)))
        self.tables = {"": Table(self._steps.labels(self._first + np.arange(self._size)))}

    def _check(self, size: int, most: int) -> None:
        if size > most:
            raise self.error(
                f"a node for each step ({self._steps.description}) would make {size:,} nodes, and the limit here is "
                f"{most:,}. Check the column for stray values, or round it to coarser steps."
            )

    def _longer(self, size: int) -> Structure:
        """The prior on more steps than were fitted."""
        raise NotImplementedError

    def project(self, rows: Rows) -> Projection:
        nodes = self._steps.counts(rows.columns[0]) - self._first
        low, high = nodes.min(initial=0), nodes.max(initial=self._size - 1) + 1
        if high - low == self._size:
            return Projection.onto(nodes)
        self._check(high - low, self._size + _MOST_STEPS)
        steps = np.arange(low, high)
        extended = FittedFirst(self._longer(len(steps)), (steps < 0) | (steps >= self._size))
        return Projection.onto(extended.places[nodes - low], extended)
