"""The term seasonal: every run of one period's length sums to independent noise."""

from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.entries import from_rows
from inlavb.latent._base import Setting
from inlavb.latent._plane import measured
from inlavb.latent._steps import Stepwise
from inlavb.latent._structure import Scaled, Structure

_MOST_ENTRIES = 20_000_000


class Seasonal(Stepwise):
    scalable = True

    def __init__(self, setting: Setting, *, period: Any = None) -> None:
        if not isinstance(period, Real) or not float(period) >= 2 or not float(period).is_integer():
            raise setting.error(f"period={period!r} must be the number of steps in a cycle, such as 12 for months.")
        self._period = period = int(float(period))
        super().__init__(setting, f"seasonal, period {period}")
        if self._size <= period:
            raise self.error(
                f"period={period} counts steps ({self._steps.description}), and the times span only {self._size}. "
                "Give a running time that covers more than one cycle, or use a cyclic rw2 on the season."
            )
        # Patterns that repeat exactly and sum to zero: each season against the last.
        seasons = np.arange(self._size) % period
        last = np.flatnonzero(seasons == period - 1)
        others = np.flatnonzero(seasons < period - 1)
        rows = np.concatenate([seasons[others], np.repeat(np.arange(period - 1), len(last))])
        columns = np.concatenate([others, np.tile(last, period - 1)])
        signs = np.repeat([1.0, -1.0], [len(others), len(rows) - len(others)])
        null = sparse.csr_array((signs, (rows, columns)), (period - 1, self._size))
        self.parameters = [setting.defaults.sd()]
        self.structure, self._factor = measured(self._sums(self._size), null, np.arange(period - 1), setting.scaled)

    def _sums(self, size: int) -> sparse.csr_array:
        """Entry (i, j) counts the runs that hold both i and j."""
        if size * self._period > _MOST_ENTRIES:
            raise self.error(
                f"{size:,} steps times period={self._period} is past the limit of {_MOST_ENTRIES:,}. "
                "Use coarser steps, or a cyclic rw2 on the season."
            )
        lags = np.arange(1 - self._period, self._period)
        others = np.arange(size)[:, None] + lags
        rows, places = np.nonzero((others >= 0) & (others < size))
        columns = others[rows, places]
        first_run = np.maximum(np.maximum(rows, columns) - self._period + 1, 0)
        last_run = np.minimum(np.minimum(rows, columns), size - self._period)
        return from_rows(last_run - first_run + 1.0, columns, np.bincount(rows), size)

    def _longer(self, size: int) -> Structure:
        return Scaled(self._sums(size) * self._factor, 0.0)
