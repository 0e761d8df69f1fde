"""The results that are particular to lag models."""

from functools import cached_property, partial

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._distributions.marginal import COLUMNS
from inlavb._errors import InlavbError
from inlavb._lag.impact_posterior import impact_summaries
from inlavb._lag.predictors import GaussianLagPredictor, LagPredictor
from inlavb._machine import one_blas_thread
from inlavb._model.hyperparameters import View
from inlavb._results.core import table
from inlavb._results.tables import Tables
from inlavb._types import Array
from inlavb.latent._lag import Lag

_IMPACTS = ["direct", "indirect", "total"]


class Impacts(Tables):
    def impacts(self) -> pd.DataFrame:
        """The average effects of each covariate in a lag model, indexed by (impact, term).

        "direct" is the effect of a unit's covariate on that unit, feedback included. "total" is the effect on a unit
        of raising the covariate everywhere, and "indirect" is the difference. They are on the scale of the link.

        >>> import inlavb
        >>> fit = inlavb.fit('CRIME ~ INC + f(POLYID, model="sar")', inlavb.datasets.load("columbus"))
        >>> fit.impacts().index.tolist()
        [('direct', 'INC'), ('indirect', 'INC'), ('total', 'INC')]
        """
        return self._impacts.copy()

    @cached_property
    def _impacts(self) -> pd.DataFrame:
        predictors = [one for one in self._assembly.predictors.values() if isinstance(one, LagPredictor)]
        if not predictors:
            raise InlavbError(
                'impacts() needs a lag term, such as f(id, model="sar"). Without one, each coefficient in fit.fixed is '
                "its covariate's whole effect."
            )
        names = [name for predictor in predictors for name in predictor.covariates]
        if not names:
            raise InlavbError("The formula has no covariate, so there are no impacts. Add one.")
        with one_blas_thread():
            summaries = np.concatenate([self._impacts_of(one) for one in predictors if one.covariates], axis=1)
        return table(summaries, pd.MultiIndex.from_product([_IMPACTS, names], names=["impact", "term"]))

    def _impacts_of(self, predictor: LagPredictor) -> Array:
        pairs = np.array(
            [[self._coefficients.get(name or "", (-1, 0.0)) for name in pair] for pair in predictor.covariates.items()]
        )
        lag, view = predictor.term.lag, predictor.lag_view
        place = view.places[lag.outcome.name] if lag.outcome else slice(0, 0)
        coordinate = place.start if place.stop > place.start else None
        nodes, multipliers = pairs[:, :, 0].astype(np.int64), partial(_multipliers, lag, view)
        return impact_summaries(self._posterior, nodes, pairs[:, :, 1], multipliers, coordinate, self._call.seed)

    def _rows_of(self, predictor: Predictor, inverse_link: bool) -> pd.DataFrame:
        """A Gaussian lag model's rows are its reduced form, as `predict` gives them."""
        if not isinstance(predictor, GaussianLagPredictor):
            return super()._rows_of(predictor, inverse_link)
        observations = predictor.observations
        marginals = predictor.predict(self._posterior, self._assembly.layout, observations.observed, "link", None)
        summaries = np.full((len(observations.index), len(COLUMNS)), np.nan)
        summaries[observations.kept] = marginals.summary()
        return table(summaries, observations.index)


def _multipliers(lag: Lag, view: View, theta: Array) -> Array:
    if lag.outcome is None:
        direct, total = (np.tile([[1.0], [lagged]], len(theta)) for lagged in (0, lag.weights.sums.mean()))
    else:
        values = view.values(theta)[lag.outcome.name]
        direct, total = lag.outcome.direct(values), lag.outcome.total(values)
    return np.array([direct, total - direct, total])
