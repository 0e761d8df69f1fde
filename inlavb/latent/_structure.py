"""The prior of a block of nodes, as arrays: a precision matrix that depends on hyperparameters."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.entries import entries_of, without_rows
from inlavb._linalg.gaussian import Constraints
from inlavb._types import Array, Values


class Factor(NamedTuple):
    """One side of a Kronecker product, whose first `fitted` nodes are not new. `values` picks its hyperparameters."""

    structure: "Structure"
    fitted: int
    values: Callable[[Values], Values]


class Separable(NamedTuple):
    """A prior with new nodes as a Kronecker product, whose node j is at `places[j]`."""

    outer: Factor
    inner: Factor
    places: Array


class Structure:
    """Q = Σₖ weights(values)[k] · Mₖ, for fixed sparse symmetric matrices Mₖ, on the plane Cx = C·start.

    The matrices are held as upper-triangle entries `rows`, `columns` and `data`, where `which` is each entry's k.
    Entries may repeat, and then add up. A model with no small set of matrices gives each entry its own weight.

    constraints: C, with independent rows.
    null: a basis of Q's null space, one direction a row, with or without a constraint to remove it.
    pins: nodes that make Q positive definite when their diagonal entries are raised.
    pin_scales: by how much to raise each, relative to that entry. About 1 / (Qⱼⱼ · a typical variance) loses the
        fewest digits.
    rank: the rank of Q on the plane.
    start: a point on the plane.
    mean: the prior mean.
    """

    separable: Separable | None = None

    def __init__(self, size: int, rows: Array, columns: Array, data: Array, which: Array) -> None:
        self.size, self.rank = size, size
        self.rows, self.columns, self.data, self.which = rows, columns, data, which
        self.constraints = self.null = without_rows(size)
        self.pins, self.pin_scales = np.zeros(0, np.int64), np.zeros(0)
        self.start, self.mean = np.zeros(size), np.zeros(size)

    def weights(self, values: Values) -> Array:
        """Of shape (batch, matrices), or (1, matrices) without hyperparameters."""
        raise NotImplementedError

    def log_determinant(self, values: Values) -> Array:
        """The log of the product of Q's non-zero eigenvalues on the plane, of shape (batch,) or (1,).

        The log density there is half of this, less half of rank · log 2π and of (x − mean)ᵀQ(x − mean).
        """
        raise NotImplementedError

    @property
    def free_nodes(self) -> Array:
        """All but those that a constraint holds at one value. In their sds, rounding would be a vast error."""
        rows = self.constraints.tocsr()
        free = np.ones(self.size, bool)
        free[rows.indices[rows.indptr[:-1][np.diff(rows.indptr) == 1]]] = False
        return np.flatnonzero(free)

    @cached_property
    def imposed(self) -> Constraints:
        """The constraints, in the form in which a factorisation meets them.

        A flat direction needs a pin only if a constraint removes it. Otherwise the data must determine it anyway.
        """
        needed = slice(None if self.constraints.shape[0] else 0)
        return Constraints(self.constraints, self.pins[needed], self.pin_scales[needed])

    @cached_property
    def work(self) -> float:
        """Roughly the nanoseconds of `weights` and `log_determinant` for one member of a batch."""
        return 2000 + 20 * float(self.which.max(initial=0))

    def difference_work(self, coordinates: int) -> float:
        """The same for their central differences in so many coordinates."""
        return 2 * coordinates * self.work

    def times(self, weights: Array, vector: Array) -> Array:
        """Σₖ weights[k] · Mₖ times a vector."""
        data = self.data * weights[self.which]
        upper = np.bincount(self.rows, data * vector[self.columns], self.size)
        return upper + np.bincount(self.columns, data * vector[self.rows] * (self.rows != self.columns), self.size)

    def matrix(self, values: Values) -> sparse.csr_array:
        """Q, whole, for the first member of a batch."""
        data = self.data * self.weights(values)[0, self.which] / np.where(self.rows == self.columns, 2, 1)
        half = sparse.csr_array((data, (self.rows, self.columns)), (self.size, self.size))
        return half + half.T


def upper_entries(matrices: Sequence[sparse.sparray]) -> tuple[int, Array, Array, Array, Array]:
    """The arguments of `Structure` for a list of symmetric matrices."""
    parts = [entries_of(matrix) for matrix in matrices]
    rows, columns, data = map(np.concatenate, zip(*parts))
    which = np.repeat(np.arange(len(parts)), [len(values) for _, _, values in parts])
    upper = rows <= columns
    rows, columns = rows[upper].astype(np.int64), columns[upper].astype(np.int64)
    return matrices[0].shape[0], rows, columns, data[upper].astype(float), which[upper]


class Scaled(Structure):
    """Q = R / sd², or R itself if there is no `sd`. `log_product` is R's own log determinant on the plane."""

    def __init__(self, matrix: sparse.sparray, log_product: float, sd: str | None = "sd") -> None:
        super().__init__(*upper_entries([matrix]))
        self._log_product, self._sd = log_product, sd

    def weights(self, values: Values) -> Array:
        return values[self._sd][:, None] ** -2.0 if self._sd else np.ones((1, 1))

    def log_determinant(self, values: Values) -> Array:
        return self._log_product + self.rank * np.log(self.weights(values)[:, 0])
