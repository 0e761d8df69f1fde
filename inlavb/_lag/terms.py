"""A formula's lag term: how its rows meet the units of the weights, and the Durbin columns."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.observations import Observations
from inlavb._assembly.terms import Term
from inlavb._errors import listing, name_rows, suggestion
from inlavb._formula.fixed import FixedColumns
from inlavb._formula.frame import Frame
from inlavb._formula.names import names_in
from inlavb._formula.parse import TermText
from inlavb._lag.panel import Panel
from inlavb._spatial.graphs.for_term import locate
from inlavb._spatial.weights.filters import Filters
from inlavb._types import Array
from inlavb.latent._base import Projection, Rows, naming, term_error
from inlavb.latent._iid import Levels
from inlavb.latent._lag import Lag, LatentSem, Sem
from inlavb.priors._defaults import Defaults


class LagTerm(Term):
    """It is built before the coefficients, by `prepare`, because Durbin columns need its weights.

    ordinary: whether it is a plain latent term, as `sem` is under a family other than the Gaussian.
    panel: of all the data's rows. An ordinary term has one only for Durbin columns.
    filters: the panel's, if there is one.
    """

    lag: Lag
    panel: Panel
    filters: Filters

    def __init__(self, text: TermText, observations: Observations, by_unit: bool) -> None:
        super().__init__(text, observations.observed)
        self._observations, self.ordinary = observations, self.model is Sem and not by_unit
        if "group" in self.by_row and "replicate" not in self.by_row and "group_model" not in self.options:
            self.by_row["replicate"] = self.by_row.pop("group")
        self._period = self.by_row.get("replicate") or self.by_row.get("group")
        if self.ordinary:
            self.model = LatentSem
            return
        for option in ("by", "group", "group_model", "constrain", "constraints"):
            if option in self.by_row or _given(self.options.get(option)):
                raise term_error(
                    self.name,
                    f"a lag model acts on the whole formula, so it takes no {option}=. For a panel, name the period "
                    "with replicate=, and add unit or time effects as terms of their own.",
                )

    def prepare(self, name: str, defaults: Defaults) -> None:
        """`name` is the one that it will be given."""
        everything, unsettled, self.name = self._observations.everything, self.name, name
        super().build(self._observations.observed, everything, defaults, False)
        lag = self.effect
        while not isinstance(lag, Lag):
            lag = lag.inner  # type: ignore[attr-defined]
        self.lag = lag
        self._periods = None if self._period is None else Levels(self._period_of(everything))
        self.filters = lag.filters
        if not self.ordinary or self.has_durbin:
            self._arrange_fitted()
        if not self.ordinary and self._periods is not None:
            lag.description += f", {len(self._periods.labels):,} periods"
        self.name = unsettled

    def _arrange_fitted(self) -> None:
        cells = self._cells(self._observations.everything)[0]
        if (absent := (cells < 0).all(axis=1)).any():
            raise term_error(
                self.name,
                f"the graph has units with no row: {listing(self.lag.graph.labels[absent])}. A lag needs every "
                "neighbour's covariates. Add their rows, in which the response may be missing, or remove those "
                "units from the graph.",
            )
        self.panel = Panel.of(cells, self.lag)
        self.filters = self.panel.filters
        if self.panel.is_balanced:
            return
        if not self.ordinary:
            self.lag.declare(self.filters)
        self.effect.notes.append(
            f"{self.name}: the panel lacks {np.count_nonzero(cells < 0):,} of its {cells.size:,} rows. In each period, "
            "a unit's lag is over the neighbours that have a row then."
        )

    @property
    def has_durbin(self) -> bool:
        return _given(self.lag.durbin)

    def build(self, observed: Frame, everything: Frame, defaults: Defaults, carries_level: bool) -> None:
        """`prepare` has done it."""

    def rows(self, frame: Frame) -> Rows:
        """The periods share the filters. Only an ordinary term has a copy of its nodes for each."""
        rows = super().rows(frame)
        return rows if self.ordinary else replace(rows, replicate=None)

    def project(self, frame: Frame) -> Projection:
        if self.ordinary:
            return super().project(frame)
        return Projection(np.zeros((len(frame), 0), np.int64), np.zeros((len(frame), 0)))

    def _period_of(self, frame: Frame) -> pd.Series:
        with naming(self.name):
            return frame.complete(str(self._period), "The period", self._state)

    def _locate(self, frame: Frame) -> tuple[Array, Array, pd.Index]:
        """Each row's unit and period, and the periods' labels, of which the fitted ones come first."""
        units = locate(self.lag.graph, self.rows(frame).columns[0], self.name)
        if self._periods is None:
            return units, np.zeros(len(frame), np.int64), pd.Index([0])
        periods, new = self._periods.locate(self._period_of(frame))
        return units, periods, self._periods.labels.append(new) if len(new) else self._periods.labels

    def _cells(self, frame: Frame) -> tuple[Array, Array]:
        """By unit and period, the position of the frame's row or -1. Also those periods' codes."""
        units, periods, period_labels = self._locate(frame)
        present, columns = np.unique(periods, return_inverse=True)
        cells = np.full((len(self.lag.graph.labels), len(present)), -1)
        cells[units, columns] = np.arange(len(frame))
        repeated = cells[units, columns] != np.arange(len(frame))
        if not repeated.any():
            return cells, present
        unit = units[repeated].min()
        period = periods[repeated & (units == unit)].min()
        rows = name_rows(frame.labels[(units == unit) & (periods == period)])
        when = "" if self._period is None else f" in the period {listing(period_labels[[period]])}"
        remedy = "Give each unit one row a period." if when else "For a panel, name the period with replicate=."
        name = listing(self.lag.graph.labels[[unit]])
        raise term_error(self.name, f"the unit {name} appears more than once{when}, in {rows}. {remedy}")

    def arrange(self, frame: Frame) -> Panel | None:
        """A frame's panel, if each of its periods is whole: it has every unit once, or those that it had in the fit."""
        if frame is self._observations.everything:
            return self.panel
        units, periods, _ = self._locate(frame)
        if len(np.unique(periods * len(self.lag.graph.labels) + units)) < len(frame):
            return None
        cells, present = self._cells(frame)
        whole = np.asarray((cells >= 0).all(axis=0))
        known = present < self.panel.cells.shape[1]
        whole[known] |= ((cells[:, known] >= 0) == (self.panel.cells[:, present[known]] >= 0)).all(axis=0)
        return Panel.of(cells, self.lag) if whole.all() else None

    def labels_of(self, rows: Array) -> pd.Index:
        """Some of the fitted rows' units, with their periods in a panel."""
        everything = self._observations.everything
        units, periods, period_labels = self._locate(everything)
        labels = self.lag.graph.labels[units[rows]].rename(self.rows(everything).columns[0].name)
        return labels if self._period is None else pd.MultiIndex.from_arrays([labels, period_labels[periods[rows]]])

    def fitted_rows(self, frame: Frame, remedy: str) -> Array:
        """The positions among all the fitted rows of a frame's, which must repeat their covariates."""
        observations = self._observations
        if frame is observations.everything or frame is observations.observed:
            return np.arange(len(frame)) if frame is observations.everything else observations.seen
        units, periods, _ = self._locate(frame)
        other = periods >= self.panel.cells.shape[1]
        rows = self.panel.cells[units, np.where(other, 0, periods)]
        other |= rows < 0
        formula = observations.formula
        texts = [text for term in formula.terms if term is not self.text for text in _inputs(term)]
        for name in names_in(" + ".join([formula.fixed, *texts])):
            if name in observations.everything.columns:
                fitted = observations.everything.columns[name].to_numpy()[rows]
                other |= pd.notna(fitted) & (frame.column(f"`{name}`").to_numpy() != fitted)
        if other.any():
            raise term_error(
                self.name,
                f"the covariates or period of {name_rows(frame.labels[other])} are not those fitted, and a change in "
                f"one unit reaches all the others. {remedy}",
            )
        return rows


