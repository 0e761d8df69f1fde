"""The map from the latent field to the rows' predictors, η = Ax + offset. Every array has a leading batch axis."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._linalg.compiled import kernel, pointer
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array

_MOST_PRODUCTS = 2_000_000  # Up to this many, the dense columns' products are kept, and a batch is one BLAS call.
_ROWS_AT_ONCE = 16_384
_NUMBERS_IN_CACHE = 30_000


@dataclass(frozen=True)
class Factored:
    """Dense columns for `nodes` that are never formed: each row is a weighted sum of a few rows of `matrix`.

    The rows of `matrix` are called vertices, since most often it holds basis functions at those of a mesh.
    """

    indices: Array
    weights: Array
    nodes: Array
    matrix: Array

    def take(self, rows: Array | slice) -> "Factored":
        return replace(self, indices=self.indices[rows], weights=self.weights[rows])

    def product(self) -> Array:
        return Design.of(len(self.matrix), self.indices, self.weights)._sparse @ self.matrix


@dataclass(frozen=True)
class Design:
    """Each row has a few weighted nodes (`indices` and `weights`), and a weight for each of the `dense_nodes`.

    Those arrays leave out the `factored` part. Code that needs the whole design in them calls `multiplied_out`.
    """

    size: int
    indices: Array
    weights: Array
    dense_nodes: Array
    dense: Array
    offset: Array
    factored: Factored | None = None

    @classmethod
    def of(cls, size: int, indices: Array, weights: Array) -> "Design":
        """A design with no dense columns and no offset."""
        count = len(indices)
        return cls(size, indices, weights, np.zeros(0, np.int64), np.zeros((count, 0)), np.zeros(count))

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def work(self) -> int:
        """Roughly the operations that its curvature takes."""
        if self.factored is not None:
            vertices, rank = self.factored.matrix.shape
            return self._lifted.work + (vertices * (rank // 8 + 12) + 4 * len(self._used)) * rank
        slots, columns = self.indices.shape[1], len(self.dense_nodes)
        return len(self) * (slots * (slots + 2 * columns) + columns**2 // 8 + columns + 1)

    def take(self, rows: Array | slice) -> "Design":
        parts = {name: getattr(self, name)[rows] for name in ("indices", "weights", "dense", "offset")}
        return replace(self, **parts, factored=self.factored and self.factored.take(rows))

    def multiplied_out(self) -> "Design":
        """The same design, with any factored part among the dense columns."""
        if self.factored is None:
            return self
        nodes, dense = np.r_[self.factored.nodes, self.dense_nodes], np.c_[self.factored.product(), self.dense]
        return replace(self, dense_nodes=nodes, dense=dense, factored=None)

    @cached_property
    def _lifted(self) -> "Design":
        """The design of a longer field, which ends with the factored part's values at its vertices."""
        part = self.factored
        assert part is not None
        indices, weights = part.indices + self.size, part.weights
        if self.indices.size:
            indices, weights = np.c_[self.indices, indices], np.c_[self.weights, weights]
        return Design(self.size + len(part.matrix), indices, weights, self.dense_nodes, self.dense, self.offset)

    @cached_property
    def _sparse(self) -> sparse.csr_array:
        starts = np.arange(len(self) + 1) * self.indices.shape[1]
        return sparse.csr_array((self.weights.ravel(), self.indices.ravel(), starts), (len(self), self.size))

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self._sparse.T

    def apply(self, field: Array) -> Array:
        """Ax, without the offset."""
        if self.factored is not None:
            return self._lifted.apply(np.c_[field, field[:, self.factored.nodes] @ self.factored.matrix.T])
        product = field[:, self.dense_nodes] @ self.dense.T
        if self.indices.size:
            product += (self._sparse @ field.T).T
        return product

    def predictor(self, field: Array) -> Array:
        product = self.apply(field)
        product += self.offset
        return product

    def transpose(self, by_row: Array) -> Array:
        """Aᵀ times a vector."""
        if self.factored is not None:
            lifted = self._lifted.transpose(by_row)
            lifted[:, self.factored.nodes] += lifted[:, self.size :] @ self.factored.matrix
            return np.ascontiguousarray(lifted[:, : self.size])
        product = np.ascontiguousarray((self._transposed @ by_row.T).T)
        product[:, self.dense_nodes] += by_row @ self.dense
        return product

    def columns(self) -> Array:
        """Aᵀ as a dense array, for a few rows."""
        columns = self._transposed.toarray(order="C")
        columns[self.dense_nodes] += self.dense.T
        if self.factored is not None:
            columns[self.factored.nodes] += self.factored.product().T
        return columns

    def entries(self) -> tuple[Array, Array]:
        """The rows and columns of AᵀWA's non-zero entries, with repeats."""
        first, second = np.triu_indices(self.indices.shape[1], 1)
        dense = self.dense_nodes if self.factored is None else np.r_[self.factored.nodes, self.dense_nodes]
        one, other = np.triu_indices(len(dense), 1)
        cells = self._cells[1]
        rows = cells[:, first], np.repeat(self._used, len(dense)), dense[one]
        columns = cells[:, second], np.tile(dense, len(self._used)), dense[other]
        return np.concatenate(rows, axis=None), np.concatenate(columns, axis=None)

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """Each row's cell, and each cell's nodes. Where rows abound, those on the same nodes share a cell."""
        if len(self) < 10 * self.size:
            return np.arange(len(self)), np.ascontiguousarray(self.indices)
        codes = np.zeros(len(self), np.int64)
        for column in self.indices.T:
            codes = pd.factorize(codes * self.size + column)[0]
        member = np.empty(codes.max(initial=-1) + 1, np.int64)
        member[codes] = np.arange(len(self))
        return codes, np.ascontiguousarray(self.indices[member])

    @cached_property
    def _used(self) -> Array:
        return np.flatnonzero(np.bincount(self._cells[1].ravel(), minlength=self.size))

    def on(self, pattern: Pattern) -> "Products":
        return Products(self, pattern) if self.factored is None else _FactoredProducts(self, pattern)


