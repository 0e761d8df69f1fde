"""Points for the field's mixtures where θ has shadows.

Given θ, a shadowed combination is far narrower than its posterior. So its conditionals must lie side by side all along
its tail, which a surface's own few points do not. These are a stratified sample of the surface, with more in the tails.
"""

import numpy as np
from scipy import special

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.hyper.importance.estimate import Estimate
from inlavb._inference.hyper.importance.proposal import systematic
from inlavb._inference.hyper.importance.scores import Scores
from inlavb._inference.hyper.weighted_points import calibrate
from inlavb._model.model import Model
from inlavb._types import Array

_POINTS = 48  # And as many again for each of the first four shadows.
_DRAWS = 4000  # That stand for the surface.
_LEVELS = np.array([0.025, 0.1, 0.5, 0.9, 0.975])  # At which distributions are matched.
_LEAST_BLUR = 0.12  # Of the points' spread. The mixtures widen narrower components to about this.
_MOST_COEFFICIENTS = 8


def stratified(found: Estimate, shadows: list[int], count: int | None = None) -> tuple[Array, Array]:
    """Scores and their weights."""
    order = np.argsort(found.scores[:, shadows[0]], kind="stable")
    draws, masses = found.scores[order], found.masses[order]
    chances = masses * (1 + np.max(draws[:, shadows] ** 2, axis=1))
    chosen = systematic(chances, count or _POINTS * (1 + min(len(shadows), 4)))
    weights = masses[chosen] / chances[chosen]
    return draws[chosen], weights / weights.sum()


def matched(model: Model, points: list[Conditional], weights: Array, found: Estimate, scores: Scores) -> Array:
    """Weights for the surface's moments, and for its tails of each shadow and of the coefficients that follow them."""
    shadows = model.hypers.shadows
    theta = np.array([point.theta for point in points])
    draws, shares = stratified(found, shadows, _DRAWS)
    places = np.r_[scores.of_theta(theta), draws]
    blurred = np.r_[theta, scores.theta(draws)] @ _directions(model, points, theta, weights)

    spread = blurred[len(points) :] + np.random.default_rng(0).standard_normal((len(draws), 1))
    ends = np.quantile(spread, _LEVELS, axis=0, weights=shares, method="inverted_cdf")
    below = special.ndtr(ends - blurred[:, None]).reshape(len(places), -1)
    features, wider = np.split(np.hstack([places, places**2, below]), [len(points)])
    wanted = shares @ wider
    sds = np.sqrt(shares @ (wider - wanted) ** 2)
    return calibrate(weights, features / sds, wanted / sds)


def _directions(model: Model, points: list[Conditional], theta: Array, weights: Array) -> Array:
    """A column for each shadow and each such coefficient: how its mean moves with θ, in its components' sds."""
    shadows, nodes = model.hypers.shadows, model.coefficients
    means = np.array([point.mean[nodes] for point in points])
    sds = np.sqrt(weights @ np.array([point.covariance[model.pattern.diagonal[nodes]] for point in points]))
    sds = np.maximum(sds, _LEAST_BLUR * means.std(axis=0))
    centred = theta - theta.mean(axis=0)
    slopes = np.linalg.lstsq(centred, (means - means.mean(axis=0)) / sds)[0]
    ranges = np.std(centred[:, shadows] @ slopes[shadows], axis=0)
    following = np.argsort(-ranges, kind="stable")[: min(np.count_nonzero(ranges > 1), _MOST_COEFFICIENTS)]
    own = np.eye(theta.shape[1])[:, shadows] / (2 * _LEAST_BLUR * theta[:, shadows].std(axis=0))
    return np.hstack([own, slopes[:, following]])
