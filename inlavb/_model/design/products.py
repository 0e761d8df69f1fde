"""Second-order sums over a design's rows: the curvature AᵀWA, and the predictors' variances."""

from typing import Protocol

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array

_MOST_PRODUCTS = 2_000_000  # Up to this many, the dense columns' products are kept, and a batch is one BLAS call.
_FEW_COLUMNS = 14  # Up to so many, a plain loop is quicker than BLAS.
_ROWS_AT_ONCE = 16_384
_STRIP = 256  # Rows, whose columns fit in the nearest cache.
_NUMBERS_IN_CACHE = 30_000
_WORTH_UNROLLING = 10_000  # Rows. They repay the compiling of a kernel for their own numbers of slots and columns.
_MOST_UNROLLED = 12


def unrolled(table: Array, rows: int) -> tuple[int, ...]:
    """As long as a row of the table, or else empty. A kernel knows a tuple's length when it is compiled.

    A loop over a few slots then takes a third of the time.
    """
    width = table.shape[1]
    return (0,) * width if rows >= _WORTH_UNROLLING and width <= _MOST_UNROLLED else ()


class SecondOrder(Protocol):
    """A design's second-order sums, on a pattern that holds its `entries`."""

    def add_gram(self, by_row: Array, values: Array) -> None:
        """Add Aᵀ diag(by_row) A to `values`."""

    def variances(self, covariance: Array) -> Array:
        """The diagonal of AΣAᵀ, from Σ's entries on the pattern."""


class Products:
    """The sums for the arrays of a `Design`: its `cells`, its slots' `weights`, and `dense` columns for `nodes`."""

    def __init__(
        self,
        cells: tuple[Array, Array],
        weights: Array,
        used_nodes: Array,
        nodes: Array,
        dense: Array,
        pattern: Pattern,
    ) -> None:
        cell_of_row, indices = cells
        first, second = np.triu_indices(indices.shape[1])
        pairs = np.empty((len(indices), len(first)), np.int64)
        pairs[:, first == second] = pattern.diagonal[indices]
        pairs[:, first < second] = pattern.positions(
            indices[:, first[first < second]], indices[:, second[first < second]]
        )
        cross = np.zeros((pattern.size, len(nodes)), np.int64)
        cross[used_nodes] = pattern.positions(used_nodes[:, None], nodes)
        self._dense = packed(dense)
        known = unrolled(weights, len(dense)), unrolled(dense, len(dense))
        self._arguments = indices, weights, self._dense, cell_of_row, pairs, cross, known
        self._upper = one, other = np.triu_indices(len(nodes))
        self._block = pattern.positions(nodes[:, None], nodes)
        self._corner, self._twice = self._block[one, other], np.where(one == other, 1.0, 2.0)
        few = len(dense) * len(one) <= _MOST_PRODUCTS
        self._products = self._dense[:, one] * self._dense[:, other] if few else None

    def add_gram(self, by_row: Array, values: Array) -> None:
        by_row = packed(by_row)
        if self._arguments[0].size:
            _add_gram(*self._arguments, by_row, values)
        if self._products is not None:
            values[:, self._corner] += by_row @ self._products
            return
        if self._dense.shape[1] <= _FEW_COLUMNS:
            _add_corner(self._dense, self._corner, by_row, values)
            return
        for member, weights in zip(values, by_row):
            for rows in self._chunks():
                member[self._corner] += ((self._dense[rows].T * weights[rows]) @ self._dense[rows])[self._upper]

    def variances(self, covariance: Array) -> Array:
        if self._products is not None:
            variances = np.dot(covariance.take(self._corner, axis=1) * self._twice, self._products.T)
        else:
            variances = np.empty((len(covariance), len(self._dense)))
            for member, block in zip(variances, covariance[:, self._block]):
                for rows in self._chunks():
                    member[rows] = np.einsum("ij,ij->i", self._dense[rows] @ block, self._dense[rows])
        if self._arguments[0].size:
            _add_variances(*self._arguments, packed(covariance), variances)
        return variances

    def _chunks(self) -> list[slice]:
        return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(self._dense), _ROWS_AT_ONCE)]


