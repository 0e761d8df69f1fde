"""The map from the latent field to the rows' predictors, η = Ax + offset. Every array has a leading batch axis."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.compiled import kernel, pointer
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array

_MOST_PRODUCTS = 2_000_000  # Up to this many, the dense columns' products are kept, and a batch is one BLAS call.
_ROWS_AT_ONCE = 16_384


@dataclass(frozen=True)
class Design:
    """Each row has a few weighted nodes (`indices` and `weights`), and a weight for each of the `dense_nodes`."""

    size: int
    indices: Array
    weights: Array
    dense_nodes: Array
    dense: Array
    offset: Array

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
        slots, columns = self.indices.shape[1], len(self.dense_nodes)
        return len(self) * (slots * (slots + 2 * columns) + columns**2 // 8 + columns + 1)

    def take(self, rows: Array | slice) -> "Design":
        parts = {name: getattr(self, name)[rows] for name in ("indices", "weights", "dense", "offset")}
        return replace(self, **parts)

    @cached_property
    def _sparse(self) -> sparse.csr_array:
        starts = np.arange(len(self) + 1) * self.indices.shape[1]
        return sparse.csr_array((self.weights.ravel(), self.indices.ravel(), starts), (len(self), self.size))

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self._sparse.T

    def apply(self, field: Array) -> Array:
        """Ax, without the offset."""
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
        product = np.ascontiguousarray((self._transposed @ by_row.T).T)
        product[:, self.dense_nodes] += by_row @ self.dense
        return product

    def columns(self) -> Array:
        """Aᵀ as a dense array, for a few rows."""
        columns = self._transposed.toarray(order="C")
        columns[self.dense_nodes] += self.dense.T
        return columns

    def entries(self) -> tuple[Array, Array]:
        """The rows and columns of AᵀWA's non-zero entries, with repeats."""
        first, second = np.triu_indices(self.indices.shape[1], 1)
        one, other = np.triu_indices(len(self.dense_nodes), 1)
        rows = self.indices[:, first], np.repeat(self._used, len(self.dense_nodes)), self.dense_nodes[one]
        columns = self.indices[:, second], np.tile(self.dense_nodes, len(self._used)), self.dense_nodes[other]
        return np.concatenate(rows, axis=None), np.concatenate(columns, axis=None)

    @cached_property
    def _used(self) -> Array:
        return np.flatnonzero(np.bincount(self.indices.ravel(), minlength=self.size))

    def on(self, pattern: Pattern) -> "Products":
        return Products(self, pattern)


class Products:
    """A design's second-order sums, on a pattern that holds its `entries`."""

    def __init__(self, design: Design, pattern: Pattern) -> None:
        indices, nodes = np.ascontiguousarray(design.indices), design.dense_nodes
        first, second = np.triu_indices(indices.shape[1])
        pairs = np.empty((len(indices), len(first)), np.int64)
        pairs[:, first == second] = pattern.diagonal[indices]
        pairs[:, first < second] = pattern.positions(
            indices[:, first[first < second]], indices[:, second[first < second]]
        )
        cross = np.zeros((design.size, len(nodes)), np.int64)
        cross[design._used] = pattern.positions(design._used[:, None], nodes)
        self._dense = np.ascontiguousarray(design.dense)
        self._arguments = indices, np.ascontiguousarray(design.weights), self._dense, pairs, cross
        self._upper = one, other = np.triu_indices(len(nodes))
        self._block = pattern.positions(nodes[:, None], nodes)
        self._corner, self._twice = self._block[one, other], np.where(one == other, 1.0, 2.0)
        few = len(indices) * len(one) <= _MOST_PRODUCTS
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


@kernel
def _add_gram(
    indices: Array, weights: Array, dense: Array, pairs: Array, cross: Array, by_row: Array, values: Array
) -> None:
    slots, columns = indices.shape[1], dense.shape[1]
    for member in range(len(values)):
        out = pointer(values, member * values.shape[1])
        for row in range(len(indices)):
            pair, covariates = pointer(pairs, row * pairs.shape[1]), pointer(dense, row * columns)
            nodes, shares, at = pointer(indices, row * slots), pointer(weights, row * slots), 0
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
    indices: Array, weights: Array, dense: Array, pairs: Array, cross: Array, covariance: Array, variances: Array
) -> None:
    slots, columns = indices.shape[1], dense.shape[1]
    for member in range(len(covariance)):
        entries = pointer(covariance, member * covariance.shape[1])
        for row in range(len(indices)):
            pair, covariates = pointer(pairs, row * pairs.shape[1]), pointer(dense, row * columns)
            nodes, shares, at, total = pointer(indices, row * slots), pointer(weights, row * slots), 0, 0.0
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
