"""The sums of squares of a lag model, as short expansions in its hyperparameters, so that no θ costs anything in n.

The residual is B(Ay − Dx − offset). Within a piece of A's hyperparameter, Ay − offset is a combination of a few
`targets`. Within a piece of B's, the cross products of B[D, targets] are a combination of a few matrices.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sparse
from numpy.polynomial import chebyshev

from inlavb._spatial.weights.filters import exponential_action
from inlavb._types import Array, Values

# A piece spans ±1 in α‖W‖, where this many Taylor or Chebyshev terms give about eleven digits.
_TERMS = 14
_NODES = chebyshev.chebpts1(_TERMS)
_TO_SHARES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
_FARTHEST_PIECE = 30


@dataclass(frozen=True)
class Columns:
    """Columns for some of the field's nodes, and then for the targets: the `thin` ones, then the `dense` ones."""

    thin: sparse.csr_array
    dense: Array

    def lagged(self, matrix: sparse.csr_array) -> "Columns":
        return Columns(matrix @ self.thin, matrix @ self.dense)

    def plus(self, factor: float, other: "Columns") -> "Columns":
        return Columns(self.thin + factor * other.thin, self.dense + factor * other.dense)

    def cross(self, other: "Columns", precisions: Array | None) -> sparse.csr_array:
        if precisions is not None:
            other = other.lagged(sparse.diags_array(precisions, format="csr"))
        corner = sparse.csr_array(self.dense.T @ other.dense)
        if not self.thin.shape[1]:
            return corner
        sides = sparse.csr_array(self.thin.T @ other.dense), sparse.csr_array((other.thin.T @ self.dense).T)
        return sparse.block_array([[self.thin.T @ other.thin, sides[0]], [sides[1], corner]], format="csr")


def _pieces(scaled: Array) -> tuple[Array, Array]:
    """The piece of each α‖W‖, and its place there, which is NaN beyond the last piece."""
    pieces = np.rint(np.clip(np.nan_to_num(scaled) / 2, -_FARTHEST_PIECE, _FARTHEST_PIECE))
    places = scaled - 2 * pieces
    return pieces.astype(int), np.where(np.abs(places) <= 1, places, np.nan)


def _chebyshev_shares(scaled: Array) -> tuple[Array, Array]:
    """The piece of each α‖W‖, and its share of each of the Chebyshev nodes there."""
    pieces, places = _pieces(scaled)
    return pieces, np.cos(np.arccos(places)[:, None] * np.arange(_TERMS)) @ _TO_SHARES


@dataclass
class Outcome:
    """y − offset. Subclasses filter y by weights on the rows, with a hyperparameter called `name`.

    `locate` and `targets` expand the filtered response itself. `points`, `interpolate` and `filter` serve for any
    product of two filtered columns, which missing responses need.
    """

    response: Array
    offset: Array

    def locate(self, values: Values) -> tuple[Array, Array]:
        """Each batch member's piece, and its share of each target."""
        return np.zeros(len(values["sd"]), int), np.ones((len(values["sd"]), 1))

    def targets(self, piece: int) -> Array:
        return (self.response - self.offset)[:, None]

    def points(self, piece: int) -> Array:
        """Values of the hyperparameter to interpolate between. At the first, the filter has all its entries."""
        return np.zeros(1)

    def interpolate(self, values: Values) -> tuple[Array, Array]:
        """Each batch member's piece, and its share of each of the `points`."""
        return self.locate(values)

    def filter(self, point: float, columns: Any) -> Any:
        """A times some columns. Sparse ones stay so if A is sparse."""
        return columns


@dataclass
class LaggedOutcome(Outcome):
    name: str
    matrix: sparse.csr_array
    norm: float

    def locate(self, values: Values) -> tuple[Array, Array]:
        rho = values[self.name]
        return np.zeros(len(rho), int), np.column_stack([np.ones(len(rho)), rho])

    def targets(self, piece: int) -> Array:
        return np.column_stack([self.response - self.offset, -(self.matrix @ self.response)])

    def points(self, piece: int) -> Array:
        return np.array([-1, 0, 1]) / self.norm

    def interpolate(self, values: Values) -> tuple[Array, Array]:
        place = values[self.name] * self.norm
        shares = np.column_stack([place * (place - 1) / 2, 1 - place**2, place * (place + 1) / 2])
        return np.zeros(len(place), int), shares

    def filter(self, point: float, columns: Any) -> Any:
        return columns - point * (self.matrix @ columns)