class Products:
    """A design's second-order sums, on a pattern that holds its `entries`."""

    def __init__(self, design: Design, pattern: Pattern) -> None:
        (cells, indices), nodes = design._cells, design.dense_nodes
        first, second = np.triu_indices(indices.shape[1])
        pairs = np.empty((len(indices), len(first)), np.int64)
        pairs[:, first == second] = pattern.diagonal[indices]
        pairs[:, first < second] = pattern.positions(
            indices[:, first[first < second]], indices[:, second[first < second]]
        )
        cross = np.zeros((design.size, len(nodes)), np.int64)
        cross[design._used] = pattern.positions(design._used[:, None], nodes)
        self._dense = np.ascontiguousarray(design.dense)
        self._arguments = indices, np.ascontiguousarray(design.weights), self._dense, cells, pairs, cross
        self._upper = one, other = np.triu_indices(len(nodes))
        self._block = pattern.positions(nodes[:, None], nodes)
        self._corner, self._twice = self._block[one, other], np.where(one == other, 1.0, 2.0)
        few = len(design) * len(one) <= _MOST_PRODUCTS
        self._products = self._dense[:, one] * self._dense[:, other] if few else None

    def add_gram(self, by_row: Array, values: Array) -> None:
        """Add Aᵀ diag(by_row) A to `values`."""
        by_row = np.require(by_row, float, ["C", "W"])
        if self._arguments[0].size:
            _add_gram(*self._arguments, by_row, values)
        if self._products is not None:
            values[:, self._corner] += by_row @ self._products
            return
        for member, weights in zip(values, by_row):
            for rows in self._chunks():
                member[self._corner] += ((self._dense[rows].T * weights[rows]) @ self._dense[rows])[self._upper]

    def variances(self, covariance: Array) -> Array:
        """The diagonal of AΣAᵀ, from Σ's entries on the pattern."""
        if self._products is not None:
            variances = (covariance[:, self._corner] * self._twice) @ self._products.T
        else:
            variances = np.empty((len(covariance), len(self._dense)))
            for member, block in zip(variances, covariance[:, self._block]):
                for rows in self._chunks():
                    member[rows] = np.einsum("ij,ij->i", self._dense[rows] @ block, self._dense[rows])
        if self._arguments[0].size:
            _add_variances(*self._arguments, np.ascontiguousarray(covariance), variances)
        return variances

    def _chunks(self) -> list[slice]:
        return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(self._dense), _ROWS_AT_ONCE)]


class _FactoredProducts(Products):
    """The lifted design's sums, carried between the vertices and the nodes: the gram is Mᵀ(AᵀWA)M."""

    def __init__(self, design: Design, pattern: Pattern) -> None:
        assert design.factored is not None
        nodes, self._matrix, lifted = design.factored.nodes, design.factored.matrix, design._lifted
        inner = Pattern(lifted.size, *lifted.entries())
        self._lifted, self._count = lifted.on(inner), len(inner)
        on_vertex = inner.columns >= design.size
        self._plain, self._mixed = np.flatnonzero(~on_vertex), np.flatnonzero(on_vertex)
        self._plain_places = pattern.positions(inner.rows[self._plain], inner.columns[self._plain])
        # The entries whose column is a vertex form a sparse matrix. Its rows are other nodes, then every vertex.
        ends, self._rows = np.unique(inner.rows[self._mixed], return_inverse=True)
        self._columns = inner.columns[self._mixed] - design.size
        self._starts = np.searchsorted(self._rows, np.arange(len(ends) + 1))
        self._halves = inner.multiplicity[self._mixed] / 2
        self._cross = pattern.positions(ends[ends < design.size, None], nodes)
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
def _add_gram(
    indices: Array, weights: Array, dense: Array, cells: Array, pairs: Array, cross: Array, by_row: Array, values: Array
) -> None:
    slots, columns = indices.shape[1], dense.shape[1]
    for member in range(len(values)):
        out = pointer(values, member * values.shape[1])
        for row, cell in enumerate(cells):
            pair, covariates = pointer(pairs, cell * pairs.shape[1]), pointer(dense, row * columns)
            nodes, shares, at = pointer(indices, cell * slots), pointer(weights, row * slots), 0
            for one in range(slots):
                scaled = by_row[member, row] * shares[one]
                for other in range(one, slots):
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
    covariance: Array,
    variances: Array,
) -> None:
    slots, columns = indices.shape[1], dense.shape[1]
    for member in range(len(covariance)):
        entries = pointer(covariance, member * covariance.shape[1])
        for row, cell in enumerate(cells):
            pair, covariates = pointer(pairs, cell * pairs.shape[1]), pointer(dense, row * columns)
            nodes, shares, at, total = pointer(indices, cell * slots), pointer(weights, row * slots), 0, 0.0
            for one in range(slots):
                inner = -0.5 * shares[one] * entries[pair[at]]
                for other in range(one, slots):
                    inner += shares[other] * entries[pair[at]]
                    at += 1
                places = pointer(cross, nodes[one] * columns)
                for column in range(columns):
                    inner += covariates[column] * entries[places[column]]
                total += 2 * shares[one] * inner
            variances[member, row] += total
