"""From an estimate of θ's posterior to its marginals, and to the few points at which the field is kept."""

import numpy as np
from scipy import special

from inlavb._distributions.marginal import LEVELS, Marginal, marginal_from_draws
from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.hyper.importance.estimate import Estimate, Weights
from inlavb._inference.hyper.importance.proposal import systematic
from inlavb._inference.hyper.importance.scores import Scores
from inlavb._inference.hyper.weighted_points import calibrate
from inlavb._model.model import Model
from inlavb._types import Array

_QUANTILES = 10_000
_JOINT_DRAWS = 10_000
_MOST_COEFFICIENTS = 12  # Whose quantiles the kept points must reproduce.


def marginals_of(found: Estimate, scores: Scores) -> list[Marginal]:
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    marginals = []
    for column in scores.theta(found.scores).T:
        order = np.argsort(column)
        cumulative = np.cumsum(found.masses[order])
        # Negative corrections can make it dip, and sorting is the least change that makes it rise.
        quantiles = np.interp(levels, np.sort(cumulative), column[order])
        marginals.append(marginal_from_draws(quantiles))
    return marginals


def joint_draws(found: Estimate, marginals: list[Marginal], generator: np.random.Generator) -> Array:
    """Equally weighted θ with exactly these marginals, for quantities that depend on several coordinates."""
    scores = found.scores[systematic(np.maximum(found.masses, 0), _JOINT_DRAWS)]
    scores = generator.permutation(scores) + 1e-3 * generator.standard_normal(scores.shape)
    levels = (np.argsort(np.argsort(scores, axis=0), axis=0) + 0.5) / _JOINT_DRAWS
    return np.column_stack([marginal.quantile(level) for marginal, level in zip(marginals, levels.T)])


def choose_points(
    model: Model, points: list[Conditional], weights: Weights, found: Estimate, most: int
) -> tuple[Array, Array]:
    """The places and weights of at most so many points, which reproduce θ's moments and the coefficients' quantiles."""
    good = np.flatnonzero(~weights.failed)
    centre = found.masses @ found.scores
    scale = np.sqrt(np.abs(found.masses @ (found.scores - centre) ** 2))
    degree = 4 if len(good) > 30 * len(centre) else 2
    features = hermite_moments((weights.sample.scores[good] - centre) / scale, degree)
    wanted = found.masses @ hermite_moments((found.scores - centre) / scale, degree)
    masses = calibrate(weights.exact[good] / weights.exact[good].sum(), features, wanted)
    if len(good) <= most:
        return good, masses

    features = np.c_[features, _coefficient_tails(model, [points[place] for place in good], masses)]
    # Points that are unusual in any feature are likelier to be kept, each with less weight.
    chances = masses * np.sqrt(1 + np.max((features - masses @ features) ** 2, axis=1))
    chances /= chances.sum()
    kept, repeats = np.unique(systematic(chances, most), return_counts=True)
    shares = repeats * masses[kept] / chances[kept]
    return good[kept], calibrate(shares / shares.sum(), features[kept], masses @ features)


def hermite_moments(scores: Array, degree: int) -> Array:
    """Hermite polynomials of each score, with a variance of about 1."""
    z = np.clip(scores, -3.5, 3.5)
    square = z * z
    terms = [z, (square - 1) / 2**0.5, z * (square - 3) / 6**0.5, (square * (square - 6) + 3) / 24**0.5]
    return np.hstack(terms[:degree])


def _coefficient_tails(model: Model, points: list[Conditional], masses: Array) -> Array:
    """Each point's chance of lying below the quantiles of the coefficients that depend most on θ, standardised."""
    nodes = model.coefficients
    places = model.pattern.diagonal[nodes]
    means = np.array([point.mean[nodes] if len(point.state) else point.mean for point in points])
    variances = np.array([point.covariance[places] if len(point.state) else point.covariance for point in points])
    sds = np.sqrt(np.maximum(variances, 1e-300))
    centre = masses @ means
    spread = np.sqrt(masses @ ((means - centre) ** 2 + sds**2))
    ends = centre + special.ndtri(LEVELS)[:, None] * spread
    below = special.ndtr((ends - means[:, None]) / sds[:, None])
    below -= np.tensordot(masses, below, 1)
    variation = np.sqrt(np.tensordot(masses, below**2, 1))
    chosen = np.argsort(-variation.sum(axis=0))[:_MOST_COEFFICIENTS]
    return (below / (variation + 0.01))[:, :, chosen].reshape(len(points), -1)
