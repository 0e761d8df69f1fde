"""The error in a fit's log p(θ | y), as a smooth function that is fitted to its measured gradients.

    Δ(θ) = exact log p(θ | y) − the fit's ≈ Σⱼ hⱼ(sⱼ)

Here sⱼ is the normal score of θⱼ in the fit's own marginal, and hⱼ is a cubic. If θ's coordinates were independent,
a slope of hⱼ would be a shift of θⱼ in its own sds.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy import special

from inlavb._distributions.marginal import Marginal, grid_of
from inlavb._inference.hyper.importance.proposal import systematic
from inlavb._inference.hyper.weighted_points import Integration
from inlavb._inference.measurement.jackknife import standard_error
from inlavb._types import Array

_DEGREE = 3
_FARTHEST = 3.5  # A score, beyond which a marginal says little.
_RIDGES = np.array([0.0, 0.003, 0.02])  # On the slope's terms. They settle what few points leave open.
_HALF_WIDTH = 0.2  # In scores, of a difference of quantiles.
_DRAWS = 4000


def normal_scores(marginals: list[Marginal], theta: Array) -> Array:
    levels = np.zeros(theta.shape)
    for coordinate, marginal in enumerate(marginals):
        levels[:, coordinate] = marginal.cdf(theta[:, coordinate])
    return np.clip(special.ndtri(np.clip(levels, 0, 1)), -_FARTHEST, _FARTHEST)


@dataclass(frozen=True)
class Tilt:
    """Δ, up to a constant.

    slopes: the Hermite coefficients of each hⱼ′, replicated, of shape (replicates, coordinates, 3).
    reach: the least and the greatest score that was measured. Beyond them hⱼ goes on straight.
    """

    marginals: list[Marginal]
    slopes: Array
    reach: tuple[Array, Array]

    def __call__(self, theta: Array) -> Array:
        return self.replicates(theta)[0]

    def standard_error(self, theta: Array) -> Array:
        return standard_error(self.replicates(theta))

    def replicates(self, theta: Array) -> Array:
        return self.on(self.basis(theta))

    def on(self, basis: Array) -> Array:
        """Its replicates, where the basis is known."""
        return self.slopes.reshape(len(self.slopes), -1) @ basis.T

    def basis(self, theta: Array) -> Array:
        """By θ and term. It does not depend on the slopes."""
        scores = normal_scores(self.marginals, theta)
        inside = np.clip(scores, *self.reach)
        hermite = hermevander(inside, _DEGREE)
        # The integral of Heₖ is Heₖ₊₁ / (k + 1).
        basis = hermite[..., 1:] / np.arange(1, _DEGREE + 1) + hermite[..., :-1] * (scores - inside)[..., None]
        return basis.reshape(len(theta), -1)


def flat_tilt(marginals: list[Marginal]) -> Tilt:
    """Δ = 0, without error."""
    zeros = np.zeros(len(marginals))
    return Tilt(marginals, np.zeros((3, len(marginals), _DEGREE)), (zeros, zeros))


def fit_tilt(marginals: list[Marginal], theta: Array, shares: Array, slope_errors: Array) -> Tilt:
    """By weighted least squares, from ∂Δ/∂θ of shape (replicates, points, coordinates)."""
    scores = normal_scores(marginals, theta)
    slopes = np.zeros((len(slope_errors), len(marginals), _DEGREE))
    for coordinate, marginal in enumerate(marginals):
        own = scores[:, coordinate]
        by_score = slope_errors[:, :, coordinate] * _stretch(marginal, own)
        basis = hermevander(own, _DEGREE - 1)
        weighted = basis.T * shares
        slopes[:, coordinate] = np.linalg.solve(weighted @ basis + np.diag(_RIDGES), weighted @ by_score.T).T
    return Tilt(marginals, slopes, (scores.min(axis=0), scores.max(axis=0)))


def _stretch(marginal: Marginal, scores: Array) -> Array:
    """dθ/ds."""
    above = marginal.quantile(special.ndtr(scores + _HALF_WIDTH))
    below = marginal.quantile(special.ndtr(scores - _HALF_WIDTH))
    return (above - below) / (2 * _HALF_WIDTH)


def tilted(integration: Integration, tilt: Tilt, generator: np.random.Generator) -> Integration:
    """The integration of p(θ | y) exp Δ(θ) on the same points. Its evidence stays, since Δ's level is not measured."""
    if not integration.marginals:
        return integration
    rises = tilt(integration.theta)
    rises -= special.logsumexp(rises, b=integration.weights)
    gradients = _gradients(tilt, integration.theta)
    points = [
        replace(point, log_density=point.log_density + rise, gradient=point.gradient + gradient)
        for point, rise, gradient in zip(integration.points, rises, gradients)
    ]
    theta = integration.draw(_DRAWS, generator)[1]
    drawn = tilt(theta)
    marginals = [_tilted_marginal(one, column, drawn) for one, column in zip(integration.marginals, theta.T)]
    joint = integration.joint
    if joint is not None:
        joint = joint[systematic(special.softmax(tilt(joint)), len(joint))]
    weights = integration.weights * np.exp(rises)
    return replace(integration, points=points, weights=weights, marginals=marginals, joint=joint)


def _gradients(tilt: Tilt, theta: Array) -> Array:
    scores = normal_scores(tilt.marginals, theta)
    by_score = np.sum(hermevander(np.clip(scores, *tilt.reach), _DEGREE - 1) * tilt.slopes[0], axis=2)
    return by_score / np.transpose([_stretch(one, own) for one, own in zip(tilt.marginals, scores.T)])


def _tilted_marginal(marginal: Marginal, draws: Array, rises: Array) -> Marginal:
    """Times exp E[Δ | θⱼ], by a regression over joint draws, which carries other coordinates' tilts to this one."""

    def basis(values: Array) -> Array:
        return hermevander(normal_scores([marginal], values[:, None])[:, 0], _DEGREE)

    points, density, cumulative = grid_of(marginal)
    factors = np.exp(basis(points) @ np.linalg.lstsq(basis(draws), rises)[0])
    masses = np.diff(cumulative) * (factors[1:] + factors[:-1]) / 2
    return Marginal(points, density * factors, np.r_[0, np.cumsum(masses)])
