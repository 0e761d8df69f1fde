"""Many targets' moments at every θ point, from a few points, where each point is dear.

A pilot of rows, computed at all points, shows which few points the others are linear combinations of. That is
an interpolative decomposition, which a QR decomposition with column pivoting gives.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from inlavb._model.extension import Targets
from inlavb._types import Array

_PILOT = 200  # Rows.
_FEWEST_ROWS = 1000  # With fewer, the pilot is too large a share of the work.
_CHECKS = 2  # Points beyond the skeleton that are computed for every row, to test the interpolation.
_FEWEST_POINTS = 4 * _CHECKS
_MOST_COMPUTED = 0.7  # The share of the points beyond which too little is saved.
_TOLERANCE = 0.001  # In the worst row's sds, as a root mean square over the points.
_CHECK_TOLERANCE = 3 * _TOLERANCE  # The worst of all rows is worse than the pilot's worst.
_LEAST_WEIGHT = 1e-5  # It bounds the error at the lightest points, where a wild variance could outweigh a tiny weight.

# The means and variances of some targets, by point and row, at some of the points.
Moments = Callable[[Targets, Array], Array]


@dataclass
class _Skeleton:
    """Each point's moments, relative to those at `centre`, are its row of `shares` times those at `chosen`."""

    centre: int
    chosen: Array
    checked: Array
    shares: Array


def by_skeleton(moments: Moments, targets: Targets, weights: Array) -> Array:
    """As `moments` at all of the points, which it falls back on unless interpolation passes a check on every row."""
    every = np.arange(len(weights))
    rows = len(targets.design)
    if rows < _FEWEST_ROWS or len(weights) < _FEWEST_POINTS:
        return moments(targets, every)
    pilot_rows = np.random.default_rng(0).choice(rows, _PILOT, replace=False)
    pilot = moments(targets.take(pilot_rows), every)
    root_weights = np.sqrt(np.maximum(weights, _LEAST_WEIGHT))
    skeleton = _find_skeleton(pilot, int(np.argmax(weights)), root_weights)
    found = None if skeleton is None else _interpolate(moments, targets, skeleton, root_weights)
    return moments(targets, every) if found is None else found


def _find_skeleton(pilot: Array, centre: int, root_weights: Array) -> _Skeleton | None:
    """The fewest points that reproduce the pilot, or None if they are too many."""
    features = np.hstack([*_relative(pilot, pilot[:, centre])]) * root_weights[:, None]
    if not np.isfinite(features).all():
        return None
    basis, triangle, order = linalg.qr(features.T, mode="economic", pivoting=True)
    residual = features.T[:, order]
    rank = 0
    while np.linalg.norm(residual, axis=1).max() > _TOLERANCE:
        residual = residual - np.outer(basis[:, rank], triangle[rank])
        rank += 1
    if not rank or 1 + rank + _CHECKS > _MOST_COMPUTED * len(root_weights):
        return None

    chosen = order[:rank]
    checked = order[rank : rank + _CHECKS]  # The next pivots are those that fit worst.
    shares = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])[:, np.argsort(order)].T
    shares *= root_weights[chosen] / root_weights[:, None]
    return _Skeleton(centre, chosen, checked, shares)


def _interpolate(moments: Moments, targets: Targets, skeleton: _Skeleton, root_weights: Array) -> Array | None:
    """The moments at every point, or None if some row's are wrong at the checked points."""
    rank = len(skeleton.chosen)
    exact = moments(targets, np.r_[skeleton.centre, skeleton.chosen, skeleton.checked])
    known = _relative(exact[:, 1:], exact[:, 0])
    found = skeleton.shares @ known[:, :rank]
    errors = np.abs(found[:, skeleton.checked] - known[:, rank:]) * root_weights[skeleton.checked, None]
    if not errors.max() < _CHECK_TOLERANCE:  # NaN fails too.
        return None

    central_mean, central_variance = exact[:, 0]
    found[0] = central_mean + found[0] * np.sqrt(central_variance)
    found[1] = central_variance * np.exp(2 * found[1])
    return found


@np.errstate(all="ignore")
def _relative(moments: Array, central: Array) -> Array:
    """The means' distances from those at the central point, in its sds, and the log ratios of the sds."""
    return np.array([(moments[0] - central[0]) / np.sqrt(central[1]), np.log(moments[1] / central[1]) / 2])
