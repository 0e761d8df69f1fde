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

from inlavb._distributions.base import Increasing, Marginals, normal_rule
from inlavb._distributions.marginal import LEVELS, Marginal, point_mass
from inlavb._distributions.mixture_loops import Parts, climb, moments, refine_quantiles
from inlavb._linalg.compiled import packed
from inlavb._types import Array

_MOST_SKEWNESS = 1.6  # Beyond this the bounded side of a lognormal comes within 2.2 sds of its mean.
_FARTHEST = 12.0  # Sds. Beyond the last node of a normal component.
_LARGEST = 1e150  # Its square is finite.
_AT_ONCE = 200_000  # Components times targets.
_SCORES = special.ndtri(LEVELS)
_LEAST_VARIATION = 1e-7  # A normal in all but name, which avoids 0 / 0.
_LEAST_RATIO = 1e-12  # It keeps a score finite beyond the lognormal's bound.

_GRID_FALL = 21  # A component's grid ends where its weight times exp(−z²/2) has fallen to exp(−this).
_COMPONENT_POINTS = 41
_MOST_KNOTS = 300  # Of all the components' points. A marginal's own are spaced evenly between these.
_MARGINAL_POINTS = 4001

_HARD = 0.25  # An excess kurtosis, or a share of variance or skewness between components, that one cannot mimic.
_WIDE = 0.6  # An sd beyond which a transform such as exp needs the long rule.
_SHORT_RULE = 9  # Gauss–Hermite nodes, for a transform's moments.
_LONG_RULE = 40

