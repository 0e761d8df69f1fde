"""The direct, indirect and total impacts of a lag model's covariates (LeSage and Pace 2009)."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._distributions.draws import Empirical
from inlavb._distributions.marginal import COLUMNS
from inlavb._errors import InlavbError
from inlavb._inference.posteriors.base import Posterior
from inlavb._lag.impact_posterior import impact_summaries
from inlavb._lag.predictors import LagPredictor
from inlavb._lag.probit import SpatialProbitPredictor
from inlavb._lag.probit_rows import ProbitRows, joint_draws
from inlavb._machine import one_blas_thread
from inlavb._model.hyperparameters import View
from inlavb._spatial.weights.filters import Filters
from inlavb._types import Array

_IMPACTS = ["direct", "indirect", "total"]


# Each coefficient's node, or -1 and the value that it is held at.
Places = Mapping[str, tuple[int, float]]


def impact_table(assembly: Assembly, posterior: Posterior, coefficients: Places, seed: int) -> pd.DataFrame:
    predictors = [one for one in assembly.predictors.values() if isinstance(one, LagPredictor)]
    if not predictors:
        raise InlavbError(
            'impacts() needs a lag term, such as f(id, model="sar"). Without one, each coefficient in fit.fixed is '
            "its covariate's whole effect."
        )
    names = [name for predictor in predictors for name in predictor.covariates]
    if not names:
        raise InlavbError("The formula has no covariate, so there are no impacts. Add one.")
    with one_blas_thread():
        summaries = [_impacts_of(one, posterior, coefficients, seed) for one in predictors if one.covariates]
    index = pd.MultiIndex.from_product([_IMPACTS, names], names=["impact", "term"])
    return pd.DataFrame(np.concatenate(summaries, axis=1).reshape(len(index), -1), index, COLUMNS)


def _impacts_of(predictor: LagPredictor, posterior: Posterior, coefficients: Places, seed: int) -> Array:
    pairs = np.array(
        [[coefficients.get(name or "", (-1, 0.0)) for name in pair] for pair in predictor.covariates.items()]
    )
    nodes, held = pairs[:, :, 0].astype(np.int64), pairs[:, :, 1]
    if isinstance(predictor, SpatialProbitPredictor):
        return _on_probabilities(predictor, posterior, nodes, held, seed)
    filters, view = predictor.term.filters, predictor.lag_view
    place = view.places[filters.outcome.name] if filters.outcome else slice(0, 0)
    coordinate = place.start if place.stop > place.start else None
    return impact_summaries(posterior, nodes, held, partial(_multipliers, filters, view), coordinate, seed)


def _on_probabilities(predictor: LagPredictor, posterior: Posterior, nodes: Array, held: Array, seed: int) -> Array:
    """Each row's slope depends on its whole predictor, so these come from joint draws."""
    rows = ProbitRows(predictor, predictor.observations.everything)
    impacts = []
    for draws, trends in joint_draws(posterior, predictor.fitted, np.random.default_rng(seed)):
        pairs = np.where(nodes < 0, held, draws.fields[:, nodes])
        impacts.append(np.einsum("ikd,dck->idc", rows.multipliers(draws.theta, trends), pairs))
    return np.array([Empirical.of(kind).summary() for kind in np.concatenate(impacts, axis=1)])


def _multipliers(filters: Filters, view: View, theta: Array) -> Array:
    if filters.outcome is None:
        direct, total = (np.tile([[1.0], [lagged]], len(theta)) for lagged in (0, filters.weights.sums.mean()))
    else:
        values = view.values(theta)[filters.outcome.name]
        direct, total = filters.outcome.direct(values), filters.outcome.total(values)
    return np.array([direct, total - direct, total])
