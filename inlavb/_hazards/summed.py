"""Each observed row's log-likelihood, where a hazard that changes over time gives it several rows of the block."""

from dataclasses import replace

import numpy as np

from inlavb._model.likelihood.blocks import RowBlock
from inlavb._model.likelihood.by_row import Likelihood
from inlavb._types import Array, Values
from inlavb.families._excess import refuse_cdf
from inlavb.families._response import Response


class SummedLikelihood(Likelihood):
    """`owners` do not fall, and `spells` are the observed rows' own times at risk."""

    one_to_one = False
    has_lines = False

    def __init__(self, block: RowBlock, owners: Array, spells: Response) -> None:
        super().__init__(block)
        self.owners = owners
        self.count = len(spells.y)
        self._starts = np.searchsorted(owners, np.arange(self.count + 1))
        self.weights = self.weights[self._starts[:-1]]
        self.log_jacobian = np.zeros(self.count)
        self._events = np.asarray(spells.upper == spells.y)

    def stored(self, rows: slice) -> slice:
        first, last, _ = rows.indices(self.count)
        return slice(self._starts[first], self._starts[last])

    def log_density(self, rows: slice, eta: Array, values: Values) -> Array:
        return self.weights[rows] * self._total(rows, self.block.response.take(self.stored(rows)), eta, values)

    def cdf(self, rows: slice, eta: Array, values: Values) -> Array:
        refuse_cdf(self.block.response)
        return np.where(self._events[rows], -np.expm1(-self.cumulative_hazard(rows, eta, values)), np.nan)

    def cumulative_hazard(self, rows: slice, eta: Array, values: Values) -> Array:
        """Minus the log-likelihood of the same times at risk without an event."""
        response = self.block.response.take(self.stored(rows))
        if response.upper is None:  # The nodes of a quadrature rule, which count events.
            censored = replace(response, y=np.zeros(len(response.y)))
        else:
            censored = replace(response, upper=np.full(len(response.y), np.inf))
        return -self._total(rows, censored, eta, values)

    def _total(self, rows: slice, response: Response, eta: Array, values: Values) -> Array:
        starts = self._starts[:-1][rows]
        return np.add.reduceat(self.block.family.log_density(response, eta, values), starts - starts[0], axis=-1)
