"""The predictors of formulas with a survival response."""

from dataclasses import dataclass

import numpy as np

from inlavb._assembly.layout import Layout
from inlavb._assembly.predictor import Predictor
from inlavb._assembly.terms import Term
from inlavb._errors import InlavbError
from inlavb._formula.frame import Frame
from inlavb._formula.parse import TermText
from inlavb._hazards.baseline import Baseline
from inlavb._hazards.follow_up import risk_rows
from inlavb._hazards.summed import SummedLikelihood
from inlavb._hazards.varying import VaryingTerm, at_times, cuts_of, split_spells
from inlavb._model.design.matrix import Design
from inlavb._model.extension import Targets
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._types import Array
from inlavb.families._base import Family
from inlavb.families._response import Response


@dataclass(frozen=True)
class Episodes:
    """Spells at risk in each of which the predictor stays the same. `owners` are their observed rows, in order."""

    owners: Array
    spells: Response
    design: Design


def baseline_of(predictor: Predictor) -> Baseline | None:
    return predictor.baseline if isinstance(predictor, HazardPredictor) else None


class HazardPredictor(Predictor):
    """A log hazard ratio. If it changes over time, with a marker or by `varying`, `fitted` is its value at time 0.

    owners: where the block has several rows for an observed row, the observed row of each.
    """

    can_follow_time = True
    owners: Array | None = None
    baseline: Baseline | None = None  # Only a Cox model has one.

    def _make_term(self, text: TermText) -> Term:
        if text.call != "varying" or not self.can_share:  # A lag model takes neither.
            return super()._make_term(text)
        return VaryingTerm(text, self.observations.observed, self.spells, self.fixed.observed)

    def _row_targets(self, layout: Layout, frame: Frame) -> Targets:
        if not self.follows_time:
            return super()._row_targets(layout, frame)
        return self.combine(layout, *self.projections(frame, self.parts, np.zeros(len(frame))))

    @property
    def spells(self) -> Response:
        """The observed rows' times at risk."""
        return self.observations.response

    def episodes(self, layout: Layout) -> Episodes:
        cuts = cuts_of(self)
        if not len(cuts):
            return Episodes(np.arange(len(self.spells.y)), self.spells, self.fitted.design)
        self.owners, spells = split_spells(self.spells, cuts)
        return Episodes(self.owners, spells, at_times(self, layout, self.fitted.design.take(self.owners), spells.y))

    def _likelihood(self, layout: Layout) -> RowBlock:
        if self.follows_time:
            return self._by_quadrature(layout)
        if not len(cuts_of(self)):
            return super()._likelihood(layout)
        episodes = self.episodes(layout)
        return self._owned_block(self.family, episodes.spells, episodes.design)

    def _by_quadrature(self, layout: Layout) -> RowBlock:
        rows = risk_rows(self, layout, self.observations.observed, self.spells, self.baseline)
        if rows.targets.extensions:
            raise InlavbError(
                f"The shared term {rows.targets.extensions[0].component.name!r} has no node for some times at risk. "
                "Model the marker's course with coefficients, such as bs(t, df=4, lower_bound=0, upper_bound=...)."
            )
        self.owners = rows.owners
        return self._owned_block(rows.family, rows.response, rows.targets.design)

    def _owned_block(self, family: Family, response: Response, design: Design) -> RowBlock:
        weights = self.observations.weights
        weights = None if weights is None else weights[self.owners]
        return RowBlock(family, response, design, weights, self.view, self.defaults)

    def row_likelihood(self) -> Likelihood:
        likelihood = self._by_episode(super().row_likelihood())
        if self.owners is None:
            return likelihood
        spells = self.spells
        return SummedLikelihood(
            likelihood, self.owners, spells.y == (spells.y if spells.upper is None else spells.upper)
        )

    def _by_episode(self, by_row: Likelihood) -> Likelihood:
        """From the likelihood of the block's own rows."""
        return by_row
