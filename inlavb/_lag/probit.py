"""The classical spatial probit: y = 1[y* > 0], where B(Ay* − Dx − offset) is standard normal (LeSage and Pace 2009).

The lag term's nodes are y*. A step has no derivatives, so it is rounded off to Φ(y* / 0.1). That hands 1% of the
noise's variance from ε to the rounding, and moves ρ by less than 1% of itself. Expectation propagation is very
accurate for such steps, and a Gaussian at the mode is far off.
"""

from collections.abc import Collection
from typing import NoReturn

import numpy as np
from scipy import special

from inlavb._assembly.layout import Layout
from inlavb._assembly.observations import Observations
from inlavb._distributions.base import Marginals
from inlavb._distributions.draws import Empirical
from inlavb._errors import InlavbError
from inlavb._formula.frame import Frame
from inlavb._inference.posteriors.base import Posterior
from inlavb._lag.predictors import LagPredictor
from inlavb._lag.probit_rows import ProbitRows, joint_draws
from inlavb._model.hyperparameters import View
from inlavb._model.likelihood.blocks import Block, RowBlock
from inlavb.families._binomial import Binomial
from inlavb.latent._base import Projection, Table, term_error
from inlavb.latent._lag import Sar, Sem, Unspecified
from inlavb.priors._base import Parameter
from inlavb.priors._hyper import Hyper
from inlavb.priors._standard import Fixed

_ROUNDING = 0.1  # In sds of ε. A sharper step would need more nodes than the rows' quadrature has.


def is_classical(observations: Observations) -> bool:
    """Whether a formula's lag term asks for this model."""
    texts = [term.options["classical"] for term in observations.formula.terms if "classical" in term.options]
    values = (observations.observed.value(text, scope_first=True) for text in texts)
    return any(value is True or value is np.True_ for value in values)


class SpatialProbitPredictor(LagPredictor):
    """`fitted` is Dx + offset on all rows. `predict` gives P(y = 1) from the reduced form, using no neighbour's y."""

    by_unit = True

    def _prepare(self, name: str) -> None:
        observations, family = self.observations, self.family
        if self.term.model not in (Sar, Sem):
            raise term_error(name, 'classical=True is for model="sar" or "sem". Use one of those.')
        if not isinstance(family, Binomial) or family.link != "probit" or (observations.response.trials != 1).any():
            raise term_error(
                name,
                'classical=True is the spatial probit model. Give it family=families.Binomial(link="probit") and a '
                "response of 0 or 1, or drop classical=.",
            )
        if observations.weights is not None:
            raise term_error(name, "the spatial probit's log-likelihood is no sum over rows. Drop weights=.")
        super()._prepare(name)
        lag = self.term.lag
        lag.structure = Unspecified(len(observations.everything))
        lag.description = f"classical spatial probit, {lag.description}"
        equation = "y* = rho W y* + X beta + e" if self.term.model is Sar else "y* = X beta + u, u = lambda W u + e"
        lag.notes.append(
            f"{name}: this is the classical spatial probit, {equation}, with y = 1 where y* > 0, and e standard "
            "normal. Impacts are changes in the probability."
        )
        in_order = self.term.panel.rows.T.ravel()
        if len(missing := in_order[~np.isin(in_order, observations.seen)]):
            lag.tables = {".missing": Table(self.term.labels_of(missing), missing)}

    def _hold_sd_if_classes(self) -> None:
        """The model has no sd."""

    @property
    def _rows_with_nodes(self) -> Frame:
        """A row without a response still reaches its neighbours."""
        return self.observations.everything

    def make_blocks(self, layout: Layout) -> list[Block]:
        observations = self.observations
        self.fitted = self.targets(layout, observations.everything)
        self.unseen = np.setdiff1d(np.arange(len(observations.everything)), observations.seen)
        self.unfitted = None
        sharpened = Projection(observations.seen[:, None], np.full((len(observations.seen), 1), 1 / _ROUNDING))
        steps = layout.targets({self.term.name: sharpened}, np.zeros(len(observations.seen))).design
        self.block = RowBlock(self.family, observations.response, steps, None, self.view, self.defaults)
        self.block.steep = True

        held = Hyper("sd", Parameter("sd", Fixed((1 - _ROUNDING**2) ** 0.5)))
        view = View(self.lag_view.hypers | {"sd": held}, self.lag_view.places | {"sd": slice(0, 0)})
        return [self.block, self._prior_of_rows(layout, self.fitted, view)]

    @property
    def has_row_likelihood(self) -> bool:
        return False

    def row_likelihood(self) -> NoReturn:
        raise InlavbError(
            "The rows of a spatial probit model are not independent given their predictors, so DIC, WAIC, CPO, PIT, "
            "quantile residuals and cross-validation do not apply. Compare by the log marginal likelihood."
        )

    def predict(
        self, posterior: Posterior, layout: Layout, frame: Frame, scale: str, parts: Collection[str] | None
    ) -> Marginals:
        """On the scale of the link, the mean of y* over its sd."""
        rows = ProbitRows(self, frame)
        generator = np.random.default_rng(0)
        drawn = joint_draws(posterior, self.targets(layout, rows.frame, parts), generator)
        scores = np.concatenate([rows.means(draws.theta, trends) for draws, trends in drawn])
        if scale == "observation":
            return Empirical.of(1.0 * (scores > generator.standard_normal(scores.shape)))
        return Empirical.of(scores if scale == "link" else special.ndtr(scores))
