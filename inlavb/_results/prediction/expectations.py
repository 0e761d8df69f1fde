"""The posterior of a response's expectation, without draws.

On the scale of the link, and for one trial, the expectation is a straight function of η for most families: an exposure,
a share of extra zeros or a shape only moves it. So each component of η's mixture becomes another component.
"""

import numpy as np

from inlavb._assembly.predictor import Predictor
from inlavb._distributions.base import normal_rule
from inlavb._distributions.mixture import Components, Mixture
from inlavb._inference.posteriors.mixture import MixedPosterior, smooth
from inlavb._inference.posteriors.target_draws import chunks
from inlavb._model.extension import Targets
from inlavb._results.prediction.new_rows import Observer
from inlavb._types import Array
from inlavb.families._base import hooks

_NODES = 4  # Gauss–Hermite. Three would fit any function exactly, and so test nothing.
_MISFIT = 0.02  # In a row's sds, as a root mean square over its components and their nodes.
_IN_CACHE = 60_000  # Numbers.


@np.errstate(all="ignore")
def linked_expectations(
    posterior: MixedPosterior, predictor: Predictor, targets: Targets, observer: Observer
) -> tuple[Mixture, Array]:
    """For the link of each row's expectation over its trials; and the rows for which no such components fit."""
    link = hooks(predictor.family).link
    mixture = posterior.targets_by_point(targets)
    weights = mixture.weights
    scores, masses = normal_rule(_NODES)
    theta = np.tile(posterior.integration.theta, (_NODES, 1))
    mean, sd, skewness = np.empty((3, *mixture.mean.shape))
    fits = np.empty(mean.shape[1], bool)
    for rows in chunks(mean.shape[1], _IN_CACHE / len(theta)):
        parts = mixture.components(rows)
        eta = parts.value(scores[:, None, None])
        expected = observer.moments(rows, theta, eta.reshape(len(theta), -1), {})[0]
        values = link.forward(expected / observer.trials[rows]).reshape(eta.shape)
        found = _matched(parts, eta, values, masses)
        rising = np.where(values[-1] < values[0], values[::-1], values)
        squares = np.tensordot(masses, (found.value(scores[:, None, None]) - rising) ** 2, 1)
        variance = weights @ (found.sd**2 + (found.mean - weights @ found.mean) ** 2)
        fits[rows] = weights @ squares <= _MISFIT**2 * variance + (1e-12 * (weights @ found.mean)) ** 2  # NaN fails.
        mean[:, rows], sd[:, rows], skewness[:, rows] = found.mean, found.sd, found.skewness
    mean[:, ~fits] = sd[:, ~fits] = skewness[:, ~fits] = 0
    smooth(posterior.integration, mean, sd)
    return Mixture(weights, mean, sd, skewness, np.arange(len(weights))), np.flatnonzero(~fits)


def _matched(parts: Components, eta: Array, values: Array, masses: Array) -> Components:
    """The components with the moments of `values`, less the rule's errors in those of `eta`."""
    (eta_mean, eta_sd, eta_skewness), (mean, sd, skewness) = _moments(eta, masses), _moments(values, masses)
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
