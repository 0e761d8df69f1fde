"""The predictor of a Cox model of interval-censored times, which have no order and so no partial likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.layout import Layout
from inlavb._assembly.observations import Observations
from inlavb._assembly.prior_book import PriorBook
from inlavb._errors import InlavbError
from inlavb._formula.fixed import FixedColumns
from inlavb._formula.frame import Frame
from inlavb._hazards.cox.flexible import STRATUM, FlexibleHazard, SplineHazard, StepHazard
from inlavb._hazards.predictors import HazardPredictor
from inlavb._hazards.strata import Strata, with_levels
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array
from inlavb.families._base import hooks
from inlavb.families._censoring import last_times, times
from inlavb.families._cox import CoxPH, interval_edges

_MOST_KNOTS = 6  # Enough for a bathtub or two humps. Each is a hyperparameter to integrate over.
_USUAL_PARAMETERS = 11  # Of all strata's splines, unless they are more than that. Beyond, θ's integral is rougher.
_FEWEST_KNOTS = 3  # For a stratum with enough events, however many strata there are.
_MOST_PARAMETERS = 40


def has_intervals(observations: Observations) -> bool:
    """Whether it is a Cox model in which some event is known only to lie between two times."""
    if not isinstance(observations.family, CoxPH):
        return False
    lower, upper, _ = times(observations.response)
    return bool((np.isfinite(upper) & (upper > lower)).any())


class IntervalCoxPredictor(HazardPredictor):
    """The hazard is exp(η) times `hazard`'s baseline, whose hyperparameters are named after `baseline`.

    entries, ends: each stratum's first entry and last time.
    """

    family: CoxPH

    def __init__(self, observations: Observations, prefix: str, book: PriorBook, r_inla: bool) -> None:
        super().__init__(observations, prefix, book, r_inla)
        codes = self.strata_of(observations.observed)
        self._response = replace(observations.response, columns={STRATUM: codes})
        by_stratum = pd.DataFrame({"entry": times(self._response)[2], "end": last_times(self._response)}).groupby(codes)
        self.entries = by_stratum["entry"].min().to_numpy()
        self.ends = by_stratum["end"].max().to_numpy()
        self.hazard = self._choose_hazard()
        self.view = book.view(f"{prefix}baseline", self.hazard.parameters(self._response, self.defaults))
        whose = "the baseline" if self.strata is None else "each stratum's baseline"
        self.notes.append(f"{prefix}Some times are interval censored, so {whose} is {self.hazard.description}.")

    def _make_fixed(self) -> FixedColumns:
        fixed = super()._make_fixed()
        observed = self.observations.observed
        columns = hooks(self.family).label_columns()
        self.strata = Strata(columns, observed) if columns else None
        if self.strata is None:
            return fixed
        if len(self.strata.labels) > _MOST_PARAMETERS:
            raise InlavbError(
                f"With interval censoring each stratum's baseline has parameters of its own, and strata={columns} "
                f"makes {len(self.strata.labels):,} strata, of at most {_MOST_PARAMETERS}. Use a frailty, such as "
                f"(1 | {self.strata.labels.name})."
            )
        return with_levels(fixed, self.strata, observed)

    def _make_own_terms(self, needs_level: bool) -> list[str]:
        if needs_level:
            raise InlavbError(
                "With interval censoring, a Cox model's intercept is the level of its baseline. Drop the 0 or -1 from "
                "the formula."
            )
        return ["baseline"]

    def strata_of(self, frame: Frame) -> Array:
        return np.zeros(len(frame), np.int64) if self.strata is None else self.strata.locate(frame)

    def _choose_hazard(self) -> FlexibleHazard:
        suffixes = [""] if self.strata is None else [f"[{label}]" for label in self.strata.labels]
        if self.family.intervals is None and self.family.cuts is None:
            return SplineHazard(self._response, suffixes, self._knot_count(len(suffixes)))
        edges = interval_edges(self.family, replace(self._response, y=last_times(self._response)), False)
        edges = np.r_[0, edges[edges > self.entries.min()]]
        if (len(edges) - 2) * len(suffixes) > _MOST_PARAMETERS:
            raise InlavbError(
                f"With interval censoring each step of a baseline is a hyperparameter, so it can have at most "
                f"{_MOST_PARAMETERS // len(suffixes) + 1} intervals here, not {len(edges) - 1}. Ask for fewer, or drop "
                "intervals= and cuts= for a smooth baseline."
            )
        return StepHazard(edges, suffixes)

    def _knot_count(self, strata: int) -> int:
        """About the cube root of a stratum's events, as suits a spline (Zhang, Hua and Huang 2010)."""
        events = np.isfinite(times(self._response)[1]).sum() / strata
        affordable = min(max(_USUAL_PARAMETERS // strata, _FEWEST_KNOTS), _MOST_PARAMETERS // strata)
        return int(np.clip(np.cbrt(events) + 0.5, 1, min(_MOST_KNOTS, affordable)))

    def choice(self) -> dict[str, Any]:
        return {"knots": self.hazard.knots} if isinstance(self.hazard, SplineHazard) else {}

    def adopt(self, choice: dict[str, Any]) -> None:
        if not isinstance(self.hazard, SplineHazard):
            raise ValueError("a piecewise baseline has no knots")
        self.hazard.place(np.array(choice["knots"], float))

    def _likelihood(self, layout: Layout) -> RowBlock:
        weights = self.observations.weights
        return RowBlock(self.hazard, self._response, self.fitted.design, weights, self.view, self.defaults)
