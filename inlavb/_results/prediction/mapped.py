"""The posterior of a function of a row's η and of θ, such as the response's expectation, without draws.

On the right scale, such a function is nearly straight in η over each component of η's mixture: an exposure, a share of
extra zeros or a shape only moves the log of an expectation. So each component becomes another component.
"""

from collections.abc import Callable, Sequence

import numpy as np

from inlavb._distributions.base import normal_rule
from inlavb._distributions.mixture import Components, Mixture
from inlavb._inference.posteriors.mixture import MixedPosterior, smooth
from inlavb._inference.posteriors.target_draws import chunks
from inlavb._model.extension import Targets
from inlavb._types import Array

_NODES = 4  # Gauss–Hermite. Three would fit any function exactly, and so test nothing.
_IN_CACHE = 60_000  # Numbers.


# From some rows' positions, θ by draw, and η by draw and row.
Functions = Callable[[slice, Array, Array], Sequence[Array]]


@np.errstate(all="ignore")
def mapped(
    posterior: MixedPosterior, targets: Targets, functions: Functions, count: int, misfit: float
) -> tuple[list[Mixture], Array]:
    """A mixture for each of the `count` functions, and the rows for which one does not fit, where all are 0.

    `misfit` is the most that is allowed, in a row's sds, as a root mean square over its components and their nodes.
    """
    mixture = posterior.targets_by_point(targets)
    weights = mixture.weights
    scores, masses = normal_rule(_NODES)
    theta = np.tile(posterior.integration.theta, (_NODES, 1))
    tables = np.empty((count, 3, *mixture.mean.shape))
    fits = np.ones(mixture.mean.shape[1], bool)
    for rows in chunks(len(fits), _IN_CACHE / len(theta)):
        parts = mixture.components(rows)
        eta = parts.value(scores[:, None, None])
        by_rule = _moments(eta, masses)
        for table, values in zip(tables, functions(rows, theta, eta.reshape(len(theta), -1))):
            values = values.reshape(eta.shape)
            found = _matched(parts, by_rule, values, masses)
            rising = np.where(values[-1] < values[0], values[::-1], values)
            squares = weights @ np.tensordot(masses, (found.value(scores[:, None, None]) - rising) ** 2, 1)
            centre = weights @ found.mean
            variance = weights @ (found.sd**2 + (found.mean - centre) ** 2)
            fits[rows] &= squares <= misfit**2 * variance + (1e-12 * centre) ** 2  # NaN fails.
            table[:, :, rows] = found.mean, found.sd, found.skewness
    tables[..., ~fits] = 0
    mixtures = [Mixture(weights, mean, sd, skewness, np.arange(len(weights))) for mean, sd, skewness in tables]
    for one in mixtures:
        narrow = one.sd.copy()
        smooth(posterior.integration, one.mean, one.sd, posterior.model.hypers.loose)
        one.skewness *= np.where(one.sd > narrow, narrow / one.sd, 1) ** 3  # What widens them is not skewed.
    return mixtures, np.flatnonzero(~fits)


def _matched(parts: Components, by_rule: tuple[Array, Array, Array], values: Array, masses: Array) -> Components:
    """The components with the moments of `values`, less the errors of those that the rule gives η."""
    eta_mean, eta_sd, eta_skewness = by_rule
    mean, sd, skewness = _moments(values, masses)
    slope = np.where(eta_sd > 0, np.copysign(sd / eta_sd, values[-1] - values[0]), 0)
    skewness += np.sign(slope) * (parts.skewness - eta_skewness)
    return Components(mean + slope * (parts.mean - eta_mean), np.abs(slope) * parts.sd, skewness)


def _moments(values: Array, masses: Array) -> tuple[Array, Array, Array]:
    mean = np.tensordot(masses, values, 1)
    gaps = values - mean
    squares = gaps * gaps
    variance = np.tensordot(masses, squares, 1)
    sd = np.sqrt(variance)
    return mean, sd, np.tensordot(masses, squares * gaps, 1) / (variance * sd + 1e-300)
