"""Residuals of each kind, indexed like the data."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._machine import one_blas_thread
from inlavb._results.assessment.expectations import pearson_residuals, response_residuals
from inlavb._results.assessment.martingale import deviance_residuals, martingale_residuals
from inlavb._results.assessment.quantile_residuals import quantile_residuals
from inlavb._results.core import by_response
from inlavb._results.prediction.new_rows import checked_choice
from inlavb._results.state import FitState
from inlavb._types import Array

# Each gives a residual for each of a predictor's observed rows, or raises an error that says why it cannot.
KINDS: dict[str, Callable[[FitState, Predictor, np.random.Generator], Array]] = {
    "quantile": quantile_residuals,
    "response": response_residuals,
    "pearson": pearson_residuals,
    "martingale": martingale_residuals,
    "deviance": deviance_residuals,
}


def residuals(state: FitState, kind: str, response: str | None, seed: int | None) -> pd.Series:
    checked_choice("kind", kind, KINDS)
    predictors = state.assembly.predictors if response is None else {"": state.predictor(response)}
    return by_response({key: residuals_of(state, predictor, kind, seed) for key, predictor in predictors.items()})


def residuals_of(state: FitState, predictor: Predictor, kind: str, seed: int | None) -> pd.Series:
    observations = predictor.observations
    # Each response has a stream of its own. None is that of `default_rng(seed)`, which may have simulated the data.
    place = list(state.assembly.predictors.values()).index(predictor)
    generator = state.generator(seed).spawn(place + 1)[place]
    values = np.full(len(observations.index), np.nan)
    with one_blas_thread():
        values[observations.kept[observations.seen]] = KINDS[kind](state, predictor, generator)
    return pd.Series(values, observations.index, name=f"{kind} residual")
