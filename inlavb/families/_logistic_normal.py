"""Expectations of the logistic log-likelihood for a normal predictor, and a quadratic lower bound on them."""

import numpy as np
from scipy import special

from inlavb._types import Array

# Monahan and Stefanski's mixture: expit(x) = Σ share · Φ(slope · x), to within 3e-9 for every x.
_MIXTURE = (
    (0.003246343272134, 1.365340806296348),
    (0.051517477033972, 1.059523971016916),
    (0.195077912673858, 0.830791313765644),
    (0.315569823632818, 0.650732166639391),
    (0.274149576158423, 0.508135425366489),
    (0.131076880695470, 0.396313345166341),
    (0.027912418727972, 0.308904252267995),
    (0.001449567805354, 0.238212616409306),
)


def expected_counts(successes: Array, trials: Array, mean: Array, variance: Array, order: int) -> list[Array]:
    """E[successes · η − trials · log(1 + e^η)] and its derivatives in the mean, equally accurate at any variance."""
    low = -np.abs(mean)  # By symmetry, work in the tail where nothing cancels.
    chance, spread, bend, skew = np.zeros((4, *mean.shape))
    for share, slope in _MIXTURE:
        precision = 1 / (slope**-2 + variance)
        root = np.sqrt(precision)
        score = low * root
        density = np.exp(-0.5 * score * score) * (share / np.sqrt(2 * np.pi))
        chance += share * special.ndtr(score)
        spread += density / root
        if order > 1:
            bend += density * root
        if order > 2:
            skew += density * root * precision
    count = np.where(np.signbit(mean), successes, successes - trials)
    value = count * mean - trials * (low * chance + spread)
    return [value, count + np.copysign(trials * chance, mean), -trials * bend, trials * mean * skew][: order + 1]


def bounded_counts(successes: Array, trials: Array, mean: Array, variance: Array) -> list[Array]:
    """Jaakkola and Jordan's bound on that expectation, and its two derivatives in η, at the best ξ = √E η²."""
    half = np.sqrt(np.maximum(mean**2 + variance, 1e-16)) / 2
    weight, excess = trials * np.tanh(half) / (4 * half), successes - trials / 2
    return [excess * mean - trials * np.logaddexp(half, -half), excess - weight * mean, -weight]