@dataclass
class ExponentialOutcome(Outcome):
    """Taylor's series about the middle of each piece, since one about zero would cancel at a large |α|."""

    name: str
    matrix: sparse.csr_array
    norm: float

    def locate(self, values: Values) -> tuple[Array, Array]:
        pieces, places = _pieces(values[self.name] * self.norm)
        return pieces, np.vander(places, _TERMS, increasing=True)

    def targets(self, piece: int) -> Array:
        terms = [exponential_action(self.matrix, 2 * piece / self.norm, self.response)]
        for power in range(1, _TERMS):
            terms.append(self.matrix @ terms[-1] / (power * self.norm))
        return np.column_stack([terms[0] - self.offset, *terms[1:]])

    def points(self, piece: int) -> Array:
        return (2 * piece + _NODES) / self.norm

    def interpolate(self, values: Values) -> tuple[Array, Array]:
        return _chebyshev_shares(values[self.name] * self.norm)

    def filter(self, point: float, columns: Any) -> Any:
        return exponential_action(self.matrix, point, columns.toarray() if sparse.issparse(columns) else columns)


@dataclass
class Errors:
    """Independent errors, with precision weights or None. `terms` counts the `products`."""

    terms: ClassVar[int] = 1
    precisions: Array | None

    def locate(self, values: Values) -> tuple[Array, Array]:
        """Each batch member's piece, and its share of each of the `products`."""
        return np.zeros(len(values["sd"]), int), np.ones((len(values["sd"]), 1))

    def products(self, piece: int, columns: Columns) -> list[sparse.csr_array]:
        return [columns.cross(columns, self.precisions)]

    def reach(self, thin: sparse.csr_array) -> sparse.csr_array:
        """A matrix whose cross products have all the entries that those of the filtered columns can have."""
        return abs(thin)


@dataclass
class LaggedErrors(Errors):
    """I − λW, expanded about λ's upper bound, near which an expansion about zero would cancel."""

    terms = 3
    name: str
    matrix: sparse.csr_array
    bound: float

    def locate(self, values: Values) -> tuple[Array, Array]:
        gap = self.bound - values[self.name]
        return np.zeros(len(gap), int), np.vander(gap, self.terms, increasing=True)

    def _sides(self, columns: Columns) -> tuple[Columns, Columns]:
        """The filtered columns at the bound, and their rise for each unit below it."""
        lagged = columns.lagged(self.matrix)
        return columns.plus(-self.bound, lagged), lagged

    def products(self, piece: int, columns: Columns) -> list[sparse.csr_array]:
        level, rise = self._sides(columns)
        mixed = level.cross(rise, self.precisions)
        return [level.cross(level, self.precisions), mixed + mixed.T, rise.cross(rise, self.precisions)]

    def reach(self, thin: sparse.csr_array) -> sparse.csr_array:
        return abs(thin) + self.matrix @ abs(thin)


@dataclass
class LatentErrors(LaggedErrors):
    """Dx + offset − (I − ρW)η, where η is part of the field: `own` marks its columns, which hold −1 for each row."""

    own: Array

    @cached_property
    def _keep(self) -> sparse.csr_array:
        return sparse.diags_array(self.own * 1.0, format="csr")

    def _sides(self, columns: Columns) -> tuple[Columns, Columns]:
        lagged = Columns(self.matrix @ columns.thin @ self._keep, np.zeros_like(columns.dense))
        return columns.plus(-self.bound, lagged), lagged

    def reach(self, thin: sparse.csr_array) -> sparse.csr_array:
        return abs(thin) + self.matrix @ abs(thin) @ self._keep


@dataclass
class ExponentialErrors(Errors):
    """exp(τW), interpolated between Chebyshev nodes. It fills in any column, so all must be dense."""

    terms = _TERMS
    name: str
    matrix: sparse.csr_array
    norm: float

    def locate(self, values: Values) -> tuple[Array, Array]:
        return _chebyshev_shares(values[self.name] * self.norm)

    def products(self, piece: int, columns: Columns) -> list[sparse.csr_array]:
        found = []
        for step in np.diff(2 * piece + _NODES, prepend=0) / self.norm:
            columns = Columns(columns.thin, exponential_action(self.matrix, step, columns.dense))
            found.append(columns.cross(columns, self.precisions))
        return found
