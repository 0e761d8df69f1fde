"""Randomised quantile residuals (Dunn and Smyth 1996), with each row left out.

    residual = Φ⁻¹(P(Y ≤ top | other rows) − share · P(Y in the row's range | other rows))

The range is a count's own value or a censored value's interval, `top` is its upper end, and the share is uniform.
"""

from copy import copy
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import special

from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError, name_rows, warn
from inlavb._hazards.cox.predictor import with_partial_likelihood
from inlavb._hazards.cox.twin import with_densities
from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.laplace import Laplace, first_order_mean
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.parallel.runner import Runner
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._lag.predictors import GaussianLagPredictor
from inlavb._lag.row_draws import innovations
from inlavb._machine import one_blas_thread
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._results.assessment.cavities import by_cavities, cavity_means
from inlavb._results.assessment.pointwise import Pointwise
from inlavb._results.assessment.reweighting import by_reweighting
from inlavb._results.assessment.twin_posterior import twin_posterior
from inlavb._results.state import FitState, once
from inlavb._types import Array, Values
from inlavb.families._base import Family, hooks
from inlavb.families._registry import FAMILIES
from inlavb.families._response import Response
from inlavb.methods._registry import find_method

_MANY_ROWS = 5000  # With so many, one θ serves: a noise sd is known to 1%, and no row moves it.
_QUICK = 300_000  # Rows times points of θ, which take about a second.
_REWEIGHTED = 20_000_000  # Draws times rows.
_FEWEST_DRAWS = 400
_THETA_DRAWS = 4000
_FAR = 1e-11  # A tail below this is lost to rounding in 1 − cdf.
_LEAST_INFLUENCE = 0.05  # The variance of a row's log-likelihood, below which leaving it out hardly matters.
_MOST_DOUBTFUL = 0.1  # The share of the rows. An outlier is often doubtful, and stands out all the same.


def quantile_residuals(state: FitState, predictor: Predictor, generator: np.random.Generator) -> Array:
    if isinstance(predictor, GaussianLagPredictor):
        return _lag_innovations(state, predictor, generator)
    posterior, given = _row_likelihood(state, predictor)
    response = predictor.observations.response
    ranged = has_mass(predictor.family, response)
    likelihood = _Randomised(given, response, ranged, generator.random(len(ranged)))
    found = _leave_out(posterior, likelihood, generator)
    scores = special.ndtri(np.clip(found.pit, _FAR / 10, 1 - _FAR / 10))
    _mend_tails(scores, found, likelihood, predictor)

    labels = predictor.observations.observed.labels
    if (lost := np.isnan(scores)).any():
        warn(
            f"The other rows say nothing about {name_rows(labels[lost])}, as when a row has a coefficient to itself, "
            "so the quantile residual is NaN there."
        )
    elif (doubtful := found.doubtful & (found.variance > _LEAST_INFLUENCE)).sum() > max(
        _MOST_DOUBTFUL * len(scores), 3
    ):
        warn(
            f"The quantile residuals of {name_rows(labels[doubtful])} may be too near 0: {found.reason}."
            + ("" if type(posterior) is MixedPosterior else " Take them from a fit by method='laplace'.")
        )
    return scores


def left_out_predictor(state: FitState, predictor: Predictor) -> Array | None:
    """The mean of each observed row's predictor with that row left out, if its likelihood is of that number alone."""
    if not predictor.has_row_likelihood or hooks(predictor.family).survival:
        return None
    likelihood = predictor.row_likelihood()
    if not (likelihood.one_to_one and likelihood.has_lines):
        return None
    with one_blas_thread():
        means = cavity_means(_at_one_theta(state.posterior, state.generator()), likelihood)
    return means - predictor.observations.log_exposure


def _row_likelihood(state: FitState, predictor: Predictor) -> tuple[Posterior, Likelihood]:
    if predictor not in with_partial_likelihood(state.assembly):
        return state.posterior, predictor.row_likelihood()
    twin = _with_densities(state)
    return twin.posterior, twin.assembly.predictors[predictor.prefix[:-1]].row_likelihood()


@once
def _with_densities(state: FitState) -> FitState:
    """A partial likelihood gives a time no distribution, and the same model with its smooth baseline does."""
    assembly = with_densities(state.assembly)
    return FitState(state.call, assembly, twin_posterior(state.call, state.posterior, assembly, find_method("vbc")))


def has_mass(family: Family, response: Response) -> Array:
    """Which values have a probability, not a density. A user's own family is taken to count if all are whole."""
    whole = (response.y == np.rint(response.y)).all() and response.ends is None
    own = family.name not in FAMILIES and whole and not hooks(family).survival
    return hooks(family).has_mass(response) | response.censored | own


