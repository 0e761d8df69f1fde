"""The non-zero pattern of a symmetric matrix. Values live apart, as arrays of shape (batch, entries)."""

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.compiled import kernel, pointer
from inlavb._types import Array


class Pattern:
    """The upper triangle, diagonal included, sorted by row and then by column."""

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        self.size = size
        nodes = np.arange(size)
        keys = np.sort(np.concatenate([self._key(rows, columns).ravel(), self._key(nodes, nodes)]))
        self._keys = keys[np.diff(keys, prepend=-1) > 0]
        self.rows, self.columns = np.divmod(self._keys, max(size, 1))
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    def __len__(self) -> int:
        return len(self._keys)

    def _key(self, rows: Array, columns: Array) -> Array:
        return np.minimum(rows, columns).astype(np.int64) * self.size + np.maximum(rows, columns)

    def positions(self, rows: Array, columns: Array) -> Array:
        """Where entries, of either triangle, stand among the values. They must be in the pattern."""
        return np.searchsorted(self._keys, self._key(rows, columns))

    def holds(self, rows: Array, columns: Array) -> bool:
        """Whether all these entries are in the pattern."""
        return bool((self._keys[self.positions(rows, columns)] == self._key(rows, columns)).all())

    @property
    def multiplicity(self) -> Array:
        """How often each entry stands in the whole matrix, so that tr(AB) is a weighted dot product."""
        return np.where(self.rows == self.columns, 1.0, 2.0)

    def multiply(self, values: Array, vectors: Array) -> Array:
        """Each matrix of the batch times its vector."""
        product = np.zeros(vectors.shape)
        _multiply(self.rows, self.columns, np.ascontiguousarray(values), np.ascontiguousarray(vectors), product)
        return product

    def outer(self, left: Array, right: Array) -> Array:
        """The derivative of leftᵀ M right in each stored entry of M."""
        product = np.empty((len(left), len(self)))
        _outer(self.rows, self.columns, np.ascontiguousarray(left), np.ascontiguousarray(right), product)
        return product

    def matrix(self, values: Array) -> sparse.csr_array:
        """One whole symmetric matrix."""
        half = sparse.csr_array((values * self.multiplicity / 2, (self.rows, self.columns)), (self.size, self.size))
        return half + half.T


@kernel
def _multiply(rows: Array, columns: Array, values: Array, vectors: Array, product: Array) -> None:
    for member in range(len(vectors)):
        vector, out = pointer(vectors[member], 0), pointer(product[member], 0)
        for entry in range(len(rows)):
            row, column, value = rows[entry], columns[entry], values[member, entry]
            out[row] += value * vector[column]
            if row != column:
                out[column] += value * vector[row]


@kernel
def _outer(rows: Array, columns: Array, left: Array, right: Array, product: Array) -> None:
    for member in range(len(left)):
        first, second = pointer(left[member], 0), pointer(right[member], 0)
        for entry in range(len(rows)):
            row, column = rows[entry], columns[entry]
            mirrored = first[column] * second[row] if row != column else 0.0
            product[member, entry] = first[row] * second[column] + mirrored
