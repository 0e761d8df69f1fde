"""What families share with the block for rows that have several predictors."""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from inlavb._types import Array

AXIS_NODES = np.array([3, 5, 9, 15])  # Gauss–Hermite nodes along one axis.
AXIS_WIDTHS = (0.45, 1.0, 1.8)  # The largest sd of a predictor, in its units, that each number but the last serves.


@cache
def monomials(size: int, degree: int) -> Array:
    """The derivatives of one degree in `size` predictors: a row for each, with its predictors in increasing order."""
    rows = list(combinations_with_replacement(range(size), degree))
    return np.array(rows, np.intp).reshape(len(rows), degree)


def axis_nodes(sds: Array) -> int:
    """For an axis along which one sd moves predictors by `sds`."""
    return int(AXIS_NODES[np.searchsorted(AXIS_WIDTHS, np.fmax.reduce(np.abs(sds), axis=None, initial=0))])
