"""Marginals that are known through draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from inlavb._distributions.base import Increasing, Marginals
from inlavb._distributions.marginal import COLUMNS, LEVELS, Marginal, marginal_from_draws
from inlavb._types import Array

_NUMBERS_AT_ONCE = 2_000_000
_SCORES = np.linspace(-2.2, 2.2, 89)


@dataclass
class Empirical(Marginals):
    """`values` gives a slice of the `count` targets, with a row for each of the `draws`. It must repeat itself."""

    values: Callable[[slice], Array]
    count: int
    draws: int

    @classmethod
    def of(cls, table: Array) -> "Empirical":
        """From an array with a row for each draw."""
        return cls(lambda targets: table[:, targets], table.shape[1], len(table))

    def _chunks(self) -> Iterator[slice]:
        size = max(1, _NUMBERS_AT_ONCE // self.draws)
        return (slice(start, start + size) for start in range(0, self.count, size))

    @np.errstate(all="ignore")
    def summary(self, transform: Increasing | None = None) -> Array:
        table = np.empty((self.count, len(COLUMNS)))
        for targets in self._chunks():
            ordered = np.array(self.values(targets).T, float, order="C")
            ordered.sort(axis=1)
            mode = _mode(ordered, transform)
            ordered = ordered if transform is None else np.sort(transform(ordered), axis=1)
            table[targets] = np.c_[ordered.mean(axis=1), ordered.std(axis=1), _quantiles(ordered, LEVELS), mode]
        return table

    def cdf(self, thresholds: Array) -> Array:
        shares = [np.mean(self.values(targets) <= thresholds[targets], axis=0) for targets in self._chunks()]
        return np.concatenate([np.zeros(0), *shares])

    def marginal(self, target: int) -> Marginal:
        return marginal_from_draws(self.values(slice(target, target + 1))[:, 0])


def _quantiles(ordered: Array, levels: Array) -> Array:
    count = ordered.shape[1]
    places = np.clip(levels * count - 0.5, 0, count - 1)
    below = places.astype(int)
    low, high = ordered[:, below], ordered[:, np.minimum(below + 1, count - 1)]
    return np.where(high > low, low + (places - below) * (high - low), low)


def _mode(ordered: Array, transform: Increasing | None) -> Array:
    """The densest point of a polynomial quantile function in normal scores, which is far steadier than a histogram."""
    quantiles, powers = _quantiles(ordered, special.ndtr(_SCORES)), np.vander(_SCORES, 5)
    median = quantiles[:, len(_SCORES) // 2, None]
    smooth = median + (quantiles - median) @ np.linalg.pinv(powers).T @ powers.T
    smooth = np.clip(smooth, ordered[:, :1], ordered[:, -1:])
    smooth = smooth if transform is None else transform(smooth)
    rises = np.gradient(smooth, axis=1) * np.sign(smooth[:, -1:] - smooth[:, :1])
    density = np.where(rises > 0, np.exp(-(_SCORES**2) / 2) / rises, 0)
    return smooth[np.arange(len(smooth)), density.argmax(axis=1)]