class FactoredProducts(Products):
    """The lifted design's sums, carried between the vertices and the nodes: the gram is Mᵀ(AᵀWA)M."""

    def __init__(self, lifted: SecondOrder, inner: Pattern, nodes: Array, matrix: Array, pattern: Pattern) -> None:
        self._lifted = lifted
        self._count = len(inner)
        self._matrix = matrix
        on_vertex = inner.columns >= pattern.size
        self._plain, self._mixed = np.flatnonzero(~on_vertex), np.flatnonzero(on_vertex)
        self._plain_places = pattern.positions(inner.rows[self._plain], inner.columns[self._plain])
        # The entries whose column is a vertex form a sparse matrix. Its rows are other nodes, then every vertex.
        ends, self._rows = np.unique(inner.rows[self._mixed], return_inverse=True)
        self._columns = inner.columns[self._mixed] - pattern.size
        self._starts = np.searchsorted(self._rows, np.arange(len(ends) + 1))
        self._halves = inner.multiplicity[self._mixed] / 2
        self._cross = pattern.positions(ends[ends < pattern.size, None], nodes)
        self._block, self._upper = pattern.positions(nodes[:, None], nodes), np.triu_indices(len(nodes))

    def add_gram(self, by_row: Array, values: Array) -> None:
        lifted, others = np.zeros((len(values), self._count)), len(self._cross)
        self._lifted.add_gram(by_row, lifted)
        values[:, self._plain_places] += lifted[:, self._plain]
        for member, entries in zip(values, lifted[:, self._mixed] * self._halves):
            product = sparse.csr_array((entries, self._columns, self._starts)) @ self._matrix
            half = self._matrix.T @ product[others:]
            member[self._cross] += product[:others]
            member[self._block[self._upper]] += (half + half.T)[self._upper]

    def variances(self, covariance: Array) -> Array:
        lifted, size = np.empty((len(covariance), self._count)), _NUMBERS_IN_CACHE // self._matrix.shape[1] + 1
        lifted[:, self._plain] = covariance[:, self._plain_places]
        for member, entries in zip(lifted, covariance):
            with_nodes = np.r_[entries[self._cross], self._matrix @ entries[self._block]]
            for part in (slice(start, start + size) for start in range(0, len(self._mixed), size)):
                pairs = with_nodes.take(self._rows[part], axis=0), self._matrix.take(self._columns[part], axis=0)
                member[self._mixed[part]] = np.einsum("ij,ij->i", *pairs)
        return self._lifted.variances(lifted)


@kernel
def _add_corner(dense: Array, places: Array, by_row: Array, values: Array) -> None:
    """Each strip of rows is turned on its side, so that the sums run along memory."""
    count, columns = dense.shape
    strip = np.empty((columns + 1) * _STRIP)
    scaled = pointer(strip, columns * _STRIP)
    for start in range(0, count, _STRIP):
        length = min(_STRIP, count - start)
        for column in range(columns):
            own, given = pointer(strip, column * _STRIP), pointer(dense, start * columns + column)
            for row in range(length):
                own[row] = given[row * columns]
        for member in range(len(values)):
            weights, at = pointer(by_row, member * count + start), 0
            for column in range(columns):
                own = pointer(strip, column * _STRIP)
                for row in range(length):
                    scaled[row] = own[row] * weights[row]
                for second in range(column, columns):
                    other, total = pointer(strip, second * _STRIP), 0.0
                    for row in range(length):
                        total += scaled[row] * other[row]
                    values[member, places[at]] += total
                    at += 1


@kernel
def _add_gram(
    indices: Array,
    weights: Array,
    dense: Array,
    cells: Array,
    pairs: Array,
    cross: Array,
    known: tuple,
    by_row: Array,
    values: Array,
) -> None:
    slots = len(known[0]) if len(known[0]) else indices.shape[1]
    columns = len(known[1]) if len(known[1]) else dense.shape[1]
    for member in range(len(values)):
        out, given = pointer(values, member * values.shape[1]), pointer(by_row, member * by_row.shape[1])
        for row, cell in enumerate(cells):
            pair, covariates = pointer(pairs, cell * pairs.shape[1]), pointer(dense, row * columns)
            nodes, shares, at = pointer(indices, cell * slots), pointer(weights, row * slots), 0
            for one in range(slots):
                scaled = given[row] * shares[one]
                for other in range(slots):
                    if other >= one:
                        # Two slots on one node meet on the diagonal from both sides.
                        twice = 2.0 if other > one and nodes[other] == nodes[one] else 1.0
                        out[pair[at]] += twice * scaled * shares[other]
                        at += 1
                places = pointer(cross, nodes[one] * columns)
                for column in range(columns):
                    out[places[column]] += scaled * covariates[column]


@kernel
def _add_variances(
    indices: Array,
    weights: Array,
    dense: Array,
    cells: Array,
    pairs: Array,
    cross: Array,
    known: tuple,
    covariance: Array,
    variances: Array,
) -> None:
    slots = len(known[0]) if len(known[0]) else indices.shape[1]
    columns = len(known[1]) if len(known[1]) else dense.shape[1]
    for member in range(len(covariance)):
        entries, out = pointer(covariance, member * covariance.shape[1]), pointer(variances, member * len(cells))
        for row, cell in enumerate(cells):
            pair, covariates = pointer(pairs, cell * pairs.shape[1]), pointer(dense, row * columns)
            nodes, shares, at, total = pointer(indices, cell * slots), pointer(weights, row * slots), 0, 0.0
            for one in range(slots):
                inner = -0.5 * shares[one] * entries[pair[at]]
                for other in range(slots):
                    if other >= one:
                        inner += shares[other] * entries[pair[at]]
                        at += 1
                places = pointer(cross, nodes[one] * columns)
                for column in range(columns):
                    inner += covariates[column] * entries[places[column]]
                total += 2 * shares[one] * inner
            out[row] += total
