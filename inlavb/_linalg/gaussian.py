"""Centred Gaussians with a sparse precision, under exact linear constraints."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.cholesky import Analysis, Factor
from inlavb._linalg.compiled import kernel, pointer
from inlavb._types import Array


@dataclass
class Constraints:
    """Cx = 0, and the nodes to pin so that a precision which is singular off that plane can be factorised."""

    matrix: sparse.csr_array
    pins: Array
    pin_scales: Array  # Each pin's stiffness over the prior's diagonal entry. It affects rounding error only.

    @cached_property
    def columns(self) -> Array:
        """[Cᵀ, E], where E picks the pins."""
        count, size = self.matrix.shape
        columns = np.zeros((size, count + len(self.pins)))
        columns[:, :count] = self.matrix.T.toarray()
        columns[self.pins, count + np.arange(len(self.pins))] = 1
        return columns

    @cached_property
    def log_volume(self) -> float:
        """log|CCᵀ|, which makes determinants independent of how the constraints are written."""
        return float(np.linalg.slogdet((self.matrix @ self.matrix.T).toarray())[1])


@dataclass
class Gaussian:
    """A batch of covariances H̃⁻¹ − KKᵀ + PPᵀ: the pinned precision's, less kriging, with the pins taken out again."""

    factor: Factor
    low_rank: Array  # [K, P], of shape (batch, size, constraints + pins).
    signs: Array
    log_determinant: Array  # Of the precision on the constraints' plane. NaN if it is not positive definite there.
    kriging: Array  # K = H̃⁻¹Cᵀ times this.
    constraints: Constraints

    @classmethod
    def of(cls, analysis: Analysis, values: Array, constraints: Constraints, stiffness: Array) -> "Gaussian":
        """Factorise precisions of shape (batch, entries). `stiffness` is added to `values` at the pins, in place."""
        count, pins = constraints.matrix.shape[0], constraints.pins
        values[:, analysis.pattern.diagonal[pins]] += stiffness
        factor = analysis.factorise(values)
        columns = constraints.columns
        signs = np.where(np.arange(columns.shape[1]) < count, -1.0, 1.0)
        low_rank = np.broadcast_to(columns, (len(values), *columns.shape))
        if not len(signs):
            return cls(factor, low_rank, signs, factor.log_determinant, np.zeros((len(values), 0, 0)), constraints)
        solved = factor.solve(low_rank)
        kriging, log_kriging = _inverse_root(columns[:, :count].T @ solved[:, :, :count])
        removed = solved[:, :, :count] @ kriging
        at_pins = solved[:, :, count:] - removed @ removed[:, pins].transpose(0, 2, 1)
        root = np.sqrt(stiffness)[:, None, :]
        release, log_release = _inverse_root(np.eye(len(pins)) - at_pins[:, pins] * root * root.transpose(0, 2, 1))
        low_rank = np.concatenate([removed, (at_pins * root) @ release], axis=2)
        log_determinant = factor.log_determinant + log_kriging + log_release - constraints.log_volume
        return cls(factor, low_rank, signs, log_determinant, kriging, constraints)

    def take(self, members: Array) -> "Gaussian":
        """Some members of the batch."""
        old = self.factor
        factor = Factor(old.analysis, old.panels[members], old.log_determinant[members], old.failed[members])
        parts = self.low_rank[members], self.signs, self.log_determinant[members], self.kriging[members]
        return Gaussian(factor, *parts, self.constraints)

    def put(self, members: Array, other: "Gaussian") -> None:
        """Replace some members of the batch."""
        self.factor.panels[members], self.factor.failed[members] = other.factor.panels, other.factor.failed
        self.factor.log_determinant[members] = other.factor.log_determinant
        self.log_determinant[members] = other.log_determinant
        if len(self.signs):
            self.low_rank[members], self.kriging[members] = other.low_rank, other.kriging

    def solve(self, right: Array) -> Array:
        """The covariance times vectors (batch, size) or blocks (batch, size, sides)."""
        solved = self.factor.solve(right)
        if len(self.signs):
            block = right if right.ndim == 3 else right[:, :, None]
            loadings = (self.low_rank.transpose(0, 2, 1) @ block) * self.signs[:, None]
            solved += (self.low_rank @ loadings).reshape(solved.shape)
        return solved

    def selected_covariance(self) -> Array:
        """The covariance's entries on the pattern."""
        values, pattern = self.factor.selected_inverse(), self.factor.analysis.pattern
        if len(self.signs):
            _add_low_rank(pattern.rows, pattern.columns, self.low_rank, self.signs, values)
        return values

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers one draw takes."""
        return self.low_rank.shape[1] + len(self.constraints.pins)

    def colour(self, white: Array) -> Array:
        """R times `white`, where RRᵀ is the covariance. A batch of one serves any number of vectors."""
        size, count = self.low_rank.shape[1], self.kriging.shape[1]
        draws = self.factor.colour(white[:, :size])
        if len(self.signs):
            excess = (draws @ self.constraints.columns[:, :count])[:, None] @ self.kriging
            draws += (self.low_rank @ np.concatenate([-excess[:, 0], white[:, size:]], axis=1)[:, :, None])[:, :, 0]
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


def _inverse_root(matrices: Array) -> tuple[Array, Array]:
    """L⁻ᵀ and log|LLᵀ| of small dense matrices. The determinant is NaN where there is no such L."""
    try:
        lower = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.zeros_like(matrices), np.full(1, np.nan)
        roots, determinants = zip(*(_inverse_root(matrix[None]) for matrix in matrices))
        return np.concatenate(roots), np.concatenate(determinants)
    pivots = np.diagonal(lower, axis1=1, axis2=2)
    return np.linalg.inv(lower).transpose(0, 2, 1), 2 * np.log(pivots).sum(axis=1)


@kernel
def _add_low_rank(rows: Array, columns: Array, low_rank: Array, signs: Array, values: Array) -> None:
    rank = len(signs)
    for member in range(len(values)):
        matrix = low_rank[member]
        for entry in range(len(rows)):
            one, other, total = pointer(matrix, rows[entry] * rank), pointer(matrix, columns[entry] * rank), 0.0
            for inner in range(rank):
                total += signs[inner] * one[inner] * other[inner]
            values[member, entry] += total
