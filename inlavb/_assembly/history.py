"""A covariate's earlier values, found by each row's time and series, and the rows that lack some of them."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.terms import column_option
from inlavb._errors import InlavbError, name_rows, warn
from inlavb._formula.cleaning import as_declared, numbers
from inlavb._formula.frame import Frame
from inlavb._formula.names import plain_name
from inlavb._formula.parse import TermText, column_name, fills_gaps
from inlavb._types import Array
from inlavb.latent._base import Rows, Setting, naming, term_error
from inlavb.latent._iid import Levels
from inlavb.latent._steps import Steps
from inlavb.priors._defaults import Defaults

# Keys of a frame's scope: each term's `History` by its text, and the new rows as they were before any was left out.
HISTORIES = "(histories)"
_WHOLE = "(whole frame)"
# After a column's name: its own values, in a frame where a scenario has set it to one value in every row.
ACTUAL = " (actual)"
_LONGEST = 400  # Lags. Each is a dense column, and a longer rw2 would lose its digits.


class History:
    """What the fit's data say of one `lags(...)`. New rows may add to that, and overrule it where they repeat it.

    columns: those that it reads, on all the fit's rows, under their `positions` in the user's frame. A saved fit
        holds them, and hands them back as `history=`.
    by_row: the expressions for the time, and for the series if there are several.
    """

    def __init__(self, text: TermText, frame: Frame, positions: Array) -> None:
        self._covariate = text.columns[0]
        self.name = column_name(self._covariate)
        self.by_row = {
            role: column_option(text.options[role], frame) for role in ("time", "within") if role in text.options
        }
        self._state: dict = {}
        with naming(self.name):
            self.order = _checked_order(frame.value(text.options["order"], scope_first=True))
            self._names = list(dict.fromkeys(frame.read_by(" + ".join([self._covariate, *self.by_row.values()]))))
            if "history" in text.options:
                frame = _saved(frame.value(text.options["history"], scope_first=True), self._names, frame)
                positions = frame.labels.to_numpy()
            times = frame.complete(self.by_row["time"], "The time", self._state)
            series = self._series(frame)
        if times.nunique() < 2:
            raise term_error(self.name, f"the time {times.name!r} has only one value, so nothing lags. Drop the term.")
        self.columns = pd.DataFrame({name: as_declared(frame.columns[name]) for name in self._names}).set_axis(
            positions
        )
        self._levels = Levels(series)
        self.steps = self._read_steps(times)
        self._fitted = self._record(frame)

    def _read_steps(self, times: pd.Series) -> Steps:
        try:
            return Steps(Setting(self.name, Rows([times]), Rows([times]), Defaults(False)))
        except InlavbError:
            raise term_error(
                self.name,
                f"the time {times.name!r} must hold numbers, dates or ordered classes that are whole steps apart, but "
                f"starts {times.head(3).tolist()}. Convert it with pd.to_datetime or pd.to_numeric, or round it.",
            ) from None

    def _series(self, frame: Frame) -> pd.Series:
        if "within" not in self.by_row:
            return pd.Series(0, frame.labels)
        return frame.complete(self.by_row["within"], "The series", self._state)

    def _places(self, frame: Frame) -> pd.DataFrame:
        """Each row's series, spelt as in the fit, and its step."""
        with naming(self.name):
            times = frame.complete(self.by_row["time"], "The time", self._state)
            codes, new = self._levels.locate(self._series(frame))
        try:
            steps = self.steps.counts(times)
        except InlavbError:
            raise term_error(
                self.name,
                f"some values of the time {times.name!r} are not of the fit's type, or lie between its steps "
                f"({self.steps.description}). Convert or round them.",
            ) from None
        labels = np.concatenate([self._levels.labels.to_numpy(dtype=object), new.to_numpy(dtype=object)])
        return pd.DataFrame({"series": pd.Series(labels[codes], dtype=object), "step": steps})

    def _values(self, frame: Frame) -> Array:
        """The covariate, with NaN where it is missing."""
        known = np.ones(len(frame), dtype=bool)
        for name in () if fills_gaps(self._covariate) else frame.read_by(self._covariate):
            known &= frame.columns[name].notna().to_numpy()
        values = np.full(len(frame), np.nan)
        with naming(self.name):
            if known.any():
                rows = frame.take(np.flatnonzero(known))
                values[known] = numbers(rows.complete(self._covariate, "The covariate", self._state), "The covariate")
        return values

    def _record(self, frame: Frame) -> pd.DataFrame:
        """One value for each series and step that has any."""
        record = self._places(frame).assign(value=self._values(frame)).dropna().drop_duplicates()
        if (repeated := record.duplicated(["series", "step"], keep=False)).any():
            first = record[repeated].iloc[0]
            rivals = record.index[(record["series"] == first["series"]) & (record["step"] == first["step"])]
            raise term_error(
                self.name,
                f"{name_rows(frame.labels[rivals])} have the same {plain_name(self.by_row['time'])!r} but differ in "
                f"{self.name!r}, so its history is ambiguous. Name the columns that tell their series apart in by=.",
            )
        return record

    def can_read(self, frame: Frame) -> bool:
        return set(self._names) <= set(frame.columns)

    def lagged(self, frame: Frame) -> Array:
        """A row for each of the frame's, with the covariate at lags 0 to `order`. It is NaN without a full history."""
        if any(name + ACTUAL in frame.columns for name in frame.read_by(self._covariate)):
            return np.repeat(self._values(frame)[:, None], self.order + 1, axis=1)  # The value has always held.
        actual = {name: frame.columns[name + ACTUAL] for name in self._names if name + ACTUAL in frame.columns}
        frame = replace(frame, columns=frame.columns | actual)
        whole = frame.scope.get(_WHOLE, frame)
        own = self._record(whole if self.can_read(whole) else frame)
        record = pd.concat([own, self._fitted]).drop_duplicates(["series", "step"])
        series, labels = record["series"].factorize()
        order = np.lexsort([record["step"], series])
        series, steps, values = series[order], record["step"].to_numpy()[order], record["value"].to_numpy()[order]

        # In that order, a full history is a run of consecutive steps that ends at the row's own.
        places = self._places(frame)
        wanted = pd.MultiIndex.from_arrays([labels.get_indexer(places["series"]), places["step"]])
        last = pd.MultiIndex.from_arrays([series, steps]).get_indexer(wanted)
        rows = np.flatnonzero(last >= self.order)
        first = last[rows] - self.order
        rows = rows[(series[first] == series[last[rows]]) & (steps[last[rows]] - steps[first] == self.order)]
        lagged = np.full((len(frame), self.order + 1), np.nan)
        lagged[rows] = values[last[rows, None] - np.arange(self.order + 1)]
        return lagged

    @property
    def need(self) -> str:
        """What a row must have, for a message."""
        time = plain_name(self.by_row["time"])
        return f"{self.name!r} at its own {time!r} and at the {self.order} before ({self.steps.description})"


