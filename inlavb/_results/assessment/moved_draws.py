"""Leaving a row out by moving the draws, where reweighting them fails.

A normal approximation has draws where the row's likelihood is a wall, which the exact posterior has not. Their weights
1 / p(y) then have a heavy tail, even if the row has little influence. So the row's site is taken out instead: the
quadratic that best fits its log-likelihood over the draws, as in variational Bayes. The draws are moved to the mean and
covariance that remain, and the likelihood is averaged over them.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from inlavb._model.likelihood.by_row import Likelihood
from inlavb._types import Array

_LEAST_KEPT = 0.2  # Of the precision in any direction. With less, the site's own error decides what remains.
_FEWEST_EFFECTIVE = 25  # Draws in the average, which leave an error of 0.2 in its log.
_DRAWS_EACH = 30  # For each coefficient of the quadratic.
_NO_SPREAD = 1e-8  # A singular value of standardised draws, as a share of the largest.


def left_out(likelihood: Likelihood, row: int, eta: Array, theta: Array, with_pit: bool) -> tuple[float, float] | None:
    """A row's log CPO and PIT from its own `eta`, or None if the other rows say too little about it."""
    rows, count = slice(row, row + 1), len(theta)
    own = list(likelihood.block.view.coordinates)
    logs = likelihood.log_density(rows, eta, likelihood.values(theta))[:, 0]
    inputs = np.c_[eta.reshape(count, -1), theta[:, own]]
    if not (np.isfinite(logs).all() and np.isfinite(inputs).all()):
        return None
    inputs = _without_site(inputs, logs)
    if inputs is None:
        return None

    theta = theta.copy()
    theta[:, own] = inputs[:, eta[0].size :]
    eta = inputs[:, : eta[0].size].reshape(eta.shape)
    values = likelihood.values(theta)
    logs = likelihood.log_density(rows, eta, values)[:, 0]
    if not np.sum(softmax(logs) ** 2) < 1 / _FEWEST_EFFECTIVE:
        return None
    pit = likelihood.cdf(rows, eta, values).mean() if with_pit else 1.0
    return float(logsumexp(logs) - np.log(count)), float(pit)


def _without_site(inputs: Array, logs: Array) -> Array | None:
    """Draws, a row each, moved as a normal distribution is when the quadratic fit to `logs` is taken from its log."""
    count = len(inputs)
    centre = inputs.mean(axis=0)
    sds = inputs.std(axis=0)
    sds = np.where(sds > _NO_SPREAD * np.abs(centre), sds, np.inf)  # A constant has only rounding errors.
    left, sizes, _ = np.linalg.svd((inputs - centre) / sds, full_matrices=False)
    white = np.sqrt(count) * left[:, sizes > _NO_SPREAD * sizes[0]]
    size = white.shape[1]
    first, second = np.triu_indices(size)
    if not size or _DRAWS_EACH * len(first) > count:
        return None
    fitted = np.linalg.lstsq(np.c_[np.ones(count), white, white[:, first] * white[:, second]], logs)[0]
    half = np.zeros((size, size))
    half[first, second] = fitted[1 + size :]
    kept, axes = np.linalg.eigh(np.eye(size) + half + half.T)
    if kept[0] < _LEAST_KEPT:
        return None
    moved = (white @ axes / np.sqrt(kept) - fitted[1 : 1 + size] @ axes / kept) @ axes.T
    return centre + moved @ (white.T @ (inputs - centre) / count)
