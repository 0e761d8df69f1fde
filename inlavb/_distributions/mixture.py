"""Mixtures, over hyperparameter points, of skewed components.

A component is a shifted lognormal with a given mean, sd and skewness. It is an increasing function of one normal
number, so its quantiles and expectations are as cheap as a Gaussian's, which it becomes at zero skewness.

    x = mean + sd / v · (exp(s·z − s²/2) − 1), where v³ + 3v is the skewness and s² = log(1 + v²),

for a standard normal score z. The code calls v the variation and s the spread.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from inlavb._distributions import mixture_loops as loops
from inlavb._distributions.base import Increasing, Marginals, normal_rule, quicker
from inlavb._distributions.marginal import COLUMNS, LEVELS, Marginal, point_mass
from inlavb._distributions.mixture_loops import LEAST_RATIO, MODE_REACH, MOST_CLIMBS, MOST_SKEWNESS, SETTLED, Parts
from inlavb._linalg.compiled import packed
from inlavb._linalg.elementary import expm1, log1p
from inlavb._types import Array

_AT_ONCE = 200_000  # Components times targets.
_SCORES = special.ndtri(LEVELS)
_IN_CACHE = 50_000  # Values of a transform.

_GRID_FALL = 21  # A component's grid ends where its weight times exp(−z²/2) has fallen to exp(−this).
_COMPONENT_POINTS = 41
_MOST_KNOTS = 300  # Of all the components' points. A marginal's own are spaced evenly between these.
_MARGINAL_POINTS = 4001

_WIDE = 0.6  # An sd beyond which a transform such as exp tells a mixture from one component.
_SHORT_RULE = 9  # Gauss–Hermite nodes for a transform's moments, in one component that is no wider.
# The same in a mixture, by its widest component's sd times 1 + 2 |skewness|.
_RULES = ((0.7, 8), (2.0, 16), (np.inf, 40))
_DIFFERENCE = 0.01  # The step for a transform's derivatives, in the components' sds.


@dataclass
class Components:
    """Arrays of shape (components, targets)."""

    mean: Array
    sd: Array
    skewness: Array

    @cached_property
    def shape(self) -> tuple[Array, Array]:
        """The lognormal's coefficient of variation and its log's sd, both with the sign of the skewness."""
        return _shape(self.skewness)

    def value(self, score: Array | float) -> Array:
        variation, spread = self.shape
        return self.mean + self.sd / variation * expm1(spread * (score - spread / 2))

    def score(self, value: Array) -> tuple[Array, Array]:
        """The inverse of `value`, and its derivative."""
        variation, spread = self.shape
        excess = np.maximum(variation / self.sd * (value - self.mean), LEAST_RATIO - 1)
        score = log1p(excess) / spread + spread / 2
        slope = variation / (spread * self.sd) / (1 + excess)
        return score, slope


@dataclass
class Mixture(Marginals):
    """`mean` and `sd` have a row for each weight. `skewness` has fewer, and `anchors` says which each one uses."""

    weights: Array
    mean: Array
    sd: Array
    skewness: Array
    anchors: Array

    def components(self, targets: slice) -> Components:
        mean = self.mean[:, targets]
        least_sd = 1e-15 * np.abs(mean) + 1e-70  # The mean's rounding error, and enough for sd⁴ not to underflow.
        skewness = np.clip(self.skewness[:, targets], -MOST_SKEWNESS, MOST_SKEWNESS)
        components = Components(mean, np.maximum(self.sd[:, targets], least_sd), skewness[self.anchors])
        variation, spread = _shape(skewness)
        components.shape = variation[self.anchors], spread[self.anchors]
        return components

    def _chunks(self) -> list[slice]:
        size = max(1, _AT_ONCE // len(self.weights))
        return [slice(start, start + size) for start in range(0, max(self.mean.shape[1], 1), size)]

    @np.errstate(all="ignore")
    def summary(self, transform: Increasing | None = None) -> Array:
        arrays = self.weights, self.mean, self.sd, self.skewness
        parts = Parts(*map(packed, arrays), packed(self.anchors, np.int64))  # type: ignore[call-arg]
        # The kernels check no bounds.
        assert parts.sd.shape == parts.mean.shape == (len(parts.anchors), parts.skewness.shape[1])
        table = np.empty((self.mean.shape[1], len(COLUMNS)))
        more = np.empty((3, len(table)))
        loops.summarise(parts, LEVELS, _SCORES, transform is None, table, more)
        if transform is not None:
            _transform(parts, table, more, quicker(transform))
        if not self.sd[0].all():
            certain = ~self.sd.any(axis=0)
            table[certain] = table[certain, :1] * [1, 0, 1, 1, 1, 1]  # All is the mean, except the sd.
        return table

    def cdf(self, thresholds: Array) -> Array:
        scores = (self.components(part).score(thresholds[part])[0] for part in self._chunks())
        return np.concatenate([self.weights @ special.ndtr(score) for score in scores])

    def marginal(self, target: int) -> Marginal:
        if not self.sd[:, target].any():
            return point_mass(float(self.weights @ self.mean[:, target]))
        components = self.components(slice(target, target + 1))
        points = _grid(self.weights, components)
        score, slope = components.score(points)
        density = self.weights @ (_normal(score) * slope)
        return Marginal(points, density, self.weights @ special.ndtr(score))


def _grid(weights: Array, components: Components) -> Array:
    """Increasing points for one target. Each component's own grid resolves a narrow spike among wide neighbours."""
    reach = np.sqrt(2 * np.maximum(np.log(weights) + _GRID_FALL, 1))[:, None]
    knots = np.sort(components.value(reach * np.linspace(-1, 1, _COMPONENT_POINTS)), axis=None)
    if len(knots) > _MOST_KNOTS:
        knots = knots[np.linspace(0, len(knots) - 1, _MOST_KNOTS).astype(int)]
    points = np.interp(np.linspace(0, len(knots) - 1, _MARGINAL_POINTS), np.arange(len(knots)), knots)
    return points[np.diff(points, prepend=-np.inf) > 0]


