"""A cubic in several predictors, as a sum of cubics in one variable each.

    ℓ(η + δ) ≈ ℓ + Σ_d (slope_d · ζ_d + ½ bend_d · ζ_d² + ⅙ third_d · ζ_d³),  where ζ_d = u_dᵀδ.

The directions u are the axes e_k, then e_k + e_l, then e_k − e_l, then e_k + e_l + e_m. They are as many as there are
third derivatives, so the sum is exact to third order. Each is called a ridge. The engine takes a ridge for a row, and
so its curvature, adjoint and skewness need no other form for several predictors.

Tables here have the ridges, or the derivatives, on their first axis.
"""

from functools import cache
from itertools import combinations

import numpy as np
import scipy.sparse as sparse

from inlavb._types import Array
from inlavb.families._several import monomials


class Ridges:
    """For `size` predictors.

    members, signs: for each ridge, up to three of the predictors, and its weights on them.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        pairs = list(combinations(range(size), 2))
        directions: list[dict[int, int]] = [{one: 1} for one in range(size)]
        directions += [{one: 1, other: sign} for sign in (1, -1) for one, other in pairs]
        directions += [dict.fromkeys(triple, 1) for triple in combinations(range(size), 3)]
        self.count = len(directions)
        self._pairs = tuple(np.array(pairs, np.intp).reshape(-1, 2).T)
        self._sums = slice(size, size + len(pairs))
        self._differences = slice(size + len(pairs), size + 2 * len(pairs))
        self._splits = {degree: _split(size, degree, directions) for degree in (2, 3)}

        width = min(size, 3)
        # With few predictors each keeps one place, so that a term's nodes stay in one slot of the design.
        members = [range(size) if size <= 3 else [*one, *[min(one)] * (3 - len(one))] for one in directions]
        signs = [
            [one.get(place, 0) for place in range(size)] if size <= 3 else [*one.values(), *[0] * (3 - len(one))]
            for one in directions
        ]
        self.members = np.array(members, np.intp).reshape(-1, width)
        self.signs = np.array(signs, float).reshape(-1, width)

    def directions(self) -> Array:
        """A row for each ridge, and a column for each predictor."""
        table = np.zeros((self.count, self.size))
        np.add.at(table, (np.arange(self.count)[:, None], self.members), self.signs)
        return table

    def split(self, degree: int, derivatives: Array, out: Array | None = None) -> Array:
        """The ridges' derivatives of one degree, from those in the predictors, in the order of `monomials`."""
        out = np.empty((self.count, *derivatives.shape[1:])) if out is None else out
        if degree < 2:  # The axes carry the value and the gradient as they are.
            out[: len(derivatives)] = derivatives
            out[len(derivatives) :] = 0
        else:
            out[:] = (self._splits[degree] @ derivatives.reshape(len(derivatives), -1)).reshape(out.shape)
        return out

    def covariance_root(self, variances: Array) -> Array:
        """A Cholesky factor of the predictors' covariance, from the ridges' variances."""
        return _root(variances[: self.size], self._off_diagonal(variances) / 4, self._pairs)

    def semidefinite(self, weights: Array) -> Array:
        """The ridges' weights for a curvature with the same diagonal, or 0 for a negative one, and no negative way."""
        root = _root(weights[: self.size], self._off_diagonal(weights), self._pairs)
        repaired = np.zeros(weights.shape)
        repaired[: self.size] = np.maximum(weights[: self.size], 0)
        repaired[self._sums] = np.sum(root[self._pairs[0]] * root[self._pairs[1]], axis=1) / 2
        repaired[self._differences] = -repaired[self._sums]
        return repaired

    def _off_diagonal(self, table: Array) -> Array:
        return table[self._sums] - table[self._differences]


@cache
def ridges(size: int) -> Ridges:
    return Ridges(size)


def _split(size: int, degree: int, directions: list[dict[int, int]]) -> sparse.csr_array:
    """The matrix that takes the derivatives of one degree to the ridges' own."""
    places = {tuple(direction.items()): place for place, direction in enumerate(directions)}

    def ridge(*members: int, last: int = 1) -> int:
        return places[(*((member, 1) for member in members[:-1]), (members[-1], last))]

    entries: list[tuple[int, int, float]] = []
    for column, monomial in enumerate(monomials(size, degree).tolist()):
        distinct = sorted(set(monomial))
        if len(distinct) == 1:
            shares = [(ridge(*distinct), 1.0)]
        elif degree == 2:  # 4ab = (a + b)² − (a − b)²
            shares = [(ridge(*distinct), 0.5), (ridge(*distinct, last=-1), -0.5)]
        elif len(distinct) == 2:  # 6a²b = (a + b)³ − (a − b)³ − 2b³, and 6ab² = (a + b)³ + (a − b)³ − 2a³
            single = min(distinct, key=monomial.count)
            sign = 1 if single == distinct[0] else -1
            shares = [(ridge(*distinct), 0.5), (ridge(*distinct, last=-1), sign / 2), (ridge(single), -1.0)]
        else:  # 6abc = (a + b + c)³ − (a + b)³ − (a + c)³ − (b + c)³ + a³ + b³ + c³
            subsets = [subset for count in (1, 2, 3) for subset in combinations(distinct, count)]
            shares = [(ridge(*subset), (-1.0) ** (len(subset) + 1)) for subset in subsets]
        entries += [(row, column, share) for row, share in shares]
    rows, columns, values = zip(*entries)
    return sparse.csr_array((values, (rows, columns)), (len(directions), columns[-1] + 1))


def _root(diagonal: Array, off_diagonal: Array, pairs: tuple) -> Array:
    """Cholesky factors, on the first two axes. An entry that would overdraw its row's diagonal is cut short."""
    size = len(diagonal)
    root = np.zeros((size, *diagonal.shape))
    root[pairs[1], pairs[0]] = off_diagonal
    left = np.maximum(diagonal, 0)
    for place in range(size):
        below = slice(place + 1, size)
        root[place, place] = pivot = np.sqrt(left[place])
        column = root[below, place] - np.sum(root[below, :place] * root[place, :place], axis=1)
        column = np.divide(column, pivot, out=np.zeros(column.shape), where=pivot > 0)
        room = np.sqrt(left[below])
        root[below, place] = column = np.clip(column, -room, room)
        left[below] = np.maximum(left[below] - column**2, 0)
    return root