class _Randomised:
    """A likelihood whose cdf is read at a random place within each row's range. The rest is the given one's."""

    def __init__(self, likelihood: Likelihood, response: Response, ranged: Array, shares: Array) -> None:
        self._given = self._at_top = likelihood
        self.ranged = ranged
        self.shares = shares
        upper = response.y if response.upper is None else response.upper
        self._open = np.isinf(upper)
        if (~self._open & (upper != response.y)).any():
            top = np.where(self._open, response.y, upper)
            self._at_top = copy(likelihood)
            self._at_top.block = copy(likelihood.block)
            self._at_top.block.response = replace(likelihood.block.response, y=top, upper=top)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._given, name)

    def cdf(self, rows: slice, eta: Array, values: Values) -> Array:
        return self._level(rows, self._at_top.cdf(rows, eta, values), self._given.log_density(rows, eta, values))

    def by_cavities(self, posterior: MixedPosterior) -> Pointwise:
        """Quadrature has the log density already, so it is given the cdf and the level apart."""
        likelihood = copy(self._given)
        vars(likelihood)["cdf"] = self._at_top.cdf
        return by_cavities(posterior, likelihood, self._level)

    def _level(self, rows: Array | slice, cdf: Array, log_density: Array) -> Array:
        if not self.ranged[rows].any():
            return cdf
        mass = np.where(self.ranged[rows], np.nan_to_num(np.exp(log_density / self.weights[rows])), 0)
        return np.maximum(np.where(self._open[rows], 1, cdf) - self.shares[rows] * mass, 0)


def _leave_out(posterior: Posterior, randomised: _Randomised, generator: np.random.Generator) -> Pointwise:
    likelihood = cast(Likelihood, randomised)
    if not likelihood.has_lines:
        most_draws = max(_REWEIGHTED // likelihood.count, _FEWEST_DRAWS)
        return by_reweighting(posterior, likelihood, True, generator, most_draws)
    # A subclass's conditionals, such as mean field's, are not made of sites at each θ.
    if type(posterior) is MixedPosterior:
        if likelihood.count >= _MANY_ROWS and likelihood.count * len(posterior.integration.points) > _QUICK:
            posterior = _at_one_theta(posterior, generator)
        return randomised.by_cavities(posterior)
    if likelihood.count >= _MANY_ROWS:
        return randomised.by_cavities(_at_one_theta(posterior, generator))
    return by_reweighting(posterior, likelihood, True, generator)


def _at_one_theta(posterior: Posterior, generator: np.random.Generator) -> MixedPosterior:
    """The field's conditional at the middle of θ's posterior."""
    model = posterior.model
    theta = posterior.draw_theta(_THETA_DRAWS, generator)
    middle = np.median(theta, axis=0)
    if type(posterior) is MixedPosterior:
        distances = np.square((posterior.integration.theta - middle) / theta.std(axis=0)).sum(axis=1)
        point = posterior.integration.points[int(np.argmin(distances))]
    else:
        point = _conditional_at(posterior, middle)
    return MixedPosterior(model, Integration([point], np.ones(1), [], np.nan, ""), "")


def _conditional_at(posterior: Posterior, theta: Array) -> Conditional:
    with Runner() as runner:
        (point,) = runner.evaluate(Laplace(posterior.model, first_order_mean), theta[None], [None])
    if point.problem:
        raise InlavbError(f"There are no residuals at the hyperparameters' medians: {point.problem}")
    return point


@np.errstate(all="ignore")
def _mend_tails(scores: Array, found: Pointwise, likelihood: _Randomised, predictor: Predictor) -> None:
    """Beyond the cdf's digits, the row's predictive probability or density still says how far out it is."""
    side = np.sign(scores)
    far = np.minimum(found.pit, 1 - found.pit) < _FAR
    log_density = found.log_cpo / likelihood.weights
    # So far out, nearly all of the tail lies within the row's own range.
    beyond = np.where(side > 0, likelihood.shares, 1 - likelihood.shares)
    sizes = -special.ndtri_exp(np.minimum(log_density + np.log(beyond), 0))

    # A density is φ(z) dz/dy, and the other rows tell dz/dy. For a positive response it is steadier for log y.
    y, smooth = predictor.observations.response.y, ~likelihood.ranged
    if hooks(predictor.family).link.name != "identity" or hooks(predictor.family).survival:
        log_density = log_density + np.log(np.where(y > 0, y, 1))
    if (ordinary := smooth & ~far & np.isfinite(scores)).any():
        log_slope = np.median((log_density + scores**2 / 2)[ordinary])
        sizes = np.where(smooth, np.sqrt(2 * np.maximum(log_slope - log_density, 0)), sizes)
    least = -special.ndtri(_FAR)
    scores[far] = (side * np.fmax(np.nan_to_num(sizes, posinf=least), least))[far]


def _lag_innovations(state: FitState, predictor: GaussianLagPredictor, generator: np.random.Generator) -> Array:
    """The rows of a lag model depend on each other, and its errors ε are what should be independent and normal."""
    # The coefficients may follow θ closely, so they are taken given one θ, and not from their own margins.
    point = _conditional_at(state.posterior, np.median(state.posterior.draw_theta(_THETA_DRAWS, generator), axis=0))
    trend = predictor.fitted.design.predictor(point.mean[None])[0]
    own = state.assembly.layout.components.get(predictor.term.name)  # Its nodes are the missing responses.
    missing = np.zeros(0) if own is None else point.mean[own.nodes]
    return innovations(predictor, point.theta, trend, missing)[predictor.observations.seen]