def _normal(score: Array) -> Array:
    return np.exp(-0.5 * score * score) / np.sqrt(2 * np.pi)


def _shape(skewness: Array) -> tuple[Array, Array]:
    variation, spread = np.empty((2, *skewness.shape))
    loops.shapes(packed(skewness).reshape(-1), variation.reshape(-1), spread.reshape(-1))
    return variation, spread


def _transform(parts: Parts, table: Array, more: Array, transform: Increasing) -> None:
    """Turn the summaries into those of a function of the targets. `more` is as `summarise` leaves it."""
    skewness, sd_within, hard = more
    hard = hard > 0
    mean, sd = (packed(column[None]) for column in table.T[:2])
    whole = Parts(np.ones(1), mean, sd, skewness[None], np.zeros(1, np.int64))
    median = table[:, 3]
    width = np.where(hard, sd_within, sd[0])
    reach = MODE_REACH * width
    states = np.column_stack([median, median - reach, median + reach, np.zeros(len(table)), width, width])
    _climb(whole, np.flatnonzero(~hard), states, transform)
    _climb(parts, np.flatnonzero(hard), states, transform)
    table[:, 5] = transform(states[:, 0])
    # A decreasing transform swaps the outer quantiles, whose levels are symmetric.
    table[:, 2:5] = np.sort(transform(table[:, 2:5]), axis=1)

    mixed = hard | (sd[0] > _WIDE)
    _transformed_moments(whole, np.flatnonzero(~mixed), transform, _SHORT_RULE, table)
    if mixed.any():
        widest = parts.sd.max(axis=0) * (1 + 2 * np.abs(parts.skewness).max(axis=0))
        for most, count in _RULES:
            chosen = mixed & ~(widest > most)
            _transformed_moments(parts, np.flatnonzero(chosen), transform, count, table)
            mixed &= ~chosen


def _climb(parts: Parts, targets: Array, states: Array, transform: Increasing) -> None:
    """To where the density of the transformed target peaks, on the untransformed scale.

    For a transform g, the log density's slope there equals the tilt g″ / g′.
    """
    place, _, _, tilt, width, moved = states.T
    for _ in range(MOST_CLIMBS):
        if not len(targets):
            break
        tilt[targets] = _tilt(transform, place[targets], _DIFFERENCE * width[targets])
        loops.climb(parts, targets, states)
        targets = targets[moved[targets] >= SETTLED]


def _tilt(transform: Increasing, place: Array, step: Array) -> Array:
    """The derivative of the log of the transform's slope, by differences. It is 0 where they fail."""
    below = transform(place - step)
    here = transform(place)
    above = transform(place + step)
    tilt = np.log((above - here) / (here - below)) / step
    return np.where(np.isfinite(tilt), tilt, 0)


def _transformed_moments(parts: Parts, targets: Array, transform: Increasing, count: int, table: Array) -> None:
    """Put some targets' means and sds in the table, by a Gauss–Hermite rule of `count` nodes in each component."""
    scores, masses = normal_rule(count)
    masses = np.outer(parts.weights, masses).ravel()
    step = 1 + _IN_CACHE // len(masses)
    for some in (targets[start : start + step] for start in range(0, len(targets), step)):
        values = np.empty((len(some), len(masses)))
        loops.fill_nodes(parts, some, scores, values)
        loops.mean_and_sd(packed(transform(values)), masses, some, table)
