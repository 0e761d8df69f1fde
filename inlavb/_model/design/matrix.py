"""The map from the latent field to the rows' predictors, η = Ax + offset. Every array has a leading batch axis."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.pattern import Pattern
from inlavb._model.design.products import FactoredProducts, Products
from inlavb._types import Array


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
        count, slots = self.indices.shape
        rows = self.weights.ravel(), self.indices.ravel(), np.arange(count + 1) * slots
        return sparse.csr_array(rows, (count, len(self.matrix))) @ self.matrix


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
            return self.lifted.work + (vertices * (rank // 8 + 12) + 4 * len(self.used_nodes)) * rank
        slots, columns = self.indices.shape[1], len(self.dense_nodes)
        return len(self) * (slots * (slots + 2 * columns) + columns**2 // 8 + columns + 1)

    def take(self, rows: Array | slice) -> "Design":
        parts = {name: getattr(self, name)[rows] for name in ("indices", "weights", "dense", "offset")}
        return replace(self, **parts, factored=self.factored and self.factored.take(rows))

    @property
    def subjects(self) -> "Design":
        """Each row is a subject of its own. See `RowDesign`."""
        return self

    @property
    def owners(self) -> slice:
        return slice(None)

    def with_subjects(self, subjects: "Design") -> "Design":
        return subjects

    def shares_matrix(self, other: "Design | None") -> bool:
        """Whether one was made from the other by changing at most the offset."""
        return all(
            getattr(self, name) is getattr(other, name, None) for name in ("indices", "weights", "dense", "factored")
        )

    def multiplied_out(self) -> "Design":
        """The same design, with any factored part among the dense columns."""
        if self.factored is None:
            return self
        nodes, dense = np.r_[self.factored.nodes, self.dense_nodes], np.c_[self.factored.product(), self.dense]
        return replace(self, dense_nodes=nodes, dense=dense, factored=None)

    @cached_property
    def lifted(self) -> "Design":
        """The design of a longer field, which ends with the factored part's values at its vertices."""
        part = self.factored
        assert part is not None
        indices, weights = part.indices + self.size, part.weights
        if self.indices.size:
            indices, weights = np.c_[self.indices, indices], np.c_[self.weights, weights]
        return Design(self.size + len(part.matrix), indices, weights, self.dense_nodes, self.dense, self.offset)

    @cached_property
    def slots(self) -> tuple[Array, Array]:
        return packed(self.indices, np.int64), packed(self.weights)

    def apply(self, field: Array) -> Array:
        """Ax, without the offset."""
        if self.factored is not None:
            return self.lifted.apply(np.c_[field, field[:, self.factored.nodes] @ self.factored.matrix.T])
        assert field.shape[1] == self.size  # The kernel checks no bounds.
        product = np.dot(field.take(self.dense_nodes, axis=1), self.dense.T)
        _add_product(*self.slots, packed(field), product, False)
        return product

    def predictor(self, field: Array) -> Array:
        product = self.apply(field)
        product += self.offset
        return product

    def transpose(self, by_row: Array) -> Array:
        """Aᵀ times a vector."""
        if self.factored is not None:
            lifted = self.lifted.transpose(by_row)
            lifted[:, self.factored.nodes] += lifted[:, self.size :] @ self.factored.matrix
            return np.ascontiguousarray(lifted[:, : self.size])
        product = np.zeros((len(by_row), self.size))
        product[:, self.dense_nodes] = by_row @ self.dense
        _add_product(*self.slots, packed(by_row), product, True)
        return product

    def matrix(self) -> Array:
        """A as a dense array, for a few rows."""
        matrix = np.zeros((len(self), self.size))
        matrix[:, self.dense_nodes] = self.dense
        np.add.at(matrix, (np.arange(len(self))[:, None], self.indices), self.weights)
        if self.factored is not None:
            matrix[:, self.factored.nodes] += self.factored.product()
        return matrix

    def entries(self) -> tuple[Array, Array]:
        """The rows and columns of AᵀWA's non-zero entries, with repeats."""
        first, second = np.triu_indices(self.indices.shape[1], 1)
        dense = self.dense_nodes if self.factored is None else np.r_[self.factored.nodes, self.dense_nodes]
        one, other = np.triu_indices(len(dense), 1)
        cells = self.cells[1]
        rows = cells[:, first], np.repeat(self.used_nodes, len(dense)), dense[one]
        columns = cells[:, second], np.tile(dense, len(self.used_nodes)), dense[other]
        return np.concatenate(rows, axis=None), np.concatenate(columns, axis=None)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """Each row's cell, and each cell's nodes. Where rows abound, those on the same nodes share a cell."""
        if len(self) < 10 * self.size:
            return np.arange(len(self)), self.slots[0]
        codes = np.zeros(len(self), np.int64)
        for column in self.indices.T:
            codes = pd.factorize(codes * self.size + column)[0]
        member = np.empty(codes.max(initial=-1) + 1, np.int64)
        member[codes] = np.arange(len(self))
        return codes, self.slots[0][member]

    @cached_property
    def used_nodes(self) -> Array:
        return np.flatnonzero(np.bincount(self.cells[1].ravel(), minlength=self.size))

    def on(self, pattern: Pattern) -> Products:
        if self.factored is None:
            return Products(self.cells, self.slots[1], self.used_nodes, self.dense_nodes, self.dense, pattern)
        inner = Pattern(self.lifted.size, *self.lifted.entries())
        return FactoredProducts(self.lifted.on(inner), inner, self.factored.nodes, self.factored.matrix, pattern)


@kernel
def _add_product(indices: Array, weights: Array, vectors: Array, product: Array, transposed: bool) -> None:
    count, slots = indices.shape
    for member in range(len(vectors)):
        vector, out = pointer(vectors, member * vectors.shape[1]), pointer(product, member * product.shape[1])
        # A row has too few slots for an inner loop, so each slot sweeps as many rows as stay in the cache.
        for first in range(0, count, 512):
            for slot in range(slots):
                nodes, shares = pointer(indices, slot), pointer(weights, slot)
                if transposed:
                    for row in range(first, min(first + 512, count)):
                        out[nodes[row * slots]] += shares[row * slots] * vector[row]
                else:
                    for row in range(first, min(first + 512, count)):
                        out[row] += shares[row * slots] * vector[nodes[row * slots]]
