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
from inlavb._hazards.cox.partial import PartialLikelihood
from inlavb._hazards.cox.sketch import Sketch
from inlavb._hazards.cox.smooth import free_levels, smooth_rows
from inlavb._hazards.cox.steps import Steps
from inlavb._hazards.poisson_form import Events, poisson_block
from inlavb._hazards.predictors import Episodes, HazardPredictor
from inlavb._hazards.risk_sets import risk_sets
from inlavb._hazards.strata import Strata, with_levels
from inlavb._model.design.interface import RowDesign
from inlavb._model.hyperparameters import View
from inlavb._model.likelihood.blocks import Block, RowBlock
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._types import Array
from inlavb.families._base import Family, hooks
from inlavb.families._cox import CoxPH, interval_edges
from inlavb.families._proportional import ProportionalHazards
from inlavb.families._response import Response
from inlavb.latent._structure import Structure

_MOST_SMOOTH_STRATA = 50  # Each smooth baseline takes a coefficient and dense constraints.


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
    partial: PartialLikelihood | None = None

    @property
    def _takes_partial_likelihood(self) -> bool:
        """A hazard that follows a marker would need every subject's marker at every event."""
        family = self.family
        piecewise = family.intervals is not None or family.cuts is not None or self.defaults.r_inla
        return not piecewise and not any(share.time for share in self.observations.formula.shares)

    def _make_fixed(self) -> FixedColumns:
        fixed = super()._make_fixed()
        observed = self.observations.observed
        columns = hooks(self.family).label_columns()
        self.strata = self._smooth_strata = Strata(columns, observed) if columns else None
        if self.strata is None:
            return fixed
        if self._takes_partial_likelihood and len(self.strata.labels) > _MOST_SMOOTH_STRATA:
            self._smooth_strata = None
            return fixed
        extended = with_levels(fixed, self.strata, observed)
        if extended is not fixed and self.defaults.r_inla:
            factors = ":".join(f"C({name})" for name in columns)
            self.notes.append(f"As in R-INLA, all strata share one level. Add {factors} to give each its own.")
            return fixed
        return extended

    def _make_own_terms(self, needs_level: bool) -> list[str]:
        self._needs_level = needs_level
        self._make_baseline(interval_edges(self.family, self.spells, self.defaults.r_inla))
        if self._takes_partial_likelihood:
            formula = self.observations.formula
            count = 1 if self.strata is None else len(self.strata.labels)
            steps = Steps(self.spells, self.stratum_codes, self._weights, count)
            self.partial = PartialLikelihood(steps, bool(formula.terms or formula.shares))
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
            return self._partial_block(self.partial, episodes, layout)
        spells = episodes.spells
        assert spells.entry is not None
        pieces = risk_sets(self.baseline.edges, spells.entry, spells.y)
        first_nodes = None
        if self.baseline.effect is not None:
            first_nodes = layout.components[self.baseline.name].first + self.groups * self.baseline.width
            first_nodes = first_nodes[episodes.owners]
        weights = None if self.observations.weights is None else self._weights[episodes.owners]
        return poisson_block(spells, pieces, episodes.design, first_nodes, weights, self.view, self.defaults)

    def row_likelihood(self) -> Likelihood:
        if self.follows_time:
            return super().row_likelihood()
        assert self.partial is None  # It has no density for a row: see twin.py.
        return CoxLikelihood(super().row_likelihood().block, self.fitted.design.offset)

    def settled_family(self) -> Family:
        family = self.family
        if self.partial is not None or type(family) is not CoxPH:  # A subclass of the user's cannot be made again.
            return family
        return CoxPH(cuts=self.baseline.edges[1:-1], baseline=family.baseline, strata=family.strata)

    @property
    def levels_name(self) -> str:
        return f"{self.prefix}baseline levels"

    def hidden_structures(self) -> dict[str, Structure]:
        if self.partial is None:
            return {}
        steps = self.partial.steps
        events = np.add.reduceat(steps.weights, self.partial.starts)
        groups = steps.strata[self.partial.starts] * (not self.pools_strata)
        return {self.levels_name: free_levels(events, groups, self.groups.max() + 1, self._needs_level)}

    def make_blocks(self, layout: Layout) -> list[Block]:
        blocks = super().make_blocks(layout)
        return blocks if self.partial is None else [*blocks, self._smooth_block]

    def _partial_block(self, partial: PartialLikelihood, episodes: Episodes, layout: Layout) -> RowBlock:
        """This also makes the smooth baseline's block, from the same relative risks."""
        spells = episodes.spells
        weights = self._weights[episodes.owners]
        groups = self.groups[episodes.owners]
        risks = partial.scaled_risks(spells, groups, weights)
        at_risk = partial.at_risk(spells, self.stratum_codes[episodes.owners], weights)
        first = layout.components[self.levels_name].first
        first_smooth = layout.components[self.baseline.name].first if self.baseline.effect else 0
        nodes = first_smooth, first + len(partial.starts), layout.size
        design, events = smooth_rows(self.baseline, spells, groups, weights, risks, nodes)
        self._smooth_block = self._events_block(design, events, design.offset, None)

        rows = partial.rows(at_risk, risks, episodes.design, first)
        guess = rows.log_exposure + np.log(risks)[rows.owners]
        row_weights = None if self.observations.weights is None else weights[rows.owners]
        return self._events_block(rows.design, rows.events, guess, row_weights)

    def _events_block(self, design: RowDesign, events: Array, guess: Array, weights: Array | None) -> RowBlock:
        counts = Response(events, np.ones(len(events)), self.spells.name)
        return RowBlock(Events(guess), counts, design, weights, View({}, {}), self.defaults)

    def follow(self, sketch: Sketch, layout: Layout) -> bool:
        """See `PartialLikelihood.follow`."""
        assert self.partial is not None
        episodes = self.episodes(layout)
        return self.partial.follow(sketch, episodes.design, self.groups[episodes.owners])

    def choice(self) -> dict[str, Any]:
        if self.partial is None:
            return {}
        return {"edges": self.baseline.edges, "starts": self.partial.starts, "log_risks": self.partial.log_risks}

    def adopt(self, choice: dict[str, Any]) -> None:
        if self.partial is None:
            raise ValueError("a piecewise baseline has no pieces of a partial likelihood")
        edges = np.array(choice["edges"], float)
        if edges.ndim != 1 or edges[0] != 0 or edges[-1] != self.baseline.edges[-1] or not (np.diff(edges) > 0).all():
            raise ValueError("the baseline's intervals do not span the times")
        self._make_baseline(edges)
        self.partial.adopt(np.array(choice["starts"], np.int64), np.array(choice["log_risks"], float))


def with_partial_likelihood(assembly: Assembly) -> list[CoxPredictor]:
    return [one for one in assembly.predictors.values() if isinstance(one, CoxPredictor) and one.partial]
