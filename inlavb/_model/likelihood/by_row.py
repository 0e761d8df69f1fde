"""Each observed row's own log-likelihood, which the criteria and cross-validation add up."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from inlavb._linalg.gaussian import Gaussian
from inlavb._model.design.interface import RowDesign
from inlavb._model.likelihood.blocks import RowBlock
from inlavb._types import Array, Values


class RowSites(NamedTuple):
    """By θ and row of a block: the predictor's mean and variance, and the slope there and the weight of its site."""

    mean: Array
    variance: Array
    slope: Array
    weight: Array


@dataclass
class Lines:
    """For some rows at some θ, the one number that each row's likelihood depends on, and the site on it.

    slope, weight: the site's slope at `mean`, and its precision.
    spare: the variance of any other part of the log-likelihood, which is normal and independent of the number.
    """

    mean: Array
    variance: Array
    slope: Array
    weight: Array
    log_density: Callable[[Array], Array]
    cdf: Callable[[Array], Array]
    spare: Array | float = 0.0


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

    def lines(
        self, parts: list[slice], sites: RowSites, theta: Array, gaussian: Callable[[], Gaussian]
    ) -> Iterator[Lines]:
        """For each part of the observed rows. `gaussian` factorises the field's posterior at each θ."""
        values = self.values(theta)
        for rows in parts:
            mean, variance, slope, weight = (one[:, rows] for one in sites)
            log_density = partial(self.log_density, rows, values=values)
            yield Lines(mean, variance, slope, weight, log_density, partial(self.cdf, rows, values=values))
