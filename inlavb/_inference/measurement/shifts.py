"""How far the exact posterior's summaries lie from a fit's, in the fit's posterior sds.

Each result is replicated, of shape (replicates, 4, quantities): the mean, then the quantiles at `LEVELS`.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from inlavb._distributions.marginal import LEVELS
from inlavb._distributions.mixture import Mixture
from inlavb._inference.measurement.jackknife import replicated
from inlavb._inference.measurement.probe import Probe
from inlavb._types import Array

_SCORES = special.ndtri(LEVELS)
_LEAST_TAIL = 1e-5  # A noisy estimate of a probability can be 0 or less.
_STEEPEST = 3.0  # Sds for each unit of normal score. Only a gap between a mixture's components is steeper.
_LONG_TAIL = 1.05  # An sd over that of a normal with the same 95% interval, beyond which a mean is unstable.
_SPAN = 0.4  # In normal scores, of a difference of quantiles.
_WINDOW = 0.15  # In normal scores, over which the quantiles of draws are averaged.


def of_draws(values: Array, weights: Array) -> Array:
    """When equally likely draws (draws, quantities) are given replicated weights."""
    shifts = np.zeros((len(weights), 4, values.shape[1]))
    even = np.full((1, len(values)), 1 / len(values))
    for place, column in enumerate(values.T):
        order = np.argsort(column)
        ranked = column[order]
        before = _summaries(ranked, even)
        sd = max(ranked.std(), 1e-300)
        shifts[:, :, place] = (_summaries(ranked, weights[:, order]) - before) / sd
        if sd > _LONG_TAIL * (before[0, 3] - before[0, 1]) / 3.92:
            shifts[:, 0, place] = 0
    return shifts


def _summaries(ranked: Array, weights: Array) -> Array:
    """The mean and the quantiles of increasing values, under each row of weights."""
    levels = special.ndtr(_SCORES[:, None] + _WINDOW * np.linspace(-1, 1, 5))
    midpoints = np.cumsum(weights, axis=1) - weights / 2
    return np.c_[weights @ ranked, [np.interp(levels, own, ranked).mean(axis=1) for own in midpoints]]


def of_few_points(drawn: Array, values: Array, changes: Array) -> Array:
    """When a few points' weights have replicated `changes`. The fit's many draws turn probabilities into shifts.

    Its means are left alone, since a few points say little of a long tail's.
    """
    below, middle, above = np.quantile(drawn, special.ndtr(_SCORES + _SPAN * np.c_[[-1, 0, 1]]), axis=0)
    # A tail that is cut short is flat on its outer side, so the steeper side counts.
    stretch = np.maximum(np.maximum(above - middle, middle - below), 1e-300) / _SPAN
    is_below = special.ndtr((middle - values[:, None]) / (_WINDOW * stretch))  # A soft step has less noise.
    exact = LEVELS[:, None] + np.tensordot(changes, is_below, 1)
    in_quantiles = (_SCORES[:, None] - _probit(exact)) * stretch / np.maximum(drawn.std(axis=0), 1e-300)
    return np.pad(in_quantiles, ((0, 0), (1, 0), (0, 0)))


class Quantiles:
    """A mixture's summaries, and the shifts in them that other means and probabilities imply."""

    def __init__(self, mixture: Mixture) -> None:
        table = mixture.summary()
        self.mixture = mixture
        self.sd = np.maximum(table[:, 1], 1e-300)
        self.values = table[:, 2:5].T
        scores, slopes = mixture.components(slice(None)).score(self.values[:, None])
        self._below = special.ndtr(scores)  # By level, component and target.
        self._scores = _probit(mixture.weights @ self._below)
        density = mixture.weights @ (np.exp(-(scores**2) / 2) * slopes)
        self._stretch = np.fmin(np.exp(-(self._scores**2) / 2) / (density * self.sd), _STEEPEST)

    def reweighted(self, weights: Array) -> Array:
        """When the components have other, replicated, weights."""
        return self.shifts(weights @ self.mixture.mean, np.moveaxis(weights @ self._below, 0, 1))

    def shifts(self, mean: Array, below: Array) -> Array:
        """From replicates of the exact means, and of the exact probabilities of being below `values`."""
        in_mean = (mean - self.mixture.weights @ self.mixture.mean) / self.sd
        in_quantiles = (self._scores - _probit(below)) * self._stretch
        return np.concatenate([in_mean[:, None], in_quantiles], axis=1)


def _probit(probability: Array) -> Array:
    return special.ndtri(np.clip(probability, _LEAST_TAIL, 1 - _LEAST_TAIL))


def of_conditionals(mixture: Mixture, places: Array, weights: Array, probes: list[Probe], sd: Array) -> Array:
    """When the fit's components at some places give way to the exact conditionals. `sd` is the unit."""
    own = Quantiles(
        replace(
            mixture,
            weights=weights,
            mean=np.array([probe.mean for probe in probes]),
            sd=np.array([probe.claimed_sd for probe in probes]),
            anchors=mixture.anchors[places],
        )
    )
    means, belows = zip(*(exact_conditional(probe, own.values) for probe in probes))
    mean = np.tensordot(weights, means, 1)
    below = np.tensordot(weights, belows, 1)
    return own.shifts(replicated(mean), replicated(below)) * own.sd / sd


def exact_conditional(probe: Probe, thresholds: Array) -> tuple[Array, Array]:
    """Each chain's estimates of the watched nodes' means, and of their probabilities of being below thresholds.

    Let t and ε be a node's x − m and e, in the Gaussian's sds. Stein's identity gives

        E[t] = E[ε]   and   P(t ≤ q) = Φ(q) − E[f(t) ε],   where f(t) = (Φ(min(t, q)) − Φ(t) Φ(q)) / φ(t)

    solves Stein's equation (Chen, Goldstein and Shao 2011, lemma 2.2). Their noise is in proportion to ε, so the
    plain averages of the draws take over as ε grows.
    """
    t = np.array(probe.standardised)  # By move, chain and node.
    residual = np.array(probe.residuals)
    trust = 1 / (1 + np.mean(residual**2, axis=(0, 1)))
    mean = probe.mean + probe.sd * (trust * residual.mean(axis=0) + (1 - trust) * t.mean(axis=0))

    # Mills's ratios, Φ(t) / φ(t) and Φ(−t) / φ(t), add up to 1 / φ(t).
    outer = np.sqrt(np.pi / 2) * special.erfcx(np.abs(t) / np.sqrt(2))
    inner = np.sqrt(2 * np.pi) * np.exp(np.minimum(t**2 / 2, 600)) - outer
    lower = np.where(t < 0, outer, inner) * residual
    upper = np.where(t < 0, inner, outer) * residual
    below = []
    for q in (thresholds - probe.mean) / probe.sd:
        is_below = t <= q
        by_stein = special.ndtr(q) - np.where(is_below, lower * special.ndtr(-q), upper * special.ndtr(q)).mean(axis=0)
        below.append(trust * by_stein + (1 - trust) * is_below.mean(axis=0))
    return mean, np.stack(below, axis=1)
