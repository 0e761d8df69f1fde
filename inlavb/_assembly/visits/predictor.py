"""A formula for the state of sites that were visited several times."""

from dataclasses import replace

import numpy as np

from inlavb._assembly.layout import Layout
from inlavb._assembly.observations import Observations
from inlavb._assembly.parameters import PredictorWithParameters
from inlavb._assembly.prior_book import PriorBook
from inlavb._assembly.visits.by_visit import VisitLikelihood
from inlavb._assembly.visits.sites import group_sites
from inlavb._errors import InlavbError, listing, name_rows, warn
from inlavb._machine import memory_limit
from inlavb._model.design.sums import stacked
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._model.likelihood.several.block import CoupledBlock
from inlavb._types import Array
from inlavb.families._base import Family
from inlavb.families._visits import RepeatedVisits, state_name

_BYTES_A_RIDGE = 400  # With its share of a batch's tables, beside its own columns and loadings.


class VisitsPredictor(PredictorWithParameters):
    """η must be the same on all of a site's rows."""

    family: RepeatedVisits
    can_shadow = False

    def __init__(self, observations: Observations, prefix: str, book: PriorBook, r_inla: bool) -> None:
        super().__init__(observations, prefix, book, r_inla)
        response, state = observations.response, state_name(self.family)
        observations.observed.complete(f"`{self.family.site}`", "The site")
        assert response.site is not None
        self._firsts = np.unique(response.site, return_index=True)[1][response.site]
        if observations.weights is not None:
            self._refuse_changes(observations.weights, "The weight", "A weight counts a whole site: give it one.")
        if np.bincount(response.site, response.trials).max() < 2:
            warn(
                f"No site of {self.family.site!r} has more than one visit with a response, so {state} and detection "
                "are not identified apart: the data tell only their product, and the priors and the links do the "
                "rest. Give repeated visits, or fit one row a site with family='binomial' or 'poisson'."
            )
        elif not response.y.any():
            warn(
                f"The response {response.name!r} is 0 at every visit, so {state} and detection are not identified "
                "apart: either may be near 0. Their posteriors follow their priors."
            )

    def _observations_for(self, name: str, family: Family) -> Observations:
        """A visit that was missed has no conditions to record."""
        own = super()._observations_for(name, family)
        own.everything = own.observed
        own.kept = own.kept[own.seen]
        own.seen = np.arange(len(own.seen))
        return own

    def _likelihood(self, layout: Layout) -> RowBlock:
        design = self.fitted.design
        self._state = replace(design, offset=design.offset + self.observations.log_exposure)
        self._detection = self.parameters["detection"].fitted.design
        self._refuse_visit_covariates()
        groups = group_sites(self.family, self.observations.response, self._detection)
        predictors = stacked([self._state, self._detection])
        sizes = np.array([group.places.shape for group in groups], float)
        ridges = sizes[:, 1] @ (sizes[:, 0] * (sizes[:, 0] + 1) * (sizes[:, 0] + 2) / 6)
        if ridges * (_BYTES_A_RIDGE + 32 * (predictors.dense.shape[1] + sizes[:, 0].max())) > memory_limit():
            raise InlavbError(
                f"The formula for 'detection' lets up to {sizes[:, 0].max() - 1:.0f} visits of a site differ freely, "
                "and the work grows with the cube of that. Give it fewer nodes, with bins= or a spline such as "
                "bs(day, df=5), or pool the visits into longer occasions."
            )
        return self._coupled(predictors, groups, self.observations.weights)

    def _refuse_visit_covariates(self) -> None:
        observations = self.observations
        field = np.random.default_rng(0).standard_normal((1, self._state.size))
        changed = self._changes(self._state.predictor(field)[0])
        if changed.any():
            read = observations.observed.read_by(observations.formula.code.partition("~")[2])
            read += [str(name) for name in observations.options.values() if name in observations.observed.columns]
            columns = observations.observed.columns
            names = [name for name in read if self._changes(columns[name].factorize()[0]).any()]
            subject = f"The column {listing(names)}" if names else "The offset or exposure"
            remedy = f"The main formula is for the site's {state_name(self.family)}: move it to detection='~ ...'."
            self._refuse_changes(self._state.predictor(field)[0], subject, remedy)

    def _changes(self, by_row: Array) -> Array:
        return np.abs(by_row - by_row[self._firsts]) > 1e-12 * np.abs(by_row).max()

    def _refuse_changes(self, by_row: Array, subject: str, remedy: str) -> None:
        if (changed := self._changes(by_row)).any():
            rows = name_rows(self.observations.observed.labels[changed])
            raise InlavbError(
                f"{subject} differs between visits to one site of {self.family.site!r}, in {rows}. {remedy}"
            )

    def row_likelihood(self) -> Likelihood:
        assert isinstance(self.block, CoupledBlock)
        return VisitLikelihood(self.block, self.family, self._state, self._detection, self.observations.weights)
