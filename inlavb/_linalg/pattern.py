"""The non-zero pattern of a symmetric matrix. Values live apart, as arrays of shape (batch, entries)."""

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.compiled import kernel, packed, pointer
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

    def multiply(self, values: Array, vectors: Array, entries: Array | None = None) -> Array:
        """Each matrix of the batch times its vector. Any increasing `entries` are the only ones that are not 0."""
        assert values.shape == (len(vectors), len(self)) and vectors.shape[1] == self.size  # The kernel checks neither.
        product, entries = np.zeros(vectors.shape), np.arange(len(self)) if entries is None else entries
        _multiply(self.rows, self.columns, entries, packed(values), packed(vectors), product)
        return product

    def outer(self, left: Array, right: Array) -> Array:
        """The derivative of leftᵀ M right in each stored entry of M."""
        rows, columns = self.rows, self.columns
        return (left[:, rows] * right[:, columns] + left[:, columns] * right[:, rows]) * (self.multiplicity / 2)

    def matrix(self, values: Array) -> sparse.csr_array:
        """One whole symmetric matrix."""
        half = sparse.csr_array((values * self.multiplicity / 2, (self.rows, self.columns)), (self.size, self.size))
        return half + half.T


@kernel
def _multiply(rows: Array, columns: Array, entries: Array, values: Array, vectors: Array, product: Array) -> None:
    all_rows, all_columns = pointer(rows, 0), pointer(columns, 0)
    for member in range(len(vectors)):
        vector, out = pointer(vectors, member * vectors.shape[1]), pointer(product, member * vectors.shape[1])
        matrix, row, total = pointer(values, member * len(rows)), 0, 0.0
        for entry in entries:
            if all_rows[entry] != row:
                out[row] += total
                row, total = all_rows[entry], 0.0
            column, value = all_columns[entry], matrix[entry]
            total += value * vector[column]
            if row != column:
                out[column] += value * vector[row]
        if len(entries):
            out[row] += total
