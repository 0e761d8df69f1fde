"""Weights under which a few points stand for θ's posterior in the field's mixtures.

They minimise the expected error in the mean of a smooth function of the scores (O'Hagan 1991), and none is negative.
A tail's probability is less smooth than the mean and the log sd that give it. So those two are interpolated for some
nodes, and the weights must also reproduce the tails that follow.
"""

import numpy as np
from scipy import linalg, special

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.hyper.importance.estimate import Estimate
from inlavb._inference.hyper.importance.proposal import systematic
from inlavb._inference.hyper.importance.scores import GRID, Scores
from inlavb._inference.hyper.surface.covariance import Pairs
from inlavb._inference.hyper.surface.kriging import choose_rows
from inlavb._inference.hyper.weighted_points import overlap
from inlavb._model.model import Model
from inlavb._types import Array

_LENGTH = 1.8  # Of the functions' correlation, in scores.
_COUPLING = 0.4  # Shared among the coordinates, so that the functions are mostly sums of those of one or two.
_RIDGE = 1e-5
_LEVEL = 100.0  # The variance of a constant, which makes the weights sum to 1.
_DRAWS = 3000
_MOST_COEFFICIENTS = 12
_NODES_A_TERM = 6
_ENDS = np.array([-2.0, 0.0, 2.0])[:, None, None]  # In a node's posterior sds.
_TAIL_WEIGHT = 3.0  # Of the mean squared error in those ends, beside the error in a function with the variance 1.
_MOMENT_WEIGHT = 0.3  # The same for θ's own moments. A sum of terms that θ moves apart needs the narrow directions too.
_IMPROBABLE = 6.5  # A fall in the log density, below that of typical points, at which one gets almost no weight.
_AVERSION = 1.5
_ERROR_A_MISS = 0.4  # The error in an interval, over that of a mean that is interpolated without its own point.
_ERROR_A_SPREAD = 0.6  # Posterior sds, with one point for each hyperparameter. It falls as their number does.


def weigh(
    model: Model, points: list[Conditional], scores: Scores, found: Estimate, spacing: float
) -> tuple[Array, float]:
    """The weights, and the error that interpolation may leave in a node. The mixtures are smoothed by `spacing`."""
    places = scores.of_theta(np.array([point.theta for point in points]))
    count, size = places.shape
    draws, masses = thinned(found, _DRAWS)
    couplings = np.full(size, _COUPLING / size)
    clocks = places.T / _LENGTH
    among = Pairs(couplings, clocks, clocks).correlations + _LEVEL + _RIDGE * np.eye(count)
    bumps = Pairs(couplings, np.tile(GRID / _LENGTH, (size, 1)), clocks).bumps
    logs = (bumps - couplings[0]).reshape(-1, count)
    across = np.exp(choose_rows(draws, len(logs)) @ logs) + _LEVEL

    moments = _moments(model, points, np.concatenate(_watched_nodes(model)))
    inverse = np.linalg.inv(among)
    loadings = np.linalg.solve(among, moments)
    drawn = across @ loadings
    left_out = loadings[0] / inverse.diagonal()[:, None]  # How far the other points would miss each one's means.
    errors = _moment_errors(places, found)
    among += _MOMENT_WEIGHT * errors @ errors.T / size
    # Beside a funnel, a point that the posterior all but excludes can lie near typical ones, with quite another field.
    heights = np.array([point.log_density for point in points]) + scores.log_volumes(places)
    falls = np.quantile(heights, 0.7) - heights
    among += np.diag(np.exp(np.minimum(_AVERSION * (falls - _IMPROBABLE), 10)))
    means, sds = moments[0], np.exp(moments[1])
    overlap(_least_weights(among, masses @ across), spacing, means, sds)
    tails = _tail_errors(means, sds, drawn, masses)
    weights = _least_weights(among + _TAIL_WEIGHT * tails @ tails.T / tails.shape[1], masses @ across)
    variances = weights @ ((means - weights @ means) ** 2 + sds**2)
    return weights, _ERROR_A_MISS * float(np.sqrt(np.max(weights @ left_out**2 / (variances + 1e-300))))


def _moment_errors(places: Array, found: Estimate) -> Array:
    """By point: how far the whitened scores' means and covariances would move if that point had all the weight."""
    centre = found.masses @ found.scores
    covariance = ((found.scores - centre).T * found.masses) @ (found.scores - centre)
    white = np.linalg.solve(np.linalg.cholesky(covariance + 1e-9 * np.eye(len(centre))), (places - centre).T).T
    one, other = np.triu_indices(len(centre))
    return np.hstack([white, white[:, one] * white[:, other] - (one == other)])


def _least_weights(matrix: Array, pull: Array) -> Array:
    """Those that minimise ½ wᵀ matrix w − pullᵀw, and are not negative."""
    from scipy.optimize import nnls  # Slow to import, and the everyday fit needs none.

    root = np.linalg.cholesky(matrix)
    weights = nnls(root.T, linalg.solve_triangular(root, pull, lower=True), maxiter=30 * len(pull))[0]
    return weights / weights.sum()


def mixing_error(model: Model, points: list[Conditional], places: Array) -> float:
    """By how much so few points miss the tails of the term whose log sd varies most with θ, as in random analyses."""
    size = places.shape[1]
    weights = special.softmax(-np.maximum(np.vecdot(places, places) - size, 0) / 2)
    spread = 0.0
    for nodes in _watched_nodes(model):
        log_sds = _moments(model, points, nodes)[1]
        spread = max(spread, float(np.sqrt(np.mean(weights @ (log_sds - weights @ log_sds) ** 2))))
    return _ERROR_A_SPREAD * spread * size / len(points)


def _moments(model: Model, points: list[Conditional], nodes: Array) -> Array:
    """The means and the log sds, by point and node."""
    places = model.pattern.diagonal[nodes]
    variances = np.abs([point.covariance[places] for point in points])
    return np.array([[point.mean[nodes] for point in points], np.log(variances + 1e-300) / 2])


@np.errstate(all="ignore")
def _tail_errors(own_means: Array, own_sds: Array, at_draws: Array, masses: Array) -> Array:
    """By point: how far each node's ends and sd would move, in its sds, if that point had all the weight."""
    means, log_sds = at_draws
    sds = np.exp(log_sds)
    centre = masses @ means
    variance = masses @ ((means - centre) ** 2 + sds**2)
    ends = centre + _ENDS * np.sqrt(variance)
    wanted = masses @ special.ndtr((ends - means) / sds)
    own = special.ndtr((ends - own_means) / own_sds)
    in_sds = (((own_means - centre) ** 2 + own_sds**2) / variance - 1) / 2
    return np.clip(np.nan_to_num(np.hstack([*(own - wanted[:, None]) * np.exp(_ENDS**2 / 2), in_sds])), -1e3, 1e3)


def thinned(found: Estimate, count: int) -> tuple[Array, Array]:
    """Fewer draws, more of which lie in the tails."""
    chances = found.masses * (1 + np.max(found.scores**2, axis=1))
    kept = systematic(chances, count)
    masses = found.masses[kept] / chances[kept]
    return found.scores[kept], masses / masses.sum()


def _watched_nodes(model: Model) -> list[Array]:
    """A few of each component's."""
    shown = (part for part in model.components if not part.hidden)
    watched = (model.spread_nodes(part, _MOST_COEFFICIENTS if part.labels else _NODES_A_TERM) for part in shown)
    return [nodes for nodes in watched if len(nodes)] or [np.zeros(1, int)]
