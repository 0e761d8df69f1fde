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

_NUMBERS_AT_ONCE = 200_000
# With so many targets and draws, a histogram stands for the draws. Its error is a fraction of their own.
_MANY_TARGETS = 1000
_MANY_DRAWS = 2000
_AT_ONCE = 250  # Targets.
_FULLEST = 0.04  # The share of the draws in a bin beyond which it is too wide, as when a tail is long.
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

    def _chunks(self, targets: slice = slice(None)) -> Iterator[slice]:
        first, last, _ = targets.indices(self.count)
        size = max(4, _NUMBERS_AT_ONCE // self.draws)
        return (slice(start, min(start + size, last)) for start in range(first, last, size))

    def summary(self, transform: Increasing | None = None) -> Array:
        table = np.empty((self.count, len(COLUMNS)))
        binned = self.count >= _MANY_TARGETS and self.draws >= _MANY_DRAWS
        summarise = partial(
            self._binned if binned else self._exact, _Ranks(self.draws), transform and quicker(transform)
        )

        @np.errstate(all="ignore")  # Each thread has its own setting.
        def fill(targets: slice) -> None:
            table[targets] = summarise(targets)

        side_by_side([partial(fill, slice(start, start + _AT_ONCE)) for start in range(0, self.count, _AT_ONCE)])
        return table

    def _exact(self, ranks: "_Ranks", transform: Increasing | None, targets: slice) -> Array:
        ordered, mean_and_sd = [], []
        for values in (packed(self.values(some).T) for some in self._chunks(targets)):
            ordered.append(order_statistics(values, ranks.wanted))
            mean_and_sd.append(moments(values if transform is None else transform(values)))
        return _columns(np.vstack(mean_and_sd), np.vstack(ordered), ranks, transform)

    def _binned(self, ranks: "_Ranks", transform: Increasing | None, targets: slice) -> Array:
        found, plain = [], []
        for values in (packed(self.values(some).T) for some in self._chunks(targets)):
            found.append(histograms(values, ranks.wanted))
            plain += [moments(values)] if transform is None else []
        ordered, counts = map(np.vstack, zip(*found))
        shares = counts / self.draws
        mean_and_sd = np.vstack(plain) if transform is None else _binned_moments(ordered, shares, transform)
        table = _columns(mean_and_sd, ordered, ranks, transform)
        rough = (shares.max(axis=1) > _FULLEST) | ~np.isfinite(table).all(axis=1)
        if 10 * rough.sum() > len(rough):
            return self._exact(ranks, transform, targets)
        for row in np.flatnonzero(rough):
            table[row] = self._exact(ranks, transform, slice(targets.start + row, targets.start + row + 1))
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


def _binned_moments(ordered: Array, shares: Array, transform: Increasing) -> Array:
    """The mean and sd of a transform, from the middles of the bins."""
    steps = (np.arange(shares.shape[1]) + 0.5) / shares.shape[1]
    middles = transform(ordered[:, :1] + (ordered[:, -1:] - ordered[:, :1]) * steps)
    mean = np.vecdot(middles, shares)
    return np.column_stack([mean, np.sqrt(np.vecdot((middles - mean[:, None]) ** 2, shares))])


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
