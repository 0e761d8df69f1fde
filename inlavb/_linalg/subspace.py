"""Constraints met by a change of basis, where they are too many for a dense column each.

If the columns of a sparse Z span the fields that meet some constraints, then x = Zu, and u has the sparse precision
ZᵀHZ. The covariance of x is Z (ZᵀHZ)⁻¹ Zᵀ, whose entries on H's pattern need those of u's on its own pattern only.
So u never leaves this file: all that goes in and comes out is in terms of x.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.cholesky.analysis import Analysis, Factor, analyse
from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array

# Nodes. Second differences along so many multiply a condition number by 2,000, and that grows as the fourth power.
_LONGEST_RUN = 32


def null_basis(rows: Array) -> sparse.csr_array:
    """Sparse columns that span the null space of k dense rows, such as a level and a trend.

    Each is the k-th difference of k + 1 consecutive nodes. Many nodes are cut into runs, which keeps the basis well
    conditioned: each run has its own differences, and the runs' levels and trends are then differenced in turn.
    """
    count, size = rows.shape
    if size > _LONGEST_RUN:
        runs = np.array_split(rows, -(-size // _LONGEST_RUN), axis=1)
        within = sparse.block_diag([null_basis(run) for run in runs])
        coarse = sparse.csr_array(sparse.block_diag([np.linalg.qr(run.T)[0] for run in runs]))
        return sparse.csr_array(sparse.hstack([within, coarse @ null_basis(rows @ coarse)]))
    windows = np.arange(size - count)[:, None] + np.arange(count + 1)
    differences = np.linalg.svd(rows[:, windows].transpose(1, 0, 2))[2][:, -1]
    places = windows.ravel(), np.repeat(np.arange(size - count), count + 1)
    return sparse.csr_array((differences.ravel(), places), (size, size - count))


class SubspaceAnalysis:
    """An `Analysis` of ZᵀHZ that takes H on `pattern`. `last` are nodes of x that touch most others."""

    def __init__(self, pattern: Pattern, basis: sparse.csr_array, last: Array) -> None:
        self.pattern = pattern
        self.basis = basis
        self.transposed = sparse.csr_array(basis.T)
        self.leading = self.transposed.indices[self.transposed.indptr[:-1]]  # A node of x for each of u.

        upper = sparse.csr_array((np.ones(len(pattern), bool), (pattern.rows, pattern.columns)), (pattern.size,) * 2)
        links = (self.transposed.astype(bool) @ upper @ basis.astype(bool)).tocoo()
        own = Pattern(basis.shape[1], links.row, links.col)
        self.inner: Analysis = analyse(own, np.unique(basis[last].indices).astype(np.int64))
        self.entries = self.inner.entries
        self.operations = self.inner.operations
        self.lanes = self.inner.lanes
        self.memory = self.inner.memory + 16 * len(own)
        self.column_counts = np.bincount(self.leading, self.inner.column_counts, pattern.size)

        # Both triangles of u's pattern, by row. Each entry holds its place among the values, counted from 1.
        places = sparse.csr_array((np.arange(1, len(own) + 1), (own.rows, own.columns)), (own.size,) * 2)
        both = places.maximum(places.T).tocsr()
        self._arguments = (
            *_compressed(self.transposed, np.float64),
            *_compressed(basis, np.float64),
            *_compressed(both, np.int64),
            packed(upper.indptr, np.int64),
            pattern.columns,
        )

    def factorise(self, values: Array) -> "SubspaceFactor":
        reduced = np.zeros((len(values), len(self.inner.pattern)))
        _carry(*self._arguments, packed(values), reduced, True)
        return SubspaceFactor(self, self.inner.factorise(reduced))

    def carried_back(self, covariance: Array) -> Array:
        """The entries of Z · covariance · Zᵀ on the pattern."""
        values = np.zeros((len(covariance), len(self.pattern)))
        _carry(*self._arguments, values, packed(covariance), False)
        return values


@dataclass
class SubspaceFactor:
    """A `Factor` whose inverse is Z (ZᵀHZ)⁻¹ Zᵀ. White noise keeps the length of x, and its last numbers are idle."""

    analysis: SubspaceAnalysis
    inner: Factor

    @property
    def pattern(self) -> Pattern:
        return self.analysis.pattern

    @property
    def log_determinant(self) -> Array:
        return self.inner.log_determinant

    @property
    def failed(self) -> Array:
        return np.where(self.inner.failed < 0, -1, self.analysis.leading[self.inner.failed])

    def adopt(self, members: Array, other: "SubspaceFactor") -> None:
        self.inner.adopt(members, other.inner)

    def solve(self, right: Array) -> Array:
        return _times(self.analysis.basis, self.inner.solve(_times(self.analysis.transposed, right)))

    def colour(self, white: Array) -> Array:
        basis = self.analysis.basis
        return _times(basis, self.inner.colour(white[:, : basis.shape[1]]))

    def whiten(self, right: Array) -> Array:
        white = np.zeros(right.shape)
        white[:, : len(self.analysis.leading)] = self.inner.whiten(_times(self.analysis.transposed, right))
        return white

    def selected_inverse(self) -> Array:
        return self.analysis.carried_back(self.inner.selected_inverse())


def _times(matrix: sparse.csr_array, right: Array) -> Array:
    """The matrix times vectors (batch, size) or blocks (batch, size, sides)."""
    if right.ndim == 2:
        return np.ascontiguousarray((matrix @ right.T).T)
    return (matrix @ right[0])[None] if len(right) == 1 else np.array([matrix @ block for block in right])


def _compressed(matrix: sparse.csr_array, kind: type) -> tuple[Array, Array, Array]:
    return packed(matrix.indptr, np.int64), packed(matrix.indices, np.int64), packed(matrix.data, kind)


@kernel
def _carry(
    column_start: Array,
    column_nodes: Array,
    column_weights: Array,
    row_start: Array,
    row_nodes: Array,
    row_weights: Array,
    link_start: Array,
    link_nodes: Array,
    link_places: Array,
    entry_start: Array,
    entry_columns: Array,
    whole: Array,
    reduced: Array,
    inward: bool,
) -> None:
    """Add ZᵀMZ to `reduced` if `inward`, and otherwise Z · reduced · Zᵀ to `whole`. Both pair the same entries.

    Z is given by column and by row, u's pattern as links, and x's upper triangle as entries.
    """
    places = np.zeros(len(column_start) - 1, np.int64)
    starts, nodes, weights = pointer(row_start, 0), pointer(row_nodes, 0), pointer(row_weights, 0)
    for member in range(len(whole)):
        outer, inner = pointer(whole, member * whole.shape[1]), pointer(reduced, member * reduced.shape[1])
        for one in range(len(places)):
            for link in range(link_start[one], link_start[one + 1]):
                places[link_nodes[link]] = link_places[link] - 1
            for term in range(column_start[one], column_start[one + 1]):
                row, weight = column_nodes[term], column_weights[term]
                for entry in range(entry_start[row], entry_start[row + 1]):
                    column = entry_columns[entry]
                    if inward:
                        # The upper triangle with half the diagonal, plus its transpose, is the whole matrix.
                        value = weight * outer[entry] * (0.5 if row == column else 1.0)
                        for at in range(starts[column], starts[column + 1]):
                            inner[places[nodes[at]]] += value * weights[at] * (2.0 if nodes[at] == one else 1.0)
                    else:
                        total = 0.0
                        for at in range(starts[column], starts[column + 1]):
                            total += weights[at] * inner[places[nodes[at]]]
                        outer[entry] += weight * total
