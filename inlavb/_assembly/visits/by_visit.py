"""A visit's likelihood given its site's other visits, which is what leaving one row out takes away."""

from dataclasses import replace

import numpy as np
import pandas as pd

from inlavb._assembly.visits.sites import Visits
from inlavb._errors import InlavbError
from inlavb._model.design.interface import RowDesign
from inlavb._model.design.matrix import Design
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._model.likelihood.several.block import CoupledBlock
from inlavb._types import Array, Values
from inlavb.families._logistic import logistic_counts
from inlavb.families._visits import RepeatedVisits, site_terms


class VisitLikelihood(Likelihood):
    """Here `eta` has draws, then two numbers, then the rows: the tilt from all but the row itself, and its logit."""

    one_to_one = False
    has_lines = False
    most_draws = 2000  # Each takes a sum over the hidden number, for every visit.

    def __init__(
        self, block: CoupledBlock, family: RepeatedVisits, state: Design, detection: Design, weights: Array | None
    ) -> None:
        super().__init__(block, block.owners)
        assert block.response.site is not None
        self.weights = np.ones(self.count) if weights is None else weights
        self._family = family
        self._state = state
        self._detection = detection
        self._sites = block.response.site

    def weights_without(self, left_out: Array) -> Array:
        if np.intersect1d(self._sites[left_out], self._sites[~left_out]).size:
            raise InlavbError(
                f"A site's visits share its state, so they must be left out together. Give groups={self._family.site!r}"
                ", or a column that groups whole sites. criteria.cpo leaves out one visit at a time."
            )
        return super().weights_without(left_out)

    def predictors(self, design: RowDesign, rows: slice, fields: Array) -> Array:
        needed = np.flatnonzero(np.isin(self._sites, self._sites[rows]))
        needed = needed[np.argsort(self._sites[needed], kind="stable")]
        sites, firsts = np.unique(self._sites[needed], return_index=True)
        logits = self._detection.take(needed).predictor(fields)
        misses = logistic_counts(0.0, self.block.response.trials[needed], logits, 0)[0]
        totals = np.add.reduceat(misses, firsts, axis=1)[:, np.searchsorted(sites, self._sites[rows])]
        own = pd.Index(needed).get_indexer(np.arange(self.count)[rows])
        return np.stack([self._state.take(rows).predictor(fields) + totals - misses[:, own], logits[:, own]], axis=1)

    def log_density(self, rows: slice, eta: Array, values: Values) -> Array:
        response = self.block.response
        others = self._others(rows)
        with_own = self._with_own(others, response.y[rows], response.trials[rows], eta)
        return self.weights[rows] * (with_own - self._without_own(others, eta))

    def cdf(self, rows: slice, eta: Array, values: Values) -> Array:
        y, trials = self.block.response.y[rows], self.block.response.trials[rows]
        others = self._others(rows)
        without_own = self._without_own(others, eta)
        total = np.zeros(without_own.shape)
        for count in range(int(y.max()) + 1):
            some = np.flatnonzero(y >= count)
            theirs = Visits(others.rows[:, some], others.y[:, some], others.trials[:, some])
            with_own = self._with_own(theirs, np.full(len(some), float(count)), trials[some], eta[..., some])
            total[:, some] += np.exp(with_own - without_own[:, some])
        return np.minimum(total, 1)

    def _others(self, rows: slice) -> Visits:
        """A column for each row: its site's visits, with itself emptied."""
        visits = Visits.of(self.block.response, self._sites[rows])
        kept = visits.rows != np.arange(self.count)[rows]
        return replace(visits, y=visits.y * kept, trials=visits.trials * kept)

    def _without_own(self, others: Visits, eta: Array) -> Array:
        return site_terms(self._family, others.y, others.trials, eta[:, 0], 0)[0]

    def _with_own(self, others: Visits, y: Array, trials: Array, eta: Array) -> Array:
        tilt = eta[:, 0] - trials * np.logaddexp(0, eta[:, 1])
        joined = site_terms(self._family, np.vstack([others.y, y]), np.vstack([others.trials, trials]), tilt, 0)
        return y * eta[:, 1] + joined[0]
