"""A dear reading of many rows, from its values at a few: in one draw it is a smooth function of a row's predictor."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from inlavb._types import Array

MOST_DEGREE = 64
_FIRST_DEGREE = 8
_TOLERANCE = 1e-5  # Relative. The quadrature behind a reading is no better.
_LAST_TERMS = 2  # A symmetric function lacks every other one.
_TINY = 1e-300


def interpolant(read: Callable[[Array], Array], eta: Array) -> Callable[[Array], Array] | None:
    """A Chebyshev series for the log of `read` over each draw's range of `eta`, or None if it needs too many terms.

    Both functions take predictors as rows by draws, and give values by output, time, row and draw. These must be
    monotone in the predictor, and not negative.
    """
    middle = (eta.max(axis=0) + eta.min(axis=0)) / 2
    reach = np.maximum(eta.max(axis=0) - middle, _TINY)
    degree = _FIRST_DEGREE
    values = read(middle + reach * _nodes(degree)[:, None])
    while True:
        logs = np.log(np.maximum(values, _TINY))
        series = np.tensordot(np.linalg.inv(chebyshev.chebvander(_nodes(degree), degree)), logs, (1, 2))
        if np.abs(series[-_LAST_TERMS:]).max() < _TOLERANCE:
            break
        degree *= 2
        if degree > MOST_DEGREE or 2 * degree > len(eta):
            return None
        between = read(middle + reach * _nodes(degree)[1::2, None])
        values = np.insert(values, np.arange(1, values.shape[2]), between, axis=2)
    lowest = values.min(axis=2, keepdims=True)
    highest = values.max(axis=2, keepdims=True)

    def at(some: Array) -> Array:
        found = chebyshev.chebval((some - middle) / reach, series[..., None, :], tensor=False)
        return np.clip(np.exp(found), lowest, highest)

    return at


def _nodes(degree: int) -> Array:
    """They include both ends, and those of half the degree."""
    return np.cos(np.pi * np.arange(degree + 1) / degree)
