"""Mixtures, over hyperparameter points, of skewed components.

A component is a shifted lognormal with a given mean, sd and skewness. It is an increasing function of one normal
number, so its quantiles and expectations are as cheap as a Gaussian's, which it becomes at zero skewness.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from inlavb._distributions.base import Increasing, Marginals, normal_rule
from inlavb._distributions.marginal import LEVELS, Marginal
from inlavb._types import Array

_MOST_SKEWNESS = 1.6  # Beyond this the bounded side of a lognormal comes within 2.2 sds of its mean.
_AT_ONCE = 60_000  # Components times targets.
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
        variation = 2 * np.sinh(np.arcsinh(np.clip(self.skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS) / 2) / 3)
        variation = np.where(np.abs(variation) < 1e-7, 1e-7, variation)
        return variation, np.copysign(np.sqrt(np.log1p(variation**2)), variation)

    def take(self, targets: Array) -> "Components":
        return Components(self.mean[:, targets], self.sd[:, targets], self.skewness[:, targets])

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

    def components(self, targets: slice) -> Components:
        mean = self.mean[:, targets]
        sd = np.maximum(self.sd[:, targets], 1e-15 * np.abs(mean) + 1e-70)
        return Components(mean, sd, np.clip(self.skewness[:, targets], -_MOST_SKEWNESS, _MOST_SKEWNESS)[self.anchors])

    def _chunks(self) -> list[slice]:
        size = max(1, _AT_ONCE // len(self.weights))
        return [slice(start, start + size) for start in range(0, max(self.mean.shape[1], 1), size)]

    @np.errstate(all="ignore")
    def summary(self, transform: Increasing | None = None) -> Array:
        table = np.concatenate([_summary(self.weights, self.components(part), transform) for part in self._chunks()])
        certain = ~self.sd.any(axis=0)
        table[certain] = table[certain, :1] * [1, 0, 1, 1, 1, 1]
        return table

    def cdf(self, thresholds: Array) -> Array:
        scores = (self.components(part).score(thresholds[part])[0] for part in self._chunks())
        return np.concatenate([self.weights @ special.ndtr(score) for score in scores])

    def marginal(self, target: int) -> Marginal:
        if not self.sd[:, target].any():
            return Marginal._constant(float(self.weights @ self.mean[:, target]))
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


def _kurtosis(skewness: Array) -> Array:
    """A lognormal's excess kurtosis, to the fourth power of its skewness."""
    square = skewness * skewness
    return square * (16 / 9 + square / 19)


def _summary(weights: Array, parts: Components, transform: Increasing | None) -> Array:
    mean = weights @ parts.mean
    gap, variance = parts.mean - mean, parts.sd * parts.sd
    square, third = gap * gap, parts.skewness * variance * parts.sd
    sd = np.sqrt(weights @ (square + variance))
    between = weights @ (gap * (square + 3 * variance)) / sd**3
    skewness = between + weights @ third / sd**3
    fourth = square * (square + 6 * variance) + 4 * gap * third + (3 + _kurtosis(parts.skewness)) * variance * variance
    excess = weights @ fourth / sd**4 - 3 - _kurtosis(skewness)

    # Most mixtures are one such component to within about 0.01 sd, once Cornish and Fisher's kurtosis term is added.
    whole, one = Components(mean[None], sd[None], skewness[None]), np.ones(1)
    scores = _SCORES[:, None]
    quantiles = whole.value(scores) + sd * np.clip(excess, -1, 2) * (scores**3 - 3 * scores) / 24
    hard = np.flatnonzero((np.abs(excess) > 0.25) | (np.abs(between) > 0.25) | (weights @ square > 0.25 * sd * sd))
    few = parts.take(hard)
    if len(hard):
        quantiles[:, hard] = _quantiles(weights, few, quantiles[:, hard], sd[hard])
    mode = whole.value(-whole.shape[1])[0] if transform is None else _mode(one, whole, quantiles[1], transform)
    if len(hard):
        mode[hard] = _mode(weights, few, quantiles[1, hard], transform)
    if transform is None:
        return np.column_stack([mean, sd, *quantiles, mode])
    moments = _moments(one, whole, transform, 9)
    wide = np.union1d(hard, np.flatnonzero(sd > 0.6))
    moments[:, wide] = _moments(weights, parts.take(wide), transform, 40)
    return np.column_stack([*moments, *transform(quantiles), transform(mode)])


def _quantiles(weights: Array, parts: Components, guesses: Array, sd: Array) -> Array:
    """Newton's method on the probit scale, where a cdf is nearly straight, kept within a bracket."""
    for level, (guess, wanted) in enumerate(zip(guesses, _SCORES)):
        own = parts.value(wanted)
        low, high = own.min(axis=0), own.max(axis=0)
        guess, pending, some = np.clip(guess, low, high), np.arange(len(guess)), parts
        for _ in range(60):
            score, slope = some.score(guess)
            reached = special.ndtri(weights @ special.ndtr(score))
            low, high = np.where(reached < wanted, guess, low), np.where(reached < wanted, high, guess)
            newton = guess + (wanted - reached) * _normal(reached) / (weights @ (_normal(score) * slope))
            inside = (newton >= low) & (newton <= high)
            guesses[level, pending] = guess = np.where(inside, newton, (low + high) / 2)
            going = ~(inside & (np.abs(wanted - reached) < 0.02)) & (high - low > 1e-6 * sd[pending])
            if not going.any():
                break
            guess, low, high, pending, some = guess[going], low[going], high[going], pending[going], some.take(going)
    return guesses


def _mode(weights: Array, parts: Components, median: Array, transform: Increasing | None) -> Array:
    """Where the density of the transformed target peaks, on the untransformed scale, by climbing from the median."""
    mode, spread, pending = median.copy(), parts.shape[1], np.arange(len(median))
    limit = 3.3 * np.sqrt(weights @ parts.sd**2)
    for _ in range(30):
        at = mode[pending]
        score, slope = parts.score(at)
        shares = weights[:, None] * _normal(score) * slope
        shares /= shares.sum(axis=0)
        rise = -(score + spread) * slope
        gradient, stiffness = np.sum(shares * rise, axis=0), np.sum(shares * slope * slope, axis=0)
        bend = stiffness - np.sum(shares * rise * rise, axis=0) + gradient * gradient
        if transform is not None:
            width = 0.01 / np.sqrt(stiffness)
            below, here, above = transform(at - width), transform(at), transform(at + width)
            gradient -= np.nan_to_num(np.log((above - here) / (here - below)) / width, posinf=0, neginf=0)
        step = np.nan_to_num(
            np.clip(gradient / np.maximum(bend, 0.25 * stiffness), -(stiffness**-0.5), stiffness**-0.5)
        )
        mode[pending] = np.clip(at + step, (median - limit)[pending], (median + limit)[pending])
        going = (mode[pending] - at) ** 2 * stiffness > 4e-4
        if not going.any():
            break
        pending, parts, spread = pending[going], parts.take(going), spread[:, going]
    return mode


def _moments(weights: Array, parts: Components, transform: Increasing, count: int) -> Array:
    scores, masses = normal_rule(count)
    values = transform(parts.value(scores[:, None, None])).reshape(count * len(weights), -1)
    masses = np.outer(masses, weights).ravel()
    mean = masses @ values
    return np.array([mean, np.sqrt(masses @ (values - mean) ** 2)])
