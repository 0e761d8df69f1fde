"""The predictors of formulas with a survival response."""

from dataclasses import replace

import numpy as np

from inlavb._assembly.layout import Layout
from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError
from inlavb._formula.fixed import FixedColumns
from inlavb._formula.frame import Frame
from inlavb._hazards.baseline import Baseline
from inlavb._hazards.by_subject import CoxLikelihood
from inlavb._hazards.follow_up import risk_rows
from inlavb._hazards.poisson_form import poisson_block
from inlavb._hazards.risk_sets import risk_sets
from inlavb._hazards.strata import Strata, with_levels
from inlavb._hazards.summed import SummedLikelihood
from inlavb._model.extension import Targets
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._types import Array
from inlavb.families._base import Family, hooks
from inlavb.families._censoring import ProportionalHazards
from inlavb.families._cox import CoxPH, interval_edges
from inlavb.families._response import Response


def hazard_predictor(family: Family) -> type[Predictor] | None:
    """The class for a family of proportional hazards. Any other survival family needs nothing special."""
    if isinstance(family, CoxPH):
        return CoxPredictor
    return HazardPredictor if isinstance(family, ProportionalHazards) else None


def baseline_of(predictor: Predictor) -> Baseline | None:
    return predictor.baseline if isinstance(predictor, CoxPredictor) else None


class HazardPredictor(Predictor):
    """A log hazard ratio. If it follows a marker over time, `fitted` is its value at time 0.

    owners: where the block has several rows for an observed row, the observed row of each.
    """

    can_follow_time = True
    owners: Array | None = None

    def _row_targets(self, layout: Layout, frame: Frame) -> Targets:
        if not self.follows_time:
            return super()._row_targets(layout, frame)
        return self.combine(layout, *self.projections(frame, self.parts, np.zeros(len(frame))))

    @property
    def spells(self) -> Response:
        """The observed rows' times at risk."""
        return self.observations.response

    def _likelihood(self, layout: Layout) -> RowBlock:
        if not self.follows_time:
            return super()._likelihood(layout)
        rows = risk_rows(self, layout, self.observations.observed, self.spells, baseline_of(self))
        if rows.targets.extensions:
            raise InlavbError(
                f"The shared term {rows.targets.extensions[0].component.name!r} has no node for some times at risk. "
                "Model the marker's course with coefficients, such as bs(t, df=4, lower_bound=0, upper_bound=...)."
            )
        self.owners = rows.owners
        weights = self.observations.weights
        weights = None if weights is None else weights[rows.owners]
        return RowBlock(rows.family, rows.response, rows.targets.design, weights, self.view, self.defaults)

    def row_likelihood(self) -> Likelihood:
        likelihood = super().row_likelihood()
        return likelihood if self.owners is None else SummedLikelihood(likelihood.block, self.owners, self.spells)


class CoxPredictor(HazardPredictor):
    """The hazard is exp(η + baseline[k]) in the k-th interval. `targets` and `fitted` leave the baseline out."""

    family: CoxPH
    baseline: Baseline

    def _make_fixed(self) -> FixedColumns:
        fixed = super()._make_fixed()
        observed = self.observations.observed
        columns = hooks(self.family).label_columns()
        self._strata = Strata(columns, observed) if columns else None
        if self._strata is None:
            return fixed
        extended = with_levels(fixed, self._strata, observed)
        if extended is not fixed and self.defaults.r_inla:
            factors = ":".join(f"C({name})" for name in columns)
            self.notes.append(f"As in R-INLA, all strata share one level. Add {factors} to give each its own.")
            return fixed
        return extended

    def _make_own_terms(self, needs_level: bool) -> list[str]:
        name = f"{self.prefix}baseline"
        edges = interval_edges(self.family, self.spells, self.defaults.r_inla)
        self.baseline = Baseline(name, self.family.baseline, edges, self._strata, self.defaults, needs_level)
        if self.baseline.effect is not None:
            self.own_effects[name] = self.baseline.effect
        return ["baseline"]

    @property
    def spells(self) -> Response:
        """Only the order of times matters to a Cox model, so time 0 counts as halfway to the next."""
        response = self.observations.response
        assert response.entry is not None and response.upper is not None
        times = np.r_[response.y, response.entry]
        early = times[times > 0].min() / 2
        upper = np.where(response.upper == 0, early, response.upper)
        return replace(response, y=np.where(response.y == 0, early, response.y), upper=upper)

    def _likelihood(self, layout: Layout) -> RowBlock:
        if self.follows_time:
            return super()._likelihood(layout)
        spells = self.spells
        assert spells.entry is not None
        pieces = risk_sets(self.baseline.edges, spells.entry, spells.y)
        first_nodes = None
        if self.baseline.effect is not None:
            within_term = self.baseline.first_nodes(self.observations.observed)
            first_nodes = layout.components[self.baseline.name].first + within_term
        weights = self.observations.weights
        return poisson_block(spells, pieces, self.fitted.design, first_nodes, weights, self.view, self.defaults)

    def row_likelihood(self) -> Likelihood:
        if self.follows_time:
            return super().row_likelihood()
        return CoxLikelihood(super().row_likelihood().block, self.fitted.design.offset)

    def settled_family(self) -> Family:
        family = self.family
        if type(family) is not CoxPH:  # A subclass of the user's cannot be made again.
            return family
        return CoxPH(cuts=self.baseline.edges[1:-1], baseline=family.baseline, strata=family.strata)