def _checked_order(order: Any) -> int:
    if isinstance(order, bool) or not isinstance(order, Integral) or not 1 <= int(order) <= _LONGEST:
        raise InlavbError(f"order={order!r:.40} must be a whole number of steps from 1 to {_LONGEST}.")
    return int(order)


def _saved(table: Any, names: list[str], frame: Frame) -> Frame:
    if not isinstance(table, pd.DataFrame):
        raise InlavbError("its saved history is no table.")
    return Frame.of(table, names, frame.scope)


def with_full_history(frame: Frame, counted: Array, fate: str) -> tuple[Array, Frame]:
    """The positions of the rows that have every history, and those rows. A warning counts the `counted` others."""
    # New rows need no columns for a term that their prediction leaves out.
    histories = [history for history in frame.scope.get(HISTORIES, {}).values() if history.can_read(frame)]
    full = np.ones(len(frame), dtype=bool)
    if not (histories and len(frame)):
        return np.flatnonzero(full), frame
    for history in histories:
        short = np.isnan(history.lagged(frame)[:, 0])
        if short.all():
            raise term_error(
                history.name,
                f"no row has a full history, which is {history.need}. Add the earlier rows, fill the gaps, or check "
                "time= and by=.",
            )
        if len(lost := frame.labels[short & counted]):
            warn(
                f"Term {history.name!r}: {len(lost):,} of the rows lack a full history, and {fate}: "
                f"{name_rows(lost)}. A row needs {history.need}. To keep them, add the earlier rows with a missing "
                "response, and fill any gaps."
            )
        full &= ~short
    kept = np.flatnonzero(full)
    return kept, replace(frame, scope={**frame.scope, _WHOLE: frame}).take(kept)