_MODE_REACH = 3.3  # In sds from the median. It holds about the central 99.9%, where `Marginal` seeks a mode too.
_MOST_CLIMBS = 30
_SETTLED = 0.02  # A last step towards the mode, in the components' sds.
_DIFFERENCE = 0.01  # The step for a transform's derivatives, in the same sds.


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
        return self.mean + self.sd / variation * np.expm1(spread * (score - spread / 2))

    def score(self, value: Array) -> tuple[Array, Array]:
        """The inverse of `value`, and its derivative."""
        variation, spread = self.shape
        excess = np.maximum(variation / self.sd * (value - self.mean), _LEAST_RATIO - 1)
        score = np.log1p(excess) / spread + spread / 2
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

    def _parts(self, targets: slice) -> Parts:
        mean = packed(self.mean[:, targets])
        least_sd = 1e-15 * np.abs(mean) + 1e-70  # The mean's rounding error, and enough for sd⁴ not to underflow.
        sd = packed(np.maximum(self.sd[:, targets], least_sd))
        skewness = packed(_limited(self.skewness[:, targets]))
        return Parts(packed(self.weights), mean, sd, skewness, *_shape(skewness), packed(self.anchors, np.int64))

    def components(self, targets: slice) -> Components:
        return _components(self._parts(targets), slice(None))

    def _chunks(self) -> list[slice]:
        size = max(1, _AT_ONCE // len(self.weights))
        return [slice(start, start + size) for start in range(0, max(self.mean.shape[1], 1), size)]

    @np.errstate(all="ignore")
    def summary(self, transform: Increasing | None = None) -> Array:
        table = np.concatenate([_summary(self._parts(part), transform) for part in self._chunks()])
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


def _limited(skewness: Array) -> Array:
    return np.minimum(np.maximum(skewness, -_MOST_SKEWNESS), _MOST_SKEWNESS)


def _shape(skewness: Array) -> tuple[Array, Array]:
    variation = 2 * np.sinh(np.arcsinh(_limited(skewness) / 2) / 3)  # The real root of v³ + 3v = skewness.
    variation[np.abs(variation) < _LEAST_VARIATION] = _LEAST_VARIATION
    spread = np.copysign(np.sqrt(np.log1p(variation**2)), variation)
    return variation, spread


def _components(parts: Parts, targets: Array | slice) -> Components:
    skewness, variation, spread = (
        some[:, targets][parts.anchors] for some in (parts.skewness, parts.variation, parts.spread)
    )
    components = Components(parts.mean[:, targets], parts.sd[:, targets], skewness)
    components.shape = variation, spread
    return components


def _summary(parts: Parts, transform: Increasing | None) -> Array:
    """Each target's mean, sd, quantiles and mode, after any transform.

    Most mixtures are, to within about 0.01 sd, the one component with their first three moments, once Cornish and
    Fisher's kurtosis term is added. Only the hard ones are summed over their components.
    """
    found = np.zeros((6, parts.mean.shape[1]))
    moments(parts, found)
    mean, sd, skewness, kurtosis, variance_between, skewness_between = found
    whole = Components(mean[None], sd[None], skewness[None])
    hard = np.flatnonzero((np.abs(kurtosis) > _HARD) | (np.abs(skewness_between) > _HARD) | (variance_between > _HARD))

    quantiles = _cornish_fisher(whole, kurtosis)
    refine_quantiles(parts, hard, LEVELS, _SCORES, sd, quantiles)

    median = quantiles[1]
    mode = _single_mode(whole, median, transform)
    if len(hard):
        sd_within = sd * np.sqrt(1 - variance_between)
        mode[hard] = _mode(parts, hard, median, sd_within, transform)[hard]
    if transform is None:
        return np.column_stack([mean, sd, *quantiles, mode])

    mean_and_sd = _transformed_moments(np.ones(1), whole, transform, _SHORT_RULE)
    wide = np.union1d(hard, np.flatnonzero(sd > _WIDE))
    for some in np.array_split(wide, 1 + _LONG_RULE * len(wide) * len(parts.weights) // _AT_ONCE):
        mean_and_sd[:, some] = _transformed_moments(parts.weights, _components(parts, some), transform, _LONG_RULE)
    # A decreasing transform swaps the outer quantiles, whose levels are symmetric.
    return np.column_stack([*mean_and_sd, *np.sort(transform(quantiles), axis=0), transform(mode)])


def _cornish_fisher(whole: Components, kurtosis: Array) -> Array:
    """The quantiles of single components, plus sd · kurtosis · (z³ − 3z) / 24 for the kurtosis that they lack."""
    scores = _SCORES[:, None]
    limited = np.minimum(np.maximum(kurtosis, -1), 2)  # Beyond, the series is too wild even for a first guess.
    return whole.value(scores) + whole.sd * limited * ((scores**3 - 3 * scores) / 24)


def _single_mode(whole: Components, median: Array, transform: Increasing | None) -> Array:
    """As `_mode`, for single components. Without a transform it lies at the score −spread."""
    variation, spread = whole.shape
    if transform is None:
        return whole.value(-spread)[0]
    parts = Parts(np.ones(1), whole.mean, whole.sd, whole.skewness, variation, spread, np.zeros(1, np.int64))
    return _mode(parts, np.arange(len(median)), median, whole.sd[0], transform)


def _mode(parts: Parts, targets: Array, median: Array, sd: Array, transform: Increasing | None) -> Array:
    """Where the density of the transformed target peaks, on the untransformed scale, by climbing from the median.

    For a transform g, the log density's slope there equals the tilt g″ / g′.
    """
    state = np.array([median, median - _MODE_REACH * sd, median + _MODE_REACH * sd, np.zeros(len(sd)), sd, sd])
    place, _, _, tilt, width, moved = state
    if transform is None:
        climb(parts, targets, _MOST_CLIMBS, state)
        return place
    for _ in range(_MOST_CLIMBS):
        tilt[targets] = _tilt(transform, place[targets], _DIFFERENCE * width[targets])
        climb(parts, targets, 1, state)
        targets = targets[moved[targets] >= _SETTLED]
        if not len(targets):
            break
    return place


def _tilt(transform: Increasing, place: Array, step: Array) -> Array:
    """The derivative of the log of the transform's slope, by differences. It is 0 where they fail."""
    below = transform(place - step)
    here = transform(place)
    above = transform(place + step)
    return np.nan_to_num(np.log((above - here) / (here - below)) / step, posinf=0, neginf=0)


def _transformed_moments(weights: Array, components: Components, transform: Increasing, count: int) -> Array:
    """The mean and sd, by a Gauss–Hermite rule of `count` nodes in each component."""
    scores, masses = normal_rule(count)
    # A skewed component's far tail is a guess, and its exponential has no finite mean.
    reach = _FARTHEST * components.sd
    values = np.clip(components.value(scores[:, None, None]), components.mean - reach, components.mean + reach)
    values = np.clip(transform(values), -_LARGEST, _LARGEST)
    values = values.reshape(count * len(weights), components.mean.shape[1])
    masses = np.outer(masses, weights).ravel()
    mean = masses @ values
    sd = np.sqrt(masses @ (values - mean) ** 2)
    return np.array([mean, sd])
