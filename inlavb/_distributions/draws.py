"""Marginals that are known through draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import special

from inlavb._distributions.base import Increasing, Marginals, quicker
from inlavb._distributions.marginal import COLUMNS, LEVELS, Marginal, marginal_from_draws
from inlavb._distributions.ranks import histograms, moments, order_statistics
from inlavb._linalg.compiled import packed
from inlavb._tasks import side_by_side
from inlavb._types import Array

_NUMBERS_AT_ONCE = 500_000
# With so many targets and draws, a histogram stands for the draws. It adds a tenth to their own error, in quadrature.
_MANY_TARGETS = 1000
_MANY_DRAWS = 2000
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

    def summary(self, transform: Increasing | None = None) -> Array:
        table = np.empty((self.count, len(COLUMNS)))
        ranks = _Ranks(self.draws)
        binned = self.count >= _MANY_TARGETS and self.draws >= _MANY_DRAWS

        @np.errstate(all="ignore")  # Each thread has its own setting.
        def fill(targets: slice) -> None:
            values = packed(self.values(targets).T)
            table[targets] = (_binned if binned else _exact)(values, ranks, transform and quicker(transform))

        calls = [partial(fill, targets) for targets in self._chunks()]
        if binned:
            side_by_side(calls)
        else:
            for call in calls:
                call()
        return table

    def cdf(self, thresholds: Array) -> Array:
        shares = [np.mean(self.values(targets) <= thresholds[targets], axis=0) for targets in self._chunks()]
        return np.concatenate([np.zeros(0), *shares])

    def marginal(self, target: int) -> Marginal:
        return marginal_from_draws(self.values(slice(target, target + 1))[:, 0])


class _Ranks:
    """Those that a summary needs: the two ends, and the neighbours of each of its levels and then of `_SCORES`."""

    def __init__(self, count: int) -> None:
        places = np.clip(np.r_[LEVELS, special.ndtr(_SCORES)] * count - 0.5, 0, count - 1)
        below = places.astype(np.int64)
        above = np.minimum(below + 1, count - 1)
        self.wanted = np.unique(np.r_[0, below, above, count - 1])
        self._below = np.searchsorted(self.wanted, below)
        self._above = np.searchsorted(self.wanted, above)
        self._shares = places - below

    def quantiles(self, ordered: Array) -> Array:
        low, high = ordered[:, self._below], ordered[:, self._above]
        return np.where((high == low) | (self._shares == 0), low, low + self._shares * (high - low))


def _exact(values: Array, ranks: _Ranks, transform: Increasing | None) -> Array:
    """The standard columns, from a row of draws for each target."""
    ordered = order_statistics(values, ranks.wanted)
    return _columns(moments(values if transform is None else transform(values)), ordered, ranks, transform)


def _binned(values: Array, ranks: _Ranks, transform: Increasing | None) -> Array:
    ordered, middles, shares, fine = histograms(values, ranks.wanted)
    if transform is None:
        mean_and_sd = moments(values)
    else:
        middles = transform(middles)
        mean = np.vecdot(middles, shares)
        mean_and_sd = np.column_stack([mean, np.sqrt(np.vecdot((middles - mean[:, None]) ** 2, shares))])
    table = _columns(mean_and_sd, ordered, ranks, transform)
    if not (fine := fine & np.isfinite(table).all(axis=1)).all():
        table[~fine] = _exact(values[~fine], ranks, transform)
    return table


def _columns(mean_and_sd: Array, ordered: Array, ranks: _Ranks, transform: Increasing | None) -> Array:
    quantiles = ranks.quantiles(ordered)
    mode = _mode(quantiles[:, len(LEVELS) :], ordered, transform)
    if transform is None:
        return np.column_stack([mean_and_sd, quantiles[:, : len(LEVELS)], mode])
    # A decreasing transform swaps the outer quantiles, whose levels are symmetric.
    ends = np.sort(ranks.quantiles(transform(ordered))[:, : len(LEVELS)], axis=1)
    return np.column_stack([mean_and_sd, ends, mode])


@cache
def _polynomial() -> tuple[Array, Array]:
    """What takes quantiles at `_SCORES` to a quartic's coefficients, and those back."""
    powers = np.vander(_SCORES, 5)
    return np.linalg.pinv(powers).T, powers.T


def _mode(quantiles: Array, ordered: Array, transform: Increasing | None) -> Array:
    """The densest point of a polynomial quantile function in normal scores, which is far steadier than a histogram."""
    fitting, powers = _polynomial()
    median = quantiles[:, len(_SCORES) // 2, None]
    smooth = median + (quantiles - median) @ fitting @ powers
    smooth = np.clip(smooth, ordered[:, :1], ordered[:, -1:])
    smooth = smooth if transform is None else transform(smooth)
    rises = np.gradient(smooth, axis=1) * np.sign(smooth[:, -1:] - smooth[:, :1])
    density = np.where(rises > 0, np.exp(-(_SCORES**2) / 2) / rises, 0)
    return smooth[np.arange(len(smooth)), density.argmax(axis=1)]