def _given(option: Any) -> bool:
    return option is not None and option is not False and option is not np.False_


def _inputs(term: TermText) -> list[str]:
    by_row = (term.options.get(role, "").strip("\"'") for role in ("by", "group", "replicate"))
    return [*term.columns, term.effects or "", *by_row]


WHOLE_PERIODS = "Give one row for every unit of the graph, in each period that you want."


class DurbinColumns(FixedColumns):
    """Some fixed effects, and then W times the `lagged` ones."""

    def __init__(self, fixed: FixedColumns, observations: Observations, term: LagTerm) -> None:
        vars(self).update(vars(fixed))
        self._fixed, self._term, everything = fixed, term, observations.everything
        plain = fixed.observed if everything is observations.observed else fixed.matrix(everything)
        self.lagged = self._choose(term.lag.durbin, plain)
        self._whole = self._with_lags(plain, term.panel)
        self.observed = self._whole[observations.seen]
        self.names = [*self.names, *(f"W*{self.names[place]}" for place in self.lagged)]

    def _choose(self, durbin: Any, plain: Array) -> list[int]:
        lag, names = self._term.lag, self.names
        slopes = [place for place, name in enumerate(names) if name != "Intercept"]
        if isinstance(durbin, bool | np.bool_):
            if not slopes:
                raise lag.error("durbin=True lags the covariates, and the formula has none. Add one, or drop durbin=.")
            self.lagged = slopes
            lags = self._with_lags(plain, self._term.panel)[:, len(names) :]
            scaled = plain / np.maximum(np.abs(plain).max(axis=0), 1e-300)
            left = np.linalg.norm(lags - scaled @ np.linalg.lstsq(scaled, lags)[0], axis=0)
            repeats = left <= 1e-10 * np.linalg.norm(lags, axis=0)
            if repeats.any():
                skipped = listing([names[place] for place in np.compress(repeats, slopes)])
                lag.notes.append(f"{lag.name}: no Durbin column for {skipped}, whose lags repeat other columns.")
            return np.compress(~repeats, slopes).tolist()
        if not isinstance(durbin, str | list | tuple | pd.Index):
            raise lag.error(f"durbin= is a {type(durbin).__name__}. Give True, or a list of covariates' names.")
        known = {term: places for term, places in self.term_places.items() if term != "1"}
        known |= {names[place]: [place] for place in slopes}
        squeezed = {name.replace(" ", ""): places for name, places in known.items()}
        chosen: set[int] = set()
        for name in [durbin] if isinstance(durbin, str) else durbin:
            if str(name).replace(" ", "") not in squeezed:
                raise lag.error(
                    f"durbin= names {name!r}, which is no covariate of the formula. {suggestion(name, known)}"
                )
            chosen.update(squeezed[str(name).replace(" ", "")])
        return sorted(chosen)

    def _with_lags(self, plain: Array, panel: Panel) -> Array:
        return np.hstack([plain, panel.spread(panel.filters.weights.matrix) @ plain[:, self.lagged]])

    def matrix(self, frame: Frame) -> Array:
        if (panel := self._term.arrange(frame)) is not None:
            return self._with_lags(self._fixed.matrix(frame), panel)
        return self._whole[self._term.fitted_rows(frame, WHOLE_PERIODS)]
