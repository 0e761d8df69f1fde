"""Many targets' moments at every θ point, from a few points, where each point is dear.

The moments are smooth functions of what the fit has kept at each point, such as its nodes' means and sds. So they are
interpolated with a Gaussian kernel in those features. A pivoted Cholesky factorisation of the kernel takes next the
point that the others predict worst, and gives Newton's form of the interpolant, in which each point adds one term.
Points are added until their terms no longer matter to any row.
"""

from collections.abc import Callable

import numpy as np

from inlavb._types import Array

_AT_ONCE = 4  # Points. They fill the kernels' lanes, and are too many to be well predicted by chance.
# In the worst row's sds, as a root mean square over the points. Errors of both signs cancel in the mixture, whose
# summaries are about five times closer.
_TOLERANCE = 0.01
_LENGTH = 4.0  # The kernel's, in the features' root mean square distances from the central point.
_LEAST_WEIGHT = 1e-4  # It bounds the error at the lightest points, where a wild variance could outweigh a tiny weight.
_LEAST_PIVOT = 1e-12  # Below it, a pivot is rounding error.


def by_skeleton(compute: Callable[[Array], Array], features: Array, weights: Array) -> Array:
    """`compute` at all of the points. It gives some points a row each, of numbers in posterior sds."""
    weights = np.maximum(weights, _LEAST_WEIGHT)
    order, basis = _newton_basis(features, weights)
    exact = compute(order[:_AT_ONCE])
    central = exact[0].copy()
    terms = np.linalg.solve(basis[order[: len(exact)], : len(exact)], exact - central)
    while len(exact) + _AT_ONCE <= basis.shape[1] and np.isfinite(terms).all():
        done = len(exact)
        some = order[done : done + _AT_ONCE]
        exact = np.vstack([exact, compute(some)])
        own = basis[:, done : done + _AT_ONCE]
        added = np.linalg.solve(own[some], exact[done:] - central - basis[some, :done] @ terms)
        terms = np.vstack([terms, added])
        changes = np.einsum("ij,ij->j", (own.T * weights) @ own @ added, added)
        if changes.max() < _TOLERANCE**2:
            return central + basis[:, : len(terms)] @ terms
    rest = [compute(order[len(exact) :])] if len(exact) < len(order) else []
    return np.vstack([exact, *rest])[np.argsort(order)]


def _newton_basis(features: Array, weights: Array) -> tuple[Array, Array]:
    """The order of all the points, from the heaviest, and by point a function for each of the first ones."""
    count = len(weights)
    features = features - features[np.argmax(weights)]
    squares = np.vecdot(features, features)
    distances = squares[:, None] + squares - 2 * features @ features.T
    kernel = np.exp(-distances / (2 * _LENGTH**2 * (weights @ squares) + 1e-300))
    basis = np.zeros((count, count))
    unexplained = np.ones(count)
    order: list[int] = []
    while unexplained.max() > _LEAST_PIVOT:
        done = len(order)
        point = int(np.argmax(np.where(unexplained > _LEAST_PIVOT, weights * unexplained, 0)))
        basis[:, done] = (kernel[point] - basis[:, :done] @ basis[point, :done]) / np.sqrt(unexplained[point])
        unexplained -= basis[:, done] ** 2
        unexplained[point] = 0
        order.append(point)
    return np.r_[order, np.setdiff1d(np.arange(count), order)], basis[:, : len(order)]
