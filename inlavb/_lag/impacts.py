"""The direct, indirect and total impacts of a lag model's covariates (LeSage and Pace 2009)."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from inlavb._assembly.assemble import Assembly
from inlavb._distributions.marginal import COLUMNS
from inlavb._errors import InlavbError
from inlavb._inference.posteriors.base import Posterior
from inlavb._lag.impact_posterior import impact_summaries
from inlavb._lag.predictors import LagPredictor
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
    filters, view = predictor.term.filters, predictor.lag_view
    place = view.places[filters.outcome.name] if filters.outcome else slice(0, 0)
    coordinate = place.start if place.stop > place.start else None
    nodes, multipliers = pairs[:, :, 0].astype(np.int64), partial(_multipliers, filters, view)
    return impact_summaries(posterior, nodes, pairs[:, :, 1], multipliers, coordinate, seed)


def _multipliers(filters: Filters, view: View, theta: Array) -> Array:
    if filters.outcome is None:
        direct, total = (np.tile([[1.0], [lagged]], len(theta)) for lagged in (0, filters.weights.sums.mean()))
    else:
        values = view.values(theta)[filters.outcome.name]
        direct, total = filters.outcome.direct(values), filters.outcome.total(values)
    return np.array([direct, total - direct, total])
