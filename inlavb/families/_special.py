"""Special functions in forms that stay accurate and cheap for extreme arguments."""

from collections.abc import Callable

import numpy as np
from scipy import special

from inlavb._types import Array


def on_counts(function: Callable[[Array], Array], counts: Array) -> Array:
    """`function(counts)`, looked up in a table of 0, 1, 2, ... when that is shorter than the rows."""
    top = counts.max(initial=0)
    if 2 * top >= len(counts):
        return function(counts)
    return np.take(function(np.arange(top + 1.0)), counts.astype(np.intp), axis=-1)


def log_factorial(counts: Array) -> Array:
    return on_counts(lambda distinct: special.gammaln(distinct + 1), counts)


def log_choose(trials: Array, successes: Array) -> Array:
    return log_factorial(trials) - log_factorial(successes) - log_factorial(trials - successes)
