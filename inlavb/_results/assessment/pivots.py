"""A few points of θ from which the others can be interpolated, where each is dear.

Some features are known at every point, and what is wanted changes with θ much as they do. So if a point's features are
a weighted mean of those at a few others, the same weights serve. A pivoted Cholesky factor of the features' inner
products finds those few (Harbrecht, Peters and Schneider 2012).
"""

import numpy as np

from inlavb._types import Array

_NUGGET = 1e-12  # Of a point's own product. It lets any point be chosen, however well the others give it.


class Pivots:
    """`features` has a row for each point. The first of `chosen` is the heaviest, and each next is the worst served."""

    def __init__(self, features: Array, weights: Array) -> None:
        self.chosen = [int(np.argmax(weights))]
        self._weights = weights
        self._features = features - features[self.chosen[0]]
        self._left = np.vecdot(self._features, self._features) * (1 + _NUGGET) + _NUGGET
        self._factor = np.zeros((len(weights), 0))

    @property
    def error(self) -> float:
        """The length of what interpolation misses of the features, as a root mean square over the points."""
        return float(np.sqrt(self._weights @ self._left))

    def add(self) -> None:
        # By the weights' roots, since leaving out a row can make a light point heavy.
        needs = np.sqrt(self._weights) * self._left
        needs[self.chosen] = -1
        pivot = int(np.argmax(needs))
        root = np.sqrt(self._left[pivot])
        column = (self._features @ self._features[pivot] - self._factor @ self._factor[pivot]) / root
        column[self.chosen] = 0
        column[pivot] = root
        self._factor = np.c_[self._factor, column]
        self._left = np.maximum(self._left - column**2, _NUGGET)
        self.chosen.append(pivot)

    def shares(self) -> Array:
        """For each point, the weights of the chosen ones, which add up to 1."""
        later = np.linalg.solve(self._factor[self.chosen[1:]].T, self._factor.T).T
        return np.c_[1 - later.sum(axis=1), later]
