"""Each observed row's own log-likelihood. A row of a Cox model owns one row of its block for each interval."""

from dataclasses import dataclass

import numpy as np

from inlavb._assembly.predictor import Predictor
from inlavb._errors import InlavbError
from inlavb._hazards.runs import Runs
from inlavb._model.design.interface import RowDesign
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._results.draws import by_draw
from inlavb._types import Array, Values


@dataclass
class Pointwise:
    """For each observed row, with ℓ its log-likelihood: E ℓ, Var ℓ, log E exp ℓ, and ℓ at the posterior mean.

    doubtful: where leaving the row out is beyond the method, for the `reason` given.
    """

    mean: Array
    variance: Array
    log_mean: Array
    at_mean: Array
    log_cpo: Array
    pit: Array
    doubtful: Array
    reason: str


class Likelihood:
    """`owners` gives each row of `block` its observed row, and `last` gives each observed row its last one."""

    def __init__(self, predictor: Predictor) -> None:
        block = predictor.block
        if predictor.follows_time:
            raise InlavbError(
                "DIC, WAIC, CPO, PIT and cross-validation are not available for a hazard that follows a marker over "
                "time. Compare by the log marginal likelihood."
            )
        if not isinstance(block, RowBlock):
            raise InlavbError(
                "The rows of a lag model are not independent given their predictors, so DIC, WAIC, CPO, PIT and "
                "cross-validation, which add up over rows, do not apply. Compare by the log marginal likelihood."
            )
        self.block, self.count, self.cox = block, len(predictor.observations.seen), predictor.baseline is not None
        self.owners = block.plain.owners if isinstance(block.plain, Runs) else np.arange(self.count)
        if len(self.owners) != len(block.plain):
            raise InlavbError("This model has no likelihood by row. Compare by the log marginal likelihood.")
        self.starts = np.searchsorted(self.owners, np.arange(self.count))
        self.last = np.append(self.starts[1:], len(self.owners)) - 1
        self.weights = np.ones(self.count) if block.weights is None else block.weights[self.last]
        self.events, self.log_jacobian = np.zeros((2, self.count))
        if self.cox:  # An event's density is its Poisson probability over the time at risk in its interval.
            self.events = block.response.y[self.last]
            self.log_jacobian = self.events * (predictor.fitted.design.offset - block.plain.offset[self.last])

    def inner(self, rows: slice) -> slice:
        """The block's rows for some observed ones."""
        return slice(self.starts[rows][0], self.last[rows][-1] + 1)

    def total(self, rows: slice, by_inner: Array) -> Array:
        return np.add.reduceat(by_inner, self.starts[rows] - self.starts[rows][0], axis=-1) if self.cox else by_inner

    def values(self, theta: Array) -> Values:
        return by_draw(self.block.view, theta)

    def design(self, rows: slice) -> RowDesign:
        return self.block.plain.take(rows)

    def log_density(self, rows: slice, eta: Array, values: Values) -> Array:
        """Weighted, from the predictors of their `inner` rows."""
        inner = self.block.family.log_density(self.block.response.take(self.inner(rows)), eta, values)
        return self.weights[rows] * (self.total(rows, inner) + self.log_jacobian[rows])

    def cdf(self, rows: slice, eta: Array, values: Values) -> Array:
        if self.cox:
            return self.event_cdf(rows, self.total(rows, np.exp(eta)))
        return self.block.family.cdf(self.block.response.take(rows), eta, values)

    def event_cdf(self, rows: slice, cumulative_hazard: Array) -> Array:
        return np.where(self.events[rows] > 0, -np.expm1(-cumulative_hazard), np.nan)
