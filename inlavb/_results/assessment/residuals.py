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
    r"""A residual for each row.

    The default is the normal score of the response in its predictive distribution F, with that row left out:

    .. math:: r_i = \Phi^{-1}(F(y_i \mid y_{-i})).

    It is drawn at random within a count's step or a censored value's range. These residuals are standard normal under
    the model, whatever the family.

    Parameters
    ----------
    kind : {"quantile", "response", "pearson", "martingale", "deviance"}
        "response" is y less its expectation, with any exposure, trials and extra zeros, and "pearson" is that over the
        family's sd. For survival times, "martingale" is the row's events less its cumulative hazard, and "deviance" is
        that made more symmetric.
    response : str, optional
        One formula's residuals, in place of all.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Returns
    -------
    Series
        Indexed as `fitted` is, with NaN where there is no response.

    References
    ----------
    Dunn and Smyth (1996).

    Examples
    --------
    >>> import inlavb
    >>> counties = inlavb.datasets.load("nc_sids")
    >>> residuals = inlavb.fit("SID74 ~ 1", counties, "poisson", exposure="BIR74").residuals()
    >>> counties.NAME[residuals.idxmax()], bool(residuals.max() > 4)
    ('Anson', True)
    """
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
