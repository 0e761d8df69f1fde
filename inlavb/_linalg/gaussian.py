"""Centred Gaussians with a sparse precision, under exact linear constraints.

Under Cx = 0 the covariance is H⁻¹ − H⁻¹Cᵀ(CH⁻¹Cᵀ)⁻¹CH⁻¹, which is conditioning by kriging (Rue and Held 2005, section
2.3.3). H may be singular off that plane, so the matrix factorised is H̃: H with a stiffness added at a few pinned nodes.
Woodbury's identity takes the pins out again. Both corrections have low rank, so the factor stays sparse.
Constraints that each hold a few nodes can be too many for that, and `subspace.py` meets those.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import blas

from inlavb._linalg.cholesky.analysis import Analysis, Factor, analyse
from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.pattern import Pattern
from inlavb._linalg.subspace import SubspaceAnalysis, SubspaceFactor
from inlavb._types import Array

AnyAnalysis = Analysis | SubspaceAnalysis
_FEW_NUMBERS = 5000


@dataclass
class Constraints:
    """Cx = 0, and the nodes to pin so that a precision which is singular off that plane can be factorised.

    With a `basis`, x also lies in the span of its columns. That stands for further constraints, which take no row.
    """

    matrix: sparse.csr_array
    pins: Array
    pin_scales: Array  # Each pin's stiffness over the prior's diagonal entry. It affects rounding error only.
    basis: sparse.csr_array | None = None

    @property
    def rows(self) -> int:
        return self.matrix.shape[0]

    @property
    def count(self) -> int:
        """The dimensions that the rows and the basis remove together."""
        return self.rows + (0 if self.basis is None else self.basis.shape[0] - self.basis.shape[1])

    @property
    def span(self) -> sparse.csr_array:
        """The basis, or the identity if there is none."""
        return sparse.eye_array(self.matrix.shape[1], format="csr") if self.basis is None else self.basis

    @property
    def width(self) -> int:
        """How many dense columns each Gaussian holds."""
        return self.rows + len(self.pins)

    @cached_property
    def columns(self) -> Array:
        """[Cᵀ, E], where E picks the pins."""
        columns = np.zeros((self.matrix.shape[1], self.width))
        entries = self.matrix.tocoo()
        columns[entries.col, entries.row] = entries.data
        columns[self.pins, self.rows + np.arange(len(self.pins))] = 1
        return columns

    @cached_property
    def signs(self) -> Array:
        """Whether each of `columns` takes variance away or adds it."""
        return np.repeat([-1.0, 1.0], [self.rows, len(self.pins)])

    @cached_property
    def log_volume(self) -> float:
        """What makes determinants independent of how the constraints are written: it gives the identity's as 1.

        That is log|CCᵀ|, or with a basis Z, log|ZᵀZ| + log|CZ (ZᵀZ)⁻¹ ZᵀCᵀ|.
        """
        if self.basis is None:
            rows = self.columns[:, : self.rows]
            return float(np.linalg.slogdet(rows.T @ rows)[1])
        gram = sparse.triu(self.basis.T @ self.basis, format="coo")
        pattern = Pattern(gram.shape[0], gram.row, gram.col)
        values = np.bincount(pattern.positions(gram.row, gram.col), gram.data, len(pattern))
        factor = analyse(pattern).factorise(values[None])
        within = self.matrix @ self.basis
        solved = factor.solve(within.T.toarray()[None])[0]
        return float(factor.log_determinant[0] + np.linalg.slogdet(within @ solved)[1])

    def analyse(self, pattern: Pattern, last: Array, ranks: Array | None = None) -> AnyAnalysis:
        """The analysis that `Gaussian.of` needs for these constraints."""
        return analyse(pattern, last, ranks) if self.basis is None else SubspaceAnalysis(pattern, self.basis, last)


@dataclass
class Gaussian:
    """A batch of covariances H̃⁻¹ − KKᵀ + PPᵀ: the pinned precision's, less kriging, with the pins taken out again."""

    factor: Factor | SubspaceFactor
    low_rank: Array  # [K, P], of shape (batch, size, constraints + pins).
    signs: Array
    log_determinant: Array  # Of the precision on the constraints' plane. NaN if it is not positive definite there.
    kriging: Array  # K = H̃⁻¹Cᵀ times this.
    constraints: Constraints

    @classmethod
    def of(cls, analysis: AnyAnalysis, values: Array, constraints: Constraints, stiffness: Array) -> "Gaussian":
        """Factorise precisions of shape (batch, entries). `stiffness` is added to `values` at the pins, in place."""
        batch = len(values)
        columns = constraints.columns
        if not columns.size:
            factor = analysis.factorise(values)
            nothing = np.empty((batch, *columns.shape))
            log_determinant = factor.log_determinant - constraints.log_volume
            return cls(factor, nothing, constraints.signs, log_determinant, nothing[:, :0], constraints)

        values[:, analysis.pattern.diagonal[constraints.pins]] += stiffness
        factor = analysis.factorise(values)
        solved = factor.solve(columns[None] if batch == 1 else columns[None].repeat(batch, axis=0))
        log_determinant = factor.log_determinant - constraints.log_volume
        roots = columns.T @ solved  # Gram matrices, until the next line replaces them.
        _signed_inverse_roots(roots, packed(stiffness), log_determinant)
        kriging = roots[:, : constraints.rows, : constraints.rows]
        return cls(factor, solved @ roots, constraints.signs, log_determinant, kriging, constraints)

    def adopt(self, members: Array, other: "Gaussian") -> None:
        """Replace some members by those of another batch of the same size."""
        self.factor.adopt(members, other.factor)  # type: ignore[arg-type]
        self.log_determinant[members] = other.log_determinant[members]
        if len(self.signs):
            self.low_rank[members] = other.low_rank[members]
            self.kriging[members] = other.kriging[members]

    def solve(self, right: Array) -> Array:
        """The covariance times vectors (batch, size) or blocks (batch, size, sides)."""
        solved = self.factor.solve(right)
        if not len(self.signs):
            return solved
        if len(self.low_rank) == 1 and right.ndim == 3:
            _add_product(solved[0], self.low_rank[0], self.low_rank[0].T @ right[0] * self.signs[:, None])
        elif len(self.low_rank) == 1:
            _add_product(solved, right @ self.low_rank[0] * self.signs, self.low_rank[0].T)
        elif right.ndim == 3:
            solved += self.low_rank @ (self.low_rank.mT @ right * self.signs[:, None])
        else:
            solved += ((right[:, None] @ self.low_rank * self.signs) @ self.low_rank.mT)[:, 0]
        return solved

    def selected_covariance(self) -> Array:
        """The covariance's entries on the pattern."""
        values = self.factor.selected_inverse()
        if len(self.signs):
            pattern = self.factor.pattern
            add_low_rank(pattern.rows, pattern.columns, self.low_rank, self.signs, values)
        return values

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers one draw takes."""
        return self.low_rank.shape[1] + len(self.constraints.pins)

    def colour(self, white: Array) -> Array:
        """R times `white`, where RRᵀ is the covariance. A batch of one serves any number of vectors."""
        size = self.low_rank.shape[1]
        count = self.kriging.shape[1]
        draws = self.factor.colour(white[:, :size])
        if len(self.signs):
            excess = (draws @ self.constraints.columns[:, :count])[:, None] @ self.kriging
            # K takes a draw back to the constraints' plane, and P restores the variance that the pins took.
            loadings = np.concatenate([-excess[:, 0], white[:, size:]], axis=1)
            if len(self.low_rank) == 1:
                _add_product(draws, loadings, self.low_rank[0].T)
            else:
                draws += (self.low_rank @ loadings[:, :, None])[:, :, 0]
        return draws

    def whiten(self, right: Array) -> Array:
        """Rᵀ times `right`."""
        if not len(self.signs):
            return self.factor.whiten(right)
        count = self.kriging.shape[1]
        loadings = (right[:, None] @ self.low_rank)[:, 0]
        multipliers = (self.kriging @ loadings[:, :count, None])[:, :, 0]
        projected = right - multipliers @ self.constraints.columns[:, :count].T
        return np.concatenate([self.factor.whiten(projected), loadings[:, count:]], axis=1)


def _add_product(total: Array, left: Array, right: Array) -> None:
    """In place. With a short inner dimension, a product of its own would cost several times as much."""
    if total.flags.c_contiguous and total.size > _FEW_NUMBERS:
        blas.dgemm(1.0, right.T, left.T, 1.0, total.T, overwrite_c=True)
    else:
        total += left @ right


@kernel
def _signed_inverse_roots(grams: Array, stiffness: Array, log_determinant: Array) -> None:
    """Replace each G = [Cᵀ, E]ᵀ H̃⁻¹ [Cᵀ, E] by the upper triangle that turns H̃⁻¹[Cᵀ, E] into [K, P].

    That is L⁻ᵀ, where LDLᵀ is G less 1 / stiffness at the pins, and D is 1 for a constraint and −1 for a pin. Their
    share is added to `log_determinant`, which becomes NaN if there is no such L.
    """
    size = grams.shape[1]
    count, lower = size - stiffness.shape[1], np.empty((size, size))
    for member in range(len(grams)):
        gram = grams[member]
        for row in range(size):
            for column in range(row + 1):
                total, one, other = gram[row, column], pointer(lower, row * size), pointer(lower, column * size)
                for inner in range(min(column, count)):
                    total -= one[inner] * other[inner]
                for inner in range(count, column):
                    total += one[inner] * other[inner]
                if column < row:
                    one[column] = total / other[column] if column < count else -total / other[column]
                    continue
                scale = 1.0 if row < count else stiffness[member, row - count]
                pivot = total if row < count else 1 - total * scale
                log_determinant[member] += np.log(pivot) if pivot > 0 else np.nan
                one[row] = np.sqrt(pivot / scale)
        usable = np.isfinite(log_determinant[member])
        for row in range(size):
            root = pointer(gram, row * size)
            for column in range(size):
                total, other = 1.0 if column == row else 0.0, pointer(lower, column * size)
                for inner in range(row, column):
                    total -= other[inner] * root[inner]
                root[column] = total / lower[column, column] if usable and column >= row else 0.0


@kernel
def add_low_rank(rows: Array, columns: Array, low_rank: Array, signs: Array, values: Array) -> None:
    rank = len(signs)
    for member in range(len(values)):
        matrix = low_rank[member]
        for entry in range(len(rows)):
            one, other, total = pointer(matrix, rows[entry] * rank), pointer(matrix, columns[entry] * rank), 0.0
            for inner in range(rank):
                total += signs[inner] * one[inner] * other[inner]
            values[member, entry] += total
