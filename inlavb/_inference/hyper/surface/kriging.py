"""A function between the points at which its values and slopes are known, and how unsure that is."""

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import blas

from inlavb._inference.hyper.importance.scores import GRID, SPACING, look_up
from inlavb._inference.hyper.surface.covariance import Covariance, Pairs
from inlavb._types import Array

_NUMBERS_AT_ONCE = 150_000  # They stay in the cache.


class Kriging:
    def __init__(self, covariance: Covariance) -> None:
        self._covariance = covariance
        self._shape = shape = covariance.shape
        size, count = covariance.clocks.shape
        weights = covariance.weights.reshape(size + 1, count)
        # Each coordinate's share of the log correlations and of their factors, along the grid.
        pairs = Pairs(shape.couplings, shape.clocks, covariance.clocks)
        self._logs = (pairs.bumps - shape.couplings[:, None, None]).reshape(-1, count)
        self._factors = (pairs.gaps * pairs.bumps * weights[1:, None] + weights[0] / size).reshape(-1, count)

    def __call__(self, scores: Array) -> Array:
        """At the nearest scores on the grid, which costs a sum of table rows for each."""
        parts = np.array_split(scores, 1 + len(scores) * self._logs.shape[1] // _NUMBERS_AT_ONCE)
        choices = (choose_rows(part, len(self._logs)) for part in parts)
        return np.concatenate([np.vecdot(np.exp(rows @ self._logs), rows @ self._factors) for rows in choices])

    def sds(self, scores: Array) -> Array:
        """Of the function at some scores, given what is known."""
        white = self._whitened(look_up(self._shape.clocks, scores))
        return np.sqrt(self._variance * np.maximum(1 - np.vecdot(white, white), 0))

    def uncertainty(self, scores: Array) -> Array:
        """The covariance of the function at some scores, given what is known."""
        clocks = look_up(self._shape.clocks, scores)
        white = self._whitened(clocks)
        return self._variance * (Pairs(self._shape.couplings, clocks, clocks).correlations - white @ white.T)

    @property
    def _variance(self) -> float:
        return self._shape.variance * max(self._covariance.misfit, 1)

    def _whitened(self, clocks: Array) -> Array:
        """A row for each point: its correlations with the whitened known numbers."""
        across = Pairs(self._shape.couplings, self._covariance.clocks, clocks)
        with_known = np.concatenate([np.ones((1, *across.correlations.shape)), -across.gaps * across.bumps])
        with_known *= across.correlations
        rows = with_known.reshape(-1, clocks.shape[1]).T
        return blas.dtrsm(1.0, self._covariance.root, rows, side=1, lower=1, trans_a=1, overwrite_b=1)


def choose_rows(scores: Array, rows: int) -> sparse.csr_array:
    """What sums, for each point, its row of each coordinate's table. The tables lie end to end."""
    count, size = scores.shape
    nearest = np.clip(np.rint((scores - GRID[0]) / SPACING), 0, len(GRID) - 1)
    places = nearest.astype(np.int32) + np.arange(0, rows, rows // size, dtype=np.int32)
    starts = np.arange(0, places.size + 1, size, dtype=np.int32)
    return sparse.csr_array((np.ones(places.size), places.ravel(), starts), shape=(count, rows))
