"""The rows that a user asks about after the fit, and the options that go with them."""

import sys
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.history import with_full_history
from inlavb._assembly.observations import check_roles
from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError, name_rows, suggestion
from inlavb._formula.cleaning import active_geometry, as_frame
from inlavb._hazards.curves import refuse_draws_of_times
from inlavb._inference.posteriors.target_draws import by_draw
from inlavb._types import Array, Values
from inlavb.families._base import hooks
from inlavb.families._response import Response


class NewRows:
    """`frame` holds the rows at the positions `kept` of `data`: all but the empty ones, and any that lack a history."""

    def __init__(self, predictor: Predictor, data: Any, by_row: Mapping[str, Any], scale: str = "link") -> None:
        given = {role: value for role, value in by_row.items() if value is not None}
        check_roles(predictor.family, given)
        for role in ("exposure", "trials"):
            if role in given and scale not in ("observation", "mean"):
                raise InlavbError(
                    f"{role}= has no part in scale={scale!r}. Use scale='observation' or 'mean', or drop {role}=."
                )
        self.data = as_frame(data)
        empty = predictor.observations.frame_of(self.data, {}).empty_rows(self.data)
        # A frame with no columns can still ask for the intercept.
        self.kept = np.flatnonzero(~empty | self.data.columns.empty)
        frame = predictor.observations.frame_of(self.data, given).take(self.kept)
        full, self.frame = with_full_history(frame, np.ones(len(frame), dtype=bool), "get no value")
        self.kept = self.kept[full]

    def spread(self, values: Array) -> Array:
        """Values on the kept rows, among NaN for the others."""
        full = np.full((len(self.data), *values.shape[1:]), np.nan)
        full[self.kept] = values
        return full

    def table(self, values: Array, columns: list[str], inner: pd.Index | None = None) -> pd.DataFrame:
        """Indexed like the data, with one more level for `inner`, which is then the second axis of `values`."""
        index = self.data.index
        if inner is not None:
            levels = [index.get_level_values(level).repeat(len(inner)) for level in range(index.nlevels)]
            names = ["row"] if index.names == [None] else index.names
            tiled = inner[np.tile(np.arange(len(inner)), len(index))]
            index = pd.MultiIndex.from_arrays([*levels, tiled], names=[*names, inner.name])
        return pd.DataFrame(self.spread(values).reshape(-1, len(columns)), index, columns)

    def with_geometry(self, table: pd.DataFrame) -> pd.DataFrame:
        name = active_geometry(self.data)
        if name is None:
            return table
        table[name] = self.data[name].array.repeat(len(table) // max(len(self.data), 1))
        return sys.modules["geopandas"].GeoDataFrame(table, geometry=name)


class FittedRows(NewRows):
    """The fit's own rows, with the exposures, trials and offsets that it took."""

    def __init__(self, predictor: Predictor) -> None:
        self.data = pd.DataFrame(index=predictor.observations.index)
        self.kept = predictor.observations.kept
        self.frame = predictor.observations.everything


class ObservedRows(FittedRows):
    """Those of the fit's own rows that have a response."""

    def __init__(self, predictor: Predictor) -> None:
        super().__init__(predictor)
        self.kept = self.kept[predictor.observations.seen]
        self.frame = predictor.observations.observed


class Observer:
    """New observations on some rows, and their moments, given their predictors, which leave out the exposure.

    `varying` holds, by draw and row, the parameters that have a formula.
    """

    def __init__(self, predictor: Predictor, rows: NewRows) -> None:
        refuse_draws_of_times(predictor)
        observations, frame, self._predictor = predictor.observations, rows.frame, predictor
        fitted = observations.response
        blank = Response(np.zeros(len(frame)), np.ones(len(frame)), fitted.name, frame.labels, levels=fitted.levels)
        self._response, self._log_exposure = observations.describe(blank, frame), observations.exposure_of(frame)
        self.trials = trials = self._response.trials
        if (bad := (trials < 0) | (trials != np.round(trials))).any():
            raise InlavbError(f"The trials are impossible in {name_rows(frame.labels[bad])}. Give whole numbers.")
        if self._response.columns:  # The family checks its own columns beside a response that it has accepted.
            predictor.family.validate(replace(self._response, y=np.resize(fitted.y, len(frame))))

    def draw(self, rows: slice, theta: Array, eta: Array, varying: Values, generator: np.random.Generator) -> Array:
        values = by_draw(self._predictor.view, theta) | varying
        levels = self._response.levels
        drawn = self._predictor.family.sample(
            self._response.take(rows), eta + self._log_exposure[rows], values, generator
        )
        if levels is not None and np.asarray(levels).dtype.kind in "iuf":
            return np.asarray(levels, dtype=float)[drawn.astype(np.intp)]
        return drawn

    def moments(self, rows: Array | slice, theta: Array, eta: Array, varying: Values) -> tuple[Array, Array]:
        """The response's expectation and variance, by draw and row, with its exposure, trials and zeros."""
        values = by_draw(self._predictor.view, theta) | varying
        with np.errstate(over="ignore"):
            return self._predictor.family.moments(self._response.take(rows), eta + self._log_exposure[rows], values)

    def normal_variance(self, theta: Array) -> Array:
        """The noise of a Gaussian family, by θ and row."""
        values, eta = by_draw(self._predictor.view, theta), np.zeros((len(theta), len(self._response.y)))
        return -1 / hooks(self._predictor.family).derivatives(self._response, eta, values, 2)[2]


def checked_choice(option: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InlavbError(f"There is no {option}={value!r}. {suggestion(value, choices, 60)}")
    return value


def checked_names(option: str, given: Any, choices: Collection[str]) -> list[str]:
    """One name or several, without repeats."""
    names = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not names:
        raise InlavbError(f"{option}= is empty. Leave it out to have them all.")
    return list(dict.fromkeys(checked_choice(option, name, choices) for name in names))


def checked_numbers(option: str, given: Any) -> Array:
    """One finite number or several."""
    try:
        dated = np.asarray(given).dtype.kind in "mMb"
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        dated, values = False, np.full(1, np.nan)
    if dated or values.ndim != 1 or not np.isfinite(values).all():
        raise InlavbError(f"{option} must be a finite number or a list of them, but is {given!r:.80}.")
    return values
