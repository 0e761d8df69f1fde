"""Rules for the expectation of a function of several standard normal numbers."""

from functools import cache, reduce

import numpy as np
from scipy import special

from inlavb._distributions.base import normal_rule
from inlavb._types import Array
from inlavb.families._several import AXIS_NODES, AXIS_WIDTHS

_MOST_NODES = 150  # In a product of such rules.
_SCATTERED_EACH = 4  # Pairs of opposite nodes for each axis, in a rule for many axes.


def cubature(widths: Array) -> tuple[Array, Array]:
    """Nodes, a row each, and their weights. `widths` holds the most that one sd along each axis moves a predictor."""
    if AXIS_NODES[0] ** len(widths) > _MOST_NODES:
        return _scattered(len(widths))
    levels = np.searchsorted(AXIS_WIDTHS, widths)
    while AXIS_NODES[levels].prod() > _MOST_NODES:
        levels[np.argmax(levels)] -= 1
    return _product(*AXIS_NODES[levels].tolist())


def usual_nodes(size: int) -> int:
    return len(cubature(np.zeros(size))[1])


@cache
def _product(*sizes: int) -> tuple[Array, Array]:
    nodes, weights = zip(*map(normal_rule, sizes))
    grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
    return grid.reshape(-1, len(sizes)), reduce(np.multiply.outer, weights).ravel()


@cache
def _scattered(size: int) -> tuple[Array, Array]:
    """A Latin hypercube and its mirror image, whitened, which is exact for a cubic."""
    count = _SCATTERED_EACH * size
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    nodes = np.random.default_rng(size).permuted(np.tile(scores, (size, 1)), axis=1).T
    left, _, right = np.linalg.svd(nodes, full_matrices=False)
    nodes = np.sqrt(count) * left @ right
    return np.r_[nodes, -nodes], np.full(2 * count, 0.5 / count)
