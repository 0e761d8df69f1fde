"""Marginals from their first four moments, for functions of the field that change with θ."""

import numpy as np

from inlavb._distributions.mixture import Mixture
from inlavb._types import Array


def raw_moments(mean: Array, variance: Array | float, third: Array | float = 0.0) -> Array:
    """The first four about zero, on a new first axis, from a third cumulant and no fourth."""
    square = mean * mean
    fourth = square * (square + 6 * variance) + 3 * variance * variance + 4 * mean * third
    return np.array([mean, square + variance, mean * (square + 3 * variance) + third, fourth])


def from_moments(weights: Array, centre: Array, moments: Array) -> Mixture:
    """A mixture of components (rows of `centre`) with these moments about it. Each is two, to match its kurtosis."""
    first, second, third, fourth = moments
    variance = np.maximum(second - first**2, 0)
    variance = np.where(variance > 1e-12 * second, variance, 0)
    with np.errstate(all="ignore"):
        skewness = np.nan_to_num((third - 3 * first * second + 2 * first**3) / variance**1.5, posinf=0, neginf=0)
        kurtosis = (fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4) / variance**2
        gap = np.sqrt(np.clip(np.nan_to_num(kurtosis - 3 - 16 / 9 * skewness**2, posinf=0) / 3, 0, 0.5))
    sd = np.sqrt(np.concatenate([variance * (1 - gap), variance * (1 + gap)]))
    anchors = np.tile(np.arange(len(weights)), 2)
    skewness = skewness * 2 / ((1 - gap) ** 1.5 + (1 + gap) ** 1.5)
    return Mixture(weights[anchors] / 2, (centre + first)[anchors], sd, skewness, anchors)
