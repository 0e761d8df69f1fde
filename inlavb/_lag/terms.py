"""A formula's lag term: how its rows meet the units of the weights, and the Durbin columns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._assembly.observations import Observations
from inlavb._assembly.terms import Term
from inlavb._errors import listing, name_rows, suggestion
from inlavb._formula.fixed import FixedColumns
from inlavb._formula.frame import Frame
from inlavb._formula.parse import TermText, names_in
from inlavb._spatial.graphs.for_term import locate
from inlavb._types import Array
from inlavb.latent._base import Projection, naming, term_error
from inlavb.latent._iid import Levels
from inlavb.latent._lag import Lag, LatentSem, Sem
from inlavb.priors._defaults import Defaults


@dataclass(frozen=True)
class Panel:
    """`rows[unit, period]` is the position of that row. A cross-section has one period."""

    rows: Array

    def spread(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Weights between units, as weights between the rows of each period."""
        links = matrix.tocoo()
        places = self.rows[links.row].ravel(), self.rows[links.col].ravel()
        return sparse.csr_array((np.repeat(links.data, self.rows.shape[1]), places), (self.rows.size,) * 2)

    def apply(self, function: Callable[[Array], Array], columns: Array) -> Array:
        """A function of columns over the units, in each period of columns over the rows."""
        result, stacked = np.empty(columns.shape), columns[self.rows]
        result[self.rows] = function(stacked.reshape(len(stacked), -1)).reshape(stacked.shape)
        return result


class LagTerm(Term):
    """It is built before the coefficients, by `prepare`, because Durbin columns need its weights.

    ordinary: whether it is a plain latent term, as `sem` is under a family other than the Gaussian.
    panel: of all the data's rows. An ordinary term has one only for Durbin columns.
    """

    lag: Lag
    panel: Panel

    def __init__(self, text: TermText, observations: Observations, gaussian: bool) -> None:
        super().__init__(text, observations.observed)
        self._observations, self.ordinary = observations, self.model is Sem and not gaussian
        if "group" in self.by_row and "replicate" not in self.by_row and "group_model" not in self.options:
            self.by_row["replicate"] = self.by_row.pop("group")
        self._period = self.by_row.get("replicate") or self.by_row.get("group")
        if self.ordinary:
            self.model = LatentSem
            return
        self.by_row.pop("replicate", None)
        for option in (*self.by_row, "group_model", "constrain", "constraints"):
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
        if not self.ordinary or self.has_durbin:
            self.panel = self.arrange(everything)
        if not self.ordinary and self._periods is not None:
            lag.description += f", {len(self._periods.labels):,} periods"
        self.name = unsettled

    @property
    def has_durbin(self) -> bool:
        return _given(self.lag.durbin)

    def build(self, observed: Frame, everything: Frame, defaults: Defaults, carries_level: bool) -> None:
        """`prepare` has done it."""

    def project(self, frame: Frame) -> Projection:
        if self.ordinary:
            return super().project(frame)
        return Projection(np.zeros((len(frame), 0), np.int64), np.zeros((len(frame), 0)))

    def _period_of(self, frame: Frame) -> pd.Series:
        with naming(self.name):
            return frame.complete(str(self._period), "The period", self._state)

    def _cells(self, frame: Frame) -> tuple[Array, Array, pd.Index]:
        """Each row's unit and period, and the periods' labels, of which the fitted ones come first."""
        units = locate(self.lag.graph, self.rows(frame).columns[0], self.name)
        if self._periods is None:
            return units, np.zeros(len(frame), np.int64), pd.Index([0])
        periods, new = self._periods.locate(self._period_of(frame))
        return units, periods, self._periods.labels.append(new) if len(new) else self._periods.labels

    def is_whole(self, frame: Frame) -> bool:
        """Whether each of a frame's periods has each unit once."""
        units, periods, _ = self._cells(frame)
        size = self.lag.weights.size
        return len(np.unique(periods * size + units)) == len(frame) == size * len(np.unique(periods))

    def arrange(self, frame: Frame) -> Panel:
        units, periods, period_labels = self._cells(frame)
        present, periods = np.unique(periods, return_inverse=True)
        labels, cells = self.lag.graph.labels, units * len(present) + periods
        counts = np.bincount(cells, minlength=len(labels) * len(present)).reshape(len(labels), -1)
        if (counts == 1).all():
            return Panel(np.argsort(cells).reshape(counts.shape))
        unit, period = np.argwhere(counts > 1 if counts.max() > 1 else counts == 0)[0]
        when = "" if self._period is None else f" in the period {listing(period_labels[present[[period]]])}"
        if counts.max() > 1:
            rows = name_rows(frame.labels[cells == unit * len(present) + period])
            remedy = "Give each unit one row a period." if when else "For a panel, name the period with replicate=."
            raise term_error(
                self.name, f"the unit {listing(labels[[unit]])} appears more than once{when}, in {rows}. {remedy}"
            )
        raise term_error(
            self.name,
            f"the graph has units with no row{when}: {listing(labels[counts[:, period] == 0])}. A lag needs every "
            "neighbour's values. Add their rows, or remove those units from the graph.",
        )

    def fitted_rows(self, frame: Frame, remedy: str) -> Array:
        """The positions among all the fitted rows of a frame's, which must repeat their covariates."""
        observations = self._observations
        if frame is observations.everything or frame is observations.observed:
            return np.arange(len(frame)) if frame is observations.everything else observations.seen
        units, periods, _ = self._cells(frame)
        other = periods >= self.panel.rows.shape[1]
        rows, formula = self.panel.rows[units, np.where(other, 0, periods)], observations.formula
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
        return np.hstack([plain, panel.spread(self._term.lag.weights.matrix) @ plain[:, self.lagged]])

    def matrix(self, frame: Frame) -> Array:
        if self._term.is_whole(frame):
            return self._with_lags(self._fixed.matrix(frame), self._term.arrange(frame))
        return self._whole[self._term.fitted_rows(frame, WHOLE_PERIODS)]
