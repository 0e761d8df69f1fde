"""How far the exact posterior's summaries lie from a fit's, in the fit's posterior sds.

Each result is replicated, of shape (replicates, 4, quantities): the mean, then the quantiles at `LEVELS`.
"""

import numpy as np
import scipy.sparse as sparse
from scipy import special

from inlavb._distributions.marginal import LEVELS
from inlavb._distributions.mixture import Mixture
from inlavb._types import Array

_SCORES = special.ndtri(LEVELS)
_LEAST_TAIL = 1e-5  # A noisy estimate of a probability can be 0 or less.
_STEEPEST = 3.0  # Sds for each unit of normal score. Only a gap between a mixture's components is steeper.
_LONG_TAIL = 1.05  # An sd over that of a normal with the same 95% interval, beyond which a mean is unstable.
_SPAN = 0.4  # In normal scores, of a difference of quantiles.
_WINDOW = 0.15  # In normal scores, over which the quantiles of draws are averaged.
_WINDOWS = special.ndtr(_SCORES[:, None] + _WINDOW * np.linspace(-1, 1, 5))
_EDGES = np.linspace(-4, 4, 161)  # Of bins of draws, in normal scores.


class Reweighting:
    """Equally likely draws (draws, quantities), in narrow bins of each quantity's ranks."""

    def __init__(self, values: Array) -> None:
        count, quantities = values.shape
        order = np.argsort(values.T, axis=1)
        ranked = np.take_along_axis(values.T, order, axis=1)
        ends = np.unique(np.rint(count * special.ndtr(_EDGES)).clip(1, count).astype(int))
        ends[-1] = count
        stops = (ends + count * np.arange(quantities)[:, None]).ravel()
        self._bins = sparse.csr_array((np.ones(order.size), order.ravel(), np.r_[0, stops]), (len(stops), count))
        self._edges = ranked[:, ends - 1]
        self._values = values
        self._sd = np.maximum(ranked.std(axis=1), 1e-300)
        self._before = self._summaries(np.full((1, count), 1 / count))
        self._long_tailed = self._sd > _LONG_TAIL * (self._before[0, 3] - self._before[0, 1]) / 3.92

    def __call__(self, weights: Array) -> Array:
        """The shifts when the draws are given replicated weights."""
        shifts = (self._summaries(weights) - self._before) / self._sd
        shifts[:, 0, self._long_tailed] = 0
        return shifts

    def _summaries(self, weights: Array) -> Array:
        table = np.empty((len(weights), 4, len(self._edges)))
        table[:, 0] = weights @ self._values
        cumulative = np.cumsum((self._bins @ weights.T).reshape(*self._edges.shape, len(weights)), axis=1)
        for place, edges in enumerate(self._edges):
            quantiles = np.array([np.interp(_WINDOWS, own, edges) for own in cumulative[place].T])
            table[:, 1:, place] = quantiles.mean(axis=2)
        return table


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
