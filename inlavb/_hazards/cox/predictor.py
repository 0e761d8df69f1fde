"""The predictor of a Cox model, which has a partial likelihood by default, and otherwise a piecewise one."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._assembly.layout import Layout
from inlavb._assembly.predictor import Predictor
from inlavb._formula.fixed import FixedColumns
from inlavb._hazards.baseline import Baseline
from inlavb._hazards.by_subject import CoxLikelihood
from inlavb._hazards.cox.blocks import PartialBlocks
from inlavb._hazards.cox.findings import partial_findings, refuse_unbounded
from inlavb._hazards.cox.partial import PartialLikelihood
from inlavb._hazards.cox.sketch import Sketch
from inlavb._hazards.cox.smooth import Cohort
from inlavb._hazards.cox.steps import Steps
from inlavb._hazards.poisson_form import poisson_block
from inlavb._hazards.predictors import Episodes, HazardPredictor
from inlavb._hazards.risk_sets import risk_sets
from inlavb._hazards.strata import Strata, with_levels
from inlavb._model.likelihood.blocks import Block, RowBlock
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._types import Array
from inlavb.families._base import Family, hooks
from inlavb.families._cox import CoxPH, interval_edges
from inlavb.families._proportional import ProportionalHazards
from inlavb.families._response import Response
from inlavb.latent._structure import Structure

_MOST_SMOOTH_STRATA = 50  # Each smooth baseline takes a coefficient and dense constraints.
_FEW_STRATA = 5  # So many have their own smooth baselines, however small they are.
_FEW_EVENTS = 5  # In the average stratum. Fewer show no shape.


def hazard_predictor(family: Family) -> type[Predictor] | None:
    """The class for a family of proportional hazards. Any other survival family needs nothing special."""
    if isinstance(family, CoxPH):
        return CoxPredictor
    return HazardPredictor if isinstance(family, ProportionalHazards) else None


class CoxPredictor(HazardPredictor):
    """The hazard is exp(η + baseline[k]) in the k-th interval. `targets` and `fitted` leave the baseline out.

    partial: if the likelihood is the partial one. `baseline` then only smooths the hazard, once the rest is known.
    strata: those of the likelihood. Where they are very many, `baseline` has none.
    """

    family: CoxPH
    baseline: Baseline
    partial: PartialBlocks | None = None

    @property
    def _takes_partial_likelihood(self) -> bool:
        """A hazard that follows a marker would need every subject's marker at every event.

        An excess hazard needs the baseline itself, to weigh it against the expected rate.
        """
        family = self.family
        piecewise = family.intervals is not None or family.cuts is not None or self.defaults.r_inla
        piecewise = piecewise or family.expected is not None
        return not piecewise and not any(share.time for share in self.observations.formula.shares)

    def _make_fixed(self) -> FixedColumns:
        fixed = super()._make_fixed()
        observed = self.observations.observed
        columns = hooks(self.family).label_columns()
        self.strata = self._smooth_strata = Strata(columns, observed) if columns else None
        if self.strata is None:
            return fixed
        if self._takes_partial_likelihood and self._too_small_to_smooth(len(self.strata.labels)):
            self._smooth_strata = None
            return fixed
        extended = with_levels(fixed, self.strata, observed)
        if extended is not fixed and self.defaults.r_inla:
            factors = ":".join(f"C({name})" for name in columns)
            self.notes.append(f"As in R-INLA, all strata share one level. Add {factors} to give each its own.")
            return fixed
        return extended

    def _too_small_to_smooth(self, strata: int) -> bool:
        events = int(np.count_nonzero(self.spells.upper == self.spells.y))
        return strata > _MOST_SMOOTH_STRATA or (strata > _FEW_STRATA and events < _FEW_EVENTS * strata)

    def _make_own_terms(self, needs_level: bool) -> list[str]:
        self._needs_level = needs_level
        if not self._takes_partial_likelihood:
            self._make_baseline(interval_edges(self.family, self.spells, self.defaults.r_inla))
            return ["baseline"]
        count = 1 if self.strata is None else len(self.strata.labels)
        groups = np.arange(count) * (not self.pools_strata)
        self._make_baseline(interval_edges(self.family, self.spells, False, groups.max() + 1))
        formula = self.observations.formula
        steps = Steps(self.spells, self.stratum_codes, self._weights, count)
        likelihood = PartialLikelihood(steps, bool(formula.terms or formula.shares))
        floats = self.baseline.effect is not None and self.family.baseline != "iid"
        self.partial = PartialBlocks(f"{self.prefix}baseline levels", likelihood, groups, floats or not needs_level)
        self.notes.append(self._partial_note())
        return ["baseline"]

    def _make_baseline(self, edges: Array) -> None:
        name = f"{self.prefix}baseline"
        model = self.family.baseline
        self.baseline = Baseline(name, model, edges, self._smooth_strata, self.defaults, self._needs_level)
        if self.baseline.effect is not None:
            self.own_effects[name] = self.baseline.effect

    def _partial_note(self) -> str:
        note = f"{self.prefix}The likelihood is Cox's partial likelihood, with Efron's ties."
        if self.pools_strata:
            assert self.strata is not None
            note += f" It has {len(self.strata.labels):,} strata, which the intercept and the smooth baseline pool."
        return note

    @property
    def pools_strata(self) -> bool:
        return self.strata is not self._smooth_strata

    @cached_property
    def spells(self) -> Response:
        """Only the order of times matters to a Cox model, so time 0 counts as halfway to the next."""
        response = self.observations.response
        assert response.entry is not None and response.upper is not None
        times = np.r_[response.y, response.entry]
        early = times[times > 0].min() / 2
        upper = np.where(response.upper == 0, early, response.upper)
        return replace(response, y=np.where(response.y == 0, early, response.y), upper=upper)

    @cached_property
    def stratum_codes(self) -> Array:
        observed = self.observations.observed
        return np.zeros(len(observed), np.int64) if self.strata is None else self.strata.locate(observed)

    @property
    def groups(self) -> Array:
        """Each observed row's smooth baseline."""
        return self.stratum_codes * (not self.pools_strata)

    @property
    def _weights(self) -> Array:
        weights = self.observations.weights
        return np.ones(len(self.spells.y)) if weights is None else weights

    def follow_up(self, codes: Array) -> tuple[Array, Array]:
        """The first entry and the last time among the observed rows with each code."""
        spells = pd.DataFrame({"entry": self.spells.entry, "end": self.spells.y}).groupby(codes)
        return spells["entry"].min().to_numpy(), spells["end"].max().to_numpy()

    def _likelihood(self, layout: Layout) -> RowBlock:
        if self.follows_time:
            return super()._likelihood(layout)
        episodes = self.episodes(layout)
        if self.partial is not None:
            self._cohort = self._cohort_of(episodes)
            own, self._smooth_block = self.partial.blocks(self._cohort, self.baseline, layout, self.defaults)
            return own
        spells = episodes.spells
        assert spells.entry is not None
        pieces = risk_sets(self.baseline.edges, spells.entry, spells.y)
        first_nodes = None
        if self.baseline.effect is not None:
            first_nodes = layout.components[self.baseline.name].first + self.groups * self.baseline.width
            first_nodes = first_nodes[episodes.owners]
        weights = None if self.observations.weights is None else self._weights[episodes.owners]
        return poisson_block(spells, pieces, episodes.design, first_nodes, weights, self.view, self.defaults)

    def _by_episode(self, by_row: Likelihood) -> Likelihood:
        if self.follows_time:
            return by_row
        assert self.partial is None  # It has no density for a row: see twin.py.
        offset = self.fitted.design.offset
        return CoxLikelihood(by_row.block, offset if self.owners is None else offset[self.owners])

    def settled_family(self) -> Family:
        family = self.family
        if self.partial is not None or type(family) is not CoxPH:  # A subclass of the user's cannot be made again.
            return family
        cuts = self.baseline.edges[1:-1]
        return CoxPH(cuts=cuts, baseline=family.baseline, strata=family.strata, expected=family.expected)

    def hidden_structures(self) -> dict[str, Structure]:
        return {} if self.partial is None else {self.partial.name: self.partial.structure()}

    def make_blocks(self, layout: Layout) -> list[Block]:
        blocks = super().make_blocks(layout)
        return blocks if self.partial is None else [*blocks, self._smooth_block]

    def _cohort_of(self, episodes: Episodes) -> Cohort:
        scaling = self.fitted.scaling
        scaled = np.concatenate([np.zeros(0, np.int64), *(scaling.nodes.values() if scaling else ())])
        owners = episodes.owners
        strata = self.stratum_codes[owners]
        return Cohort(episodes.spells, episodes.design, self._weights[owners], strata, self.groups[owners], scaled)

    def follow(self, sketch: Sketch, layout: Layout) -> bool:
        assert self.partial is not None
        if self.key in layout.components:
            refuse_unbounded(sketch, self._cohort, layout.components[self.key])
        return self.partial.follow(sketch, self._cohort)

    def partial_findings(self, layout: Layout) -> list[str]:
        """Once the pilots are done."""
        assert self.partial is not None
        return partial_findings(self.partial.likelihood, self._cohort, layout.components.get(self.key))

    def choice(self) -> dict[str, Any]:
        return {} if self.partial is None else {"edges": self.baseline.edges} | self.partial.choice()

    def adopt(self, choice: dict[str, Any]) -> None:
        if self.partial is None:
            raise ValueError("a piecewise baseline has no pieces of a partial likelihood")
        edges = np.array(choice["edges"], float)
        if edges.ndim != 1 or edges[0] != 0 or edges[-1] != self.baseline.edges[-1] or not (np.diff(edges) > 0).all():
            raise ValueError("the baseline's intervals do not span the times")
        self._make_baseline(edges)
        self.partial.adopt(choice)


def with_partial_likelihood(assembly: Assembly) -> list[CoxPredictor]:
    return [one for one in assembly.predictors.values() if isinstance(one, CoxPredictor) and one.partial]
