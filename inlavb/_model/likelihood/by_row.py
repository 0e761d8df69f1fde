"""Each observed row's own log-likelihood, which the criteria and cross-validation add up."""

import numpy as np

from inlavb._model.design.interface import RowDesign
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array, Values


class Likelihood:
    """Here an observed row is one row of `block`. In a subclass it may own several adjacent ones.

    owners: for each row of the block, its observed row.
    log_jacobian: what each observed row's log density has beyond those of its rows of the block.
    """

    one_to_one = True
    has_lines = True  # False if a row's likelihood depends on more than one number, so that criteria need draws.
    most_draws = 8000  # For those criteria.

    def __init__(self, block: RowBlock, owners: Array | None = None) -> None:
        self.block = block
        self.count = len(block.plain.subjects if owners is None else block.response.y)
        self.owners = np.arange(self.count)[block.plain.owners] if owners is None else owners
        self.weights = np.ones(self.count)
        if block.weights is not None:
            self.weights[self.owners] = block.weights
        self.log_jacobian = np.zeros(self.count)

    def stored(self, rows: slice) -> slice:
        """The subjects of the block's design that make up some observed rows."""
        return rows

    def columns(self, rows: slice, row: int) -> slice:
        """Where one of some observed rows lies on the last axis of their `predictors`."""
        first = self.stored(rows).start or 0
        own = self.stored(slice(row, row + 1))
        return slice(own.start - first, own.stop - first)

    def values(self, theta: Array) -> Values:
        """The family's hyperparameters, to broadcast against draws by rows."""
        return {name: value[:, None] for name, value in self.block.view.values(theta).items()}

    def predictors(self, design: RowDesign, rows: slice, fields: Array) -> Array:
        """For each field, what `log_density` and `cdf` take for some observed rows. `design` is the block's."""
        return design.take(self.stored(rows)).predictor(fields)

    def weights_without(self, left_out: Array) -> Array:
        """The block's weights, once some observed rows are left out."""
        return (self.weights * ~left_out)[self.owners]

    def log_density(self, rows: slice, eta: Array, values: Values) -> Array:
        """Weighted, for some observed rows, from the predictors of their rows of the block."""
        return self.weights[rows] * self.block.family.log_density(self.block.response.take(rows), eta, values)

    def cdf(self, rows: slice, eta: Array, values: Values) -> Array:
        return self.block.family.cdf(self.block.response.take(rows), eta, values)
