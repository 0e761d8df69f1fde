"""A few draws that have the mean and covariance of many.

A row that has little influence has a log-likelihood that is nearly quadratic in the field, so its averages depend on
little but those two moments. A small field's draws cost far less than the rows' likelihoods at them. So many draws give
the moments, and a few, moved by the least linear map that matches them, go on to the rows.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from inlavb._inference.posteriors.base import Draws, Posterior
from inlavb._inference.posteriors.mixture import MixedPosterior
from inlavb._types import Array

_MANY = 8000
_FEWEST = 64
_DRAWS_A_NODE = 4  # With fewer, the map would blur the draws' skewness.
_MOST_NODES = 400  # The work grows with their square.
_NO_SPREAD = 1e-10  # A variance as a share of the largest, as along a constraint.


def fewest_matched(posterior: Posterior) -> float:
    """It is infinite for a large field, and for a sampler's draws, which may lie against a wall that none may cross."""
    size = posterior.model.size + posterior.model.hypers.size
    if size > _MOST_NODES or not isinstance(posterior, MixedPosterior):
        return np.inf
    return max(_FEWEST, _DRAWS_A_NODE * size)


class MatchedDraws:
    def __init__(self, posterior: Posterior, generator: np.random.Generator) -> None:
        self._posterior = posterior
        self._generator = generator
        many = _joined(_without_skewness(posterior).draw(_MANY, generator))
        self._mean = many.mean(axis=0)
        many -= self._mean
        covariance = many.T @ many / _MANY
        sds = np.sqrt(np.diag(covariance))
        scales = np.where(sds > _NO_SPREAD * np.abs(self._mean), sds, np.inf)  # A constant has only rounding errors.
        variances, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
        kept = variances > _NO_SPREAD * variances[-1]
        self._whitening = axes[:, kept] / np.sqrt(variances[kept]) / scales[:, None]
        self._colouring = (axes[:, kept] * np.sqrt(variances[kept]) * sds[:, None]).T

    def draw(self, count: int) -> Draws:
        draws = self._posterior.draw(count, self._generator)
        joined = _joined(draws)
        white = (joined - joined.mean(axis=0)) @ self._whitening
        variances, axes = np.linalg.eigh(white.T @ white / count)
        joined = self._mean + white @ ((axes / np.sqrt(variances)) @ axes.T @ self._colouring)
        theta, fields = np.split(joined, [draws.theta.shape[1]], axis=1)
        return replace(draws, theta=theta, fields=np.ascontiguousarray(fields))


def _joined(draws: Draws) -> Array:
    return np.c_[draws.theta, draws.fields]


def _without_skewness(posterior: Posterior) -> Posterior:
    """It has the same two moments, and its draws make no pass over the rows."""
    if not isinstance(posterior, MixedPosterior) or not posterior.skewed:
        return posterior
    plain = copy(posterior)
    plain.integration = copy(posterior.integration)
    plain.integration.points = [replace(point, thirds=point.thirds[:0]) for point in posterior.integration.points]
    return plain
