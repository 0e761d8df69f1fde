"""A Cox model's log-likelihood for each row of the data, which owns one row of the block for each of its pieces."""

import numpy as np

from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._types import Array, Values
from inlavb.families._excess import RATE, refuse_cdf


class CoxLikelihood(Likelihood):
    """`offset` is the observed rows' own, without the log times at risk that the block's has."""

    one_to_one = False

    def __init__(self, block: RowBlock, offset: Array) -> None:
        super().__init__(block)
        self._starts = np.searchsorted(self.owners, np.arange(self.count))
        self._last = np.append(self._starts[1:], len(self.owners)) - 1
        self.has_lines = RATE not in block.response.columns  # The lines take a death to add its log hazard.
        self._events = block.response.y[self._last]
        # An event's density is its Poisson probability over the time at risk in its interval.
        self.log_jacobian = self._events * (offset - block.plain.offset[self._last])

    def _pieces(self, rows: slice) -> slice:
        return slice(self._starts[rows][0], self._last[rows][-1] + 1)

    def _total(self, rows: slice, by_piece: Array) -> Array:
        return np.add.reduceat(by_piece, self._starts[rows] - self._starts[rows][0], axis=-1)

    def log_density(self, rows: slice, eta: Array, values: Values) -> Array:
        by_piece = self.block.family.log_density(self.block.response.take(self._pieces(rows)), eta, values)
        return self.weights[rows] * (self._total(rows, by_piece) + self.log_jacobian[rows])

    def cdf(self, rows: slice, eta: Array, values: Values) -> Array:
        refuse_cdf(self.block.response)
        return self.event_cdf(rows, self._total(rows, np.exp(eta)))

    def event_cdf(self, rows: Array | slice, cumulative_hazard: Array) -> Array:
        return np.where(self._events[rows] > 0, -np.expm1(-cumulative_hazard), np.nan)
