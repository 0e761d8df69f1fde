"""Mixtures, over hyperparameter points, of skewed components.

A component is a shifted lognormal with a given mean, sd and skewness. It is an increasing function of one normal
number, so its quantiles and expectations are as cheap as a Gaussian's, which it becomes at zero skewness.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from inlavb._distributions import mixture_loops as loops
from inlavb._distributions.base import Increasing, Marginals, normal_rule
from inlavb._distributions.marginal import LEVELS, Marginal, point_mass
from inlavb._linalg.compiled import packed
from inlavb._types import Array

_MOST_SKEWNESS = 1.6  # Beyond this the bounded side of a lognormal comes within 2.2 sds of its mean.
_AT_ONCE = 200_000  # Components times targets.
_SCORES = special.ndtri(LEVELS)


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
        excess = np.maximum(variation / self.sd * (value - self.mean), 1e-12 - 1)
        return np.log1p(excess) / spread + spread / 2, variation / (spread * self.sd) / (1 + excess)


@dataclass
class Mixture(Marginals):
    """`mean` and `sd` have a row for each weight. `skewness` has fewer, and `anchors` says which each one uses."""

    weights: Array
    mean: Array
    sd: Array
    skewness: Array
    anchors: Array

    def _parts(self, targets: slice) -> loops.Parts:
        mean, skewness = packed(self.mean[:, targets]), packed(_limited(self.skewness[:, targets]))
        sd = packed(np.maximum(self.sd[:, targets], 1e-15 * np.abs(mean) + 1e-70))
        return loops.Parts(packed(self.weights), mean, sd, skewness, *_shape(skewness), packed(self.anchors, np.int64))

    def components(self, targets: slice) -> Components:
        return _components(self._parts(targets), slice(None))

    def _chunks(self) -> list[slice]:
        size = max(1, _AT_ONCE // len(self.weights))
        return [slice(start, start + size) for start in range(0, max(self.mean.shape[1], 1), size)]

    @np.errstate(all="ignore")
    def summary(self, transform: Increasing | None = None) -> Array:
        table = np.concatenate([_summary(self._parts(part), transform) for part in self._chunks()])
        certain = ~self.sd.any(axis=0)
        table[certain] = table[certain, :1] * [1, 0, 1, 1, 1, 1]
        return table

    def cdf(self, thresholds: Array) -> Array:
        scores = (self.components(part).score(thresholds[part])[0] for part in self._chunks())
        return np.concatenate([self.weights @ special.ndtr(score) for score in scores])

    def marginal(self, target: int) -> Marginal:
        if not self.sd[:, target].any():
            return point_mass(float(self.weights @ self.mean[:, target]))
        parts = self.components(slice(target, target + 1))
        # Each component's own grid resolves a narrow spike among wide neighbours.
        reach = np.sqrt(2 * np.maximum(np.log(self.weights) + 21, 1))[:, None]
        own = np.sort(parts.value(reach * np.linspace(-1, 1, 41)), axis=None)
        own = own[np.linspace(0, len(own) - 1, 300).astype(int)] if len(own) > 300 else own
        points = np.interp(np.linspace(0, len(own) - 1, 4001), np.arange(len(own)), own)
        points = points[np.diff(points, prepend=-np.inf) > 0]
        score, slope = parts.score(points)
        return Marginal(points, self.weights @ (_normal(score) * slope), self.weights @ special.ndtr(score))


def _normal(score: Array) -> Array:
    return np.exp(-0.5 * score * score) / np.sqrt(2 * np.pi)


def _limited(skewness: Array) -> Array:
    return np.minimum(np.maximum(skewness, -_MOST_SKEWNESS), _MOST_SKEWNESS)


def _shape(skewness: Array) -> tuple[Array, Array]:
    variation = 2 * np.sinh(np.arcsinh(_limited(skewness) / 2) / 3)
    variation[np.abs(variation) < 1e-7] = 1e-7
    return variation, np.copysign(np.sqrt(np.log1p(variation**2)), variation)


def _components(parts: loops.Parts, targets: Array | slice) -> Components:
    skewness, variation, spread = (
        some[:, targets][parts.anchors] for some in (parts.skewness, parts.variation, parts.spread)
    )
    components = Components(parts.mean[:, targets], parts.sd[:, targets], skewness)
    components.shape = variation, spread
    return components


def _summary(parts: loops.Parts, transform: Increasing | None) -> Array:
    found = np.zeros((6, parts.mean.shape[1]))
    loops.moments(parts, found)
    mean, sd, skewness, excess, apart, lopsided = found

    # Most mixtures are one such component to within about 0.01 sd, once Cornish and Fisher's kurtosis term is added.
    whole, scores = Components(mean[None], sd[None], skewness[None]), _SCORES[:, None]
    quantiles = whole.value(scores) + sd * np.minimum(np.maximum(excess, -1), 2) * ((scores**3 - 3 * scores) / 24)
    hard = np.flatnonzero((np.abs(excess) > 0.25) | (np.abs(lopsided) > 0.25) | (apart > 0.25))
    loops.refine_quantiles(parts, hard, LEVELS, _SCORES, sd, quantiles)
    one = loops.Parts(np.ones(1), whole.mean, whole.sd, whole.skewness, *whole.shape, np.zeros(1, np.int64))
    if transform is None:
        mode = whole.value(-whole.shape[1])[0]
    else:
        mode = _mode(one, np.arange(len(mean)), quantiles[1], sd, transform)
    if len(hard):
        mode[hard] = _mode(parts, hard, quantiles[1], sd * np.sqrt(1 - apart), transform)[hard]
    if transform is None:
        return np.column_stack([mean, sd, *quantiles, mode])
    moments = _moments(one.weights, whole, transform, 9)
    wide = np.union1d(hard, np.flatnonzero(sd > 0.6))
    for some in np.array_split(wide, 1 + 40 * len(wide) * len(parts.weights) // _AT_ONCE):
        moments[:, some] = _moments(parts.weights, _components(parts, some), transform, 40)
    return np.column_stack([*moments, *transform(quantiles), transform(mode)])


def _mode(parts: loops.Parts, targets: Array, median: Array, sd: Array, transform: Increasing | None) -> Array:
    """Where the density of the transformed target peaks, on the untransformed scale, by climbing from the median."""
    state = np.array([median, median - 3.3 * sd, median + 3.3 * sd, np.zeros(len(sd)), sd, sd])
    place, _, _, tilt, width, moved = state
    if transform is None:
        loops.climb(parts, targets, 30, state)
        return place
    for _ in range(30):
        at, step = place[targets], 0.01 * width[targets]
        below, here, above = transform(at - step), transform(at), transform(at + step)
        tilt[targets] = np.nan_to_num(np.log((above - here) / (here - below)) / step, posinf=0, neginf=0)
        loops.climb(parts, targets, 1, state)
        targets = targets[moved[targets] >= 0.02]
        if not len(targets):
            break
    return place


def _moments(weights: Array, parts: Components, transform: Increasing, count: int) -> Array:
    scores, masses = normal_rule(count)
    values = transform(parts.value(scores[:, None, None])).reshape(count * len(weights), parts.mean.shape[1])
    masses = np.outer(masses, weights).ravel()
    mean = masses @ values
    return np.array([mean, np.sqrt(masses @ (values - mean) ** 2)])
