"""The posterior of a covariate's impacts, a(ρ)β + b(ρ)γ for its coefficient β and its Durbin coefficient γ."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from inlavb._distributions.draws import Empirical
from inlavb._inference.posteriors.base import Posterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._lag.four_moments import from_moments, raw_moments
from inlavb._model.design.matrix import Design
from inlavb._model.extension import Targets
from inlavb._types import Array

# From values of θ to the factors of β and γ in each impact, with the shape (impacts, 2, values).
Multipliers = Callable[[Array], Array]

_SCORES = np.linspace(-4.5, 4.5, 91)
_BANDWIDTH = 0.45  # In posterior sds of ρ.
_DRAWS, _NUMBERS_AT_ONCE = 20_000, 20_000_000
_DIRECTIONS = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])


def impact_summaries(
    posterior: Posterior, nodes: Array, held: Array, multipliers: Multipliers, coordinate: int | None, seed: int
) -> Array:
    """A summary for each impact and covariate.

    nodes, held: of shape (covariates, 2), the nodes of β and γ, or -1 and the value in its place.
    coordinate: that of θ which the multipliers depend on, if any.
    """
    if isinstance(posterior, MixedPosterior):
        return _from_points(posterior, nodes, held, multipliers, coordinate)
    generator = np.random.default_rng(seed)
    parts = np.array_split(np.arange(_DRAWS), 1 + _DRAWS * posterior.model.size // _NUMBERS_AT_ONCE)
    theta, pairs = [], []
    for part in parts:
        draws = posterior.draw(len(part), generator)
        theta.append(draws.theta)
        pairs.append(np.where(nodes < 0, held, draws.fields[:, nodes]))
    impacts = np.einsum("ikd,dck->icd", multipliers(np.concatenate(theta)), np.concatenate(pairs))
    return np.array([Empirical.of(kind.T).summary() for kind in impacts])


def _from_points(
    posterior: MixedPosterior, nodes: Array, held: Array, multipliers: Multipliers, coordinate: int | None
) -> Array:
    """A precise β would show the few values of ρ among the points as lumps. So ρ takes a fine grid from its own smooth
    marginal, the coefficients' means follow a cubic in it, and their spread about that is the nearby points'.
    """
    weights, theta = posterior.integration.weights, posterior.integration.theta
    mean, variance, third = _pair_moments(posterior, nodes, held)
    if coordinate is None:
        masses, grid, nearby = np.ones(1), theta[:1], weights[None]
        trend = np.tensordot(weights, mean, 1)[None]
        residual = mean - trend
    else:
        marginal, masses = posterior.coordinate(coordinate), np.exp(-(_SCORES**2) / 2)
        grid = np.tile(weights @ theta, (len(_SCORES), 1))
        grid[:, coordinate] = marginal.quantile(ndtr(_SCORES))
        known, wanted = ((some[:, coordinate] - marginal.mean) / max(marginal.sd, 1e-300) for some in (theta, grid))
        terms = min(4, len(np.unique(np.rint(2 * known))))
        powers, root = np.vander(known, terms), np.sqrt(weights)[:, None]
        cubic = np.linalg.lstsq(powers * root, mean.reshape(len(mean), -1) * root)[0].reshape(terms, *nodes.shape)
        trend = np.tensordot(np.vander(np.clip(wanted, known.min() - 1, known.max() + 1), terms), cubic, 1)
        residual = mean - np.tensordot(powers, cubic, 1)
        nearby = np.log(weights) - ((wanted[:, None] - known) / _BANDWIDTH) ** 2 / 2
        nearby = np.exp(nearby - np.logaddexp.reduce(nearby, axis=1, keepdims=True))
    summaries = []
    for factors in multipliers(grid):
        own, lagged = factors
        centre = np.einsum("kg,gck->gc", factors, trend)
        # Half a step of blur joins up the grid where the coefficients are held or all but known.
        blur = np.gradient(centre, axis=0) ** 2 / 4 if len(grid) > 1 else np.zeros(centre.shape)
        squares = np.column_stack([own**2, 2 * own * lagged, lagged**2])
        cubes = np.column_stack([own**3, 3 * own**2 * lagged, 3 * own * lagged**2, lagged**3])
        moments = np.empty((4, *centre.shape))
        for one in range(len(nodes)):
            spread = squares @ variance[:, :, one] + blur[:, [one]]
            each = raw_moments(factors.T @ residual[:, one].T, spread, cubes @ third[:, :, one])
            moments[:, :, one] = np.einsum("mgp,gp->mg", each, nearby)
        summaries.append(from_moments(masses / masses.sum(), centre, moments).summary())
    return np.array(summaries)


def _pair_moments(posterior: MixedPosterior, nodes: Array, held: Array) -> tuple[Array, Array, Array]:
    """At each point, the means of (β, γ), and on a new first axis their joint cumulants of second and third order."""
    used = np.unique(nodes[nodes >= 0])
    dense = np.einsum("dk,cku->dcu", _DIRECTIONS, 1.0 * (nodes[:, :, None] == used)).reshape(4 * len(nodes), -1)
    empty = np.zeros((len(dense), 0))
    design = Design(posterior.model.size, empty.astype(np.int64), empty, used, dense, (_DIRECTIONS @ held.T).ravel())
    mixture = posterior.targets(Targets(design))
    mean, sd, skewness = (
        part.reshape(len(part), 4, -1).transpose(1, 0, 2)
        for part in (mixture.mean, mixture.sd, mixture.skewness[mixture.anchors])
    )
    (own, lagged, plus, minus), cubes = sd**2, skewness * sd**3
    mixed = (cubes[2] - cubes[3] - 2 * cubes[1]) / 6, (cubes[2] + cubes[3] - 2 * cubes[0]) / 6
    return (
        np.moveaxis(mean[:2], 0, 2),
        np.array([own, (plus - minus) / 4, lagged]),
        np.array([cubes[0], *mixed, cubes[1]]),
    )
