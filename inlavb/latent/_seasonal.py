"""The term seasonal: every run of one period's length sums to independent noise."""

from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sparse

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
        seasons = sparse.eye_array(period, format="csr")[:, np.arange(self._size) % period]
        null = sparse.csr_array(seasons[:-1] - seasons[np.full(period - 1, period - 1)])
        self.parameters = [setting.defaults.sd()]
        self.structure, self._factor = measured(self._sums(self._size), null, np.arange(period - 1), setting.scaled)

    def _sums(self, size: int) -> sparse.coo_array:
        """Entry (i, j) counts the runs that hold both i and j."""
        if size * self._period > _MOST_ENTRIES:
            raise self.error(
                f"{size:,} steps times period={self._period} is past the limit of {_MOST_ENTRIES:,}. "
                "Use coarser steps, or a cyclic rw2 on the season."
            )
        lags = np.arange(self._period)
        starts = [np.arange(size - lag) for lag in lags]
        bands = [
            np.minimum(first, size - self._period) - np.maximum(first + lag - self._period + 1, 0) + 1.0
            for lag, first in zip(lags, starts)
        ]
        return sparse.diags_array(bands + bands[1:], offsets=np.r_[lags, -lags[1:]], format="coo")

    def _longer(self, size: int) -> Structure:
        return Scaled(self._sums(size) * self._factor, 0.0)
