"""The interface of many marginal distributions at once."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from inlavb._distributions.marginal import Marginal
from inlavb._linalg.elementary import exp
from inlavb._types import Array

Increasing = Callable[[Array], Array]


@cache
def normal_rule(count: int) -> tuple[Array, Array]:
    """Gauss–Hermite nodes and weights for the standard normal distribution."""
    nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()


def quicker(transform: Increasing) -> Increasing:
    """The same function of a large array of floats. The usual inverse links take several numbers at a time."""
    return exp if transform is np.exp else _expit if transform is special.expit else transform


def _expit(values: Array) -> Array:
    found = exp(-values)
    found += 1
    return np.reciprocal(found, out=found)


class Marginals:
    """The marginal posteriors of some targets."""

    def summary(self, transform: Increasing | None = None) -> Array:
        """A row for each target, with the columns of `marginal.COLUMNS`, for the target or a function of it."""
        raise NotImplementedError

    def cdf(self, thresholds: Array) -> Array:
        """For each target, the probability of being at most its threshold."""
        raise NotImplementedError

    def marginal(self, target: int) -> Marginal:
        raise NotImplementedError
