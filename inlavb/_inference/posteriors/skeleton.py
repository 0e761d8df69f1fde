"""Many targets' moments at every θ point, from a few points, where each point is dear.

A pilot of rows, computed at all points, shows which few points the others are linear combinations of.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from inlavb._model.extension import Targets
from inlavb._types import Array

_PILOT, _FEWEST_ROWS, _CHECKS = 200, 1000, 2
_TOLERANCE = 0.001  # In the worst row's sds, as a root mean square over the points.

# The means and variances of some targets, by point and row, at some of the points.
Moments = Callable[[Targets, Array], Array]


def by_skeleton(moments: Moments, targets: Targets, weights: Array) -> Array:
    """As `moments` at all of the points, which it falls back on unless interpolation passes a check on every row."""
    every, rows = np.arange(len(weights)), len(targets.design)
    if rows < _FEWEST_ROWS or len(weights) < 4 * _CHECKS:
        return moments(targets, every)
    pilot = moments(targets.take(np.random.default_rng(0).choice(rows, _PILOT, replace=False)), every)
    # The floor bounds the error at the lightest points, where a wild variance could outweigh a tiny weight.
    centre, roots = int(np.argmax(weights)), np.sqrt(np.maximum(weights, 1e-5))
    features = np.hstack([*_relative(pilot, pilot[:, centre])]) * roots[:, None]
    if not np.isfinite(features).all():
        return moments(targets, every)
    basis, triangle, order = linalg.qr(features.T, mode="economic", pivoting=True)
    left, rank = features.T[:, order], 0
    while np.linalg.norm(left, axis=1).max() > _TOLERANCE:
        left, rank = left - np.outer(basis[:, rank], triangle[rank]), rank + 1
    if not rank or 1 + rank + _CHECKS > 0.7 * len(weights):
        return moments(targets, every)
    chosen, checked = order[:rank], order[rank : rank + _CHECKS]  # The next pivots are those that fit worst.
    shares = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])[:, np.argsort(order)].T
    shares *= roots[chosen] / roots[:, None]

    exact = moments(targets, np.r_[centre, chosen, checked])
    known = _relative(exact[:, 1:], exact[:, 0])
    found = shares @ known[:, :rank]
    if not (np.abs(found[:, checked] - known[:, rank:]) * roots[checked, None]).max() < 3 * _TOLERANCE:
        return moments(targets, every)
    found[0] = exact[0, 0] + found[0] * np.sqrt(exact[1, 0])
    found[1] = exact[1, 0] * np.exp(2 * found[1])
    return found


@np.errstate(all="ignore")
def _relative(moments: Array, central: Array) -> Array:
    """The means' distances from those at the central point, in its sds, and the log ratios of the sds."""
    return np.array([(moments[0] - central[0]) / np.sqrt(central[1]), np.log(moments[1] / central[1]) / 2])
