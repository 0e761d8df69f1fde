"""Results from the response's expectation and variance: response and Pearson residuals, and R²."""

import numpy as np
import pandas as pd

from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError
from inlavb._hazards.cox.predictor import CoxPredictor
from inlavb._machine import one_blas_thread
from inlavb._results.core import table
from inlavb._results.draw_summaries import summarise
from inlavb._results.own_rows import PredictsItself, row_marginals
from inlavb._results.prediction.joint import JointRows, batches, draw_count, row_cost
from inlavb._results.prediction.new_rows import ObservedRows
from inlavb._results.state import FitState
from inlavb._types import Array
from inlavb.families._base import hooks

_DRAWS_IN_ALL = 20_000_000  # Draws times rows.
_DRAWS_FOR_MEANS = 4_000_000  # The same where only their means are wanted.
_FEWEST_DRAWS = 200  # A row's mean is then good to 0.07 of its posterior sd, which is far less than the response's.


def response_residuals(state: FitState, predictor: Predictor, generator: np.random.Generator) -> Array:
    values = exact_values(predictor)
    mean = _exact_means(state, predictor)
    return values - (_drawn_moments(state, predictor, generator)[0] if mean is None else mean)


def pearson_residuals(state: FitState, predictor: Predictor, generator: np.random.Generator) -> Array:
    values, observations = exact_values(predictor), predictor.observations
    mean = _exact_means(state, predictor)
    if isinstance(predictor, PredictsItself):
        frame = observations.everything
        noisy = predictor.predict(state.posterior, state.assembly.layout, frame, "observation", None)
        return (values - mean) / noisy.summary()[observations.seen, 1]
    drawn_mean, variance = _drawn_moments(state, predictor, generator)
    _require_finite(predictor, variance, "variance")
    return (values - (drawn_mean if mean is None else mean)) / np.sqrt(variance)


def r2(state: FitState, response: str | None, seed: int | None) -> pd.DataFrame:
    r"""Bayesian R²: the share of the response's variance that the model explains, latent terms included.

    .. math:: R^2 = \frac{\operatorname{var}_i \mu_i}{\operatorname{var}_i \mu_i + \operatorname{mean}_i v_i},

    in each posterior draw, where μ and v are the rows' expectations and variances.

    Parameters
    ----------
    response : str, optional
        One formula's, in place of all.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Returns
    -------
    DataFrame
        One row, or one for each response that is no survival time.

    References
    ----------
    Gelman et al. (2019).

    Examples
    --------
    >>> import inlavb
    >>> areas = inlavb.datasets.load("columbus")
    >>> inlavb.fit("CRIME ~ INC", areas).r2()["mean"].round(1).tolist()
    [0.5]
    """
    predictors = list(state.assembly.predictors.values()) if response is None else [state.predictor(response)]
    if len(predictors) == 1:
        names = pd.Index(["r2"])
    else:  # A joint model's markers have an R², though its hazard has none.
        predictors = [one for one in predictors if one.observations.response.upper is None] or predictors
        names = pd.Index([one.prefix[:-1] for one in predictors], name="response")
    with one_blas_thread():
        shares = [_explained_shares(state, predictor, state.generator(seed)) for predictor in predictors]
    return table(np.concatenate([summarise(draws[:, None]) for draws in shares]), names)


def _explained_shares(state: FitState, predictor: Predictor, generator: np.random.Generator) -> Array:
    """Var E(y | x, θ) / (that + mean Var(y | x, θ)) over the rows, in each draw."""
    if isinstance(predictor, CoxPredictor) or predictor.follows_time:
        raise InlavbError("This hazard gives a time no expectation or variance, and so no R2. Use scores(times).")
    joint = JointRows(state, predictor, ObservedRows(predictor))
    weights = predictor.observations.weights
    weights = np.ones(len(joint.rows.kept)) if weights is None else weights
    weights = weights / weights.sum()
    count = max(
        min(draw_count(state, 3 * row_cost(predictor) * len(weights)), 4 * _DRAWS_IN_ALL // len(weights)),
        2 * _FEWEST_DRAWS,
    )
    shares = []
    for draws in batches(state, count, generator):
        for part in joint.parts(draws):
            mean, variance = joint.moments(part, generator)
            noise = np.broadcast_to(variance, mean.shape) @ weights
            _require_finite(predictor, noise, "variance")
            explained = np.square(mean - (mean @ weights)[:, None]) @ weights
            shares.append(explained / (explained + noise))
    return np.concatenate(shares)


def exact_values(predictor: Predictor) -> Array:
    """The observed responses, unless some are censored."""
    response = predictor.observations.response
    if censored := np.count_nonzero(response.censored):
        raise InlavbError(
            f"{censored:,} values of {response.name!r} are censored, and so have no distance from their expectation. "
            "Use residuals('quantile')."
        )
    return response_values(predictor)


def response_values(predictor: Predictor) -> Array:
    """The observed responses as draws spell them: classes by their own numbers, or else by their places."""
    response = predictor.observations.response
    if response.levels is not None and np.asarray(response.levels).dtype.kind in "iuf":
        return np.asarray(response.levels, dtype=float)[response.y.astype(np.intp)]
    return response.y


def _exact_means(state: FitState, predictor: Predictor) -> Array | None:
    """The observed rows' expectations without draws, if they are multiples of the fitted values."""
    family, observations = hooks(predictor.family), predictor.observations
    if not family.fitted_is_mean:
        return None
    rows, marginals = next(row_marginals(state, predictor))
    means = np.full(len(observations.index), np.nan)
    means[rows] = marginals.summary(family.link.transform)[:, 0]
    sizes = observations.response.trials * np.exp(observations.log_exposure)
    return sizes * means[observations.kept[observations.seen]]


def _drawn_moments(state: FitState, predictor: Predictor, generator: np.random.Generator) -> Array:
    """The posterior means of the observed rows' expectations and variances."""
    joint = JointRows(state, predictor, ObservedRows(predictor))
    rows = len(joint.rows.kept)
    count = max(min(draw_count(state, rows), _DRAWS_FOR_MEANS // rows), _FEWEST_DRAWS)
    totals = np.zeros((2, rows))
    for draws in batches(state, count, generator):
        for part in joint.parts(draws):
            totals += [moment.sum(axis=0) for moment in np.broadcast_arrays(*joint.moments(part, generator))]
    _require_finite(predictor, totals[0], "expectation")
    return totals / count


def _require_finite(predictor: Predictor, moments: Array, what: str) -> None:
    if not np.isfinite(moments).all():
        raise InlavbError(
            f"Under this posterior the family {predictor.family.name!r} may have so heavy a tail that the response "
            f"has no finite {what}. Judge the fit by residuals('quantile')."
        )
