"""log|I − ρW| and its derivative in ρ, by four routes. Each is smooth, since the engine takes differences of it."""

from functools import cached_property

import numpy as np
import scipy.sparse as sparse
from numpy.polynomial import polynomial

from inlavb._linalg.cholesky.analysis import analyse
from inlavb._linalg.determinants import Interpolant
from inlavb._linalg.pattern import Pattern
from inlavb._spatial.weights.spectrum import traces
from inlavb._types import Array

_FARTHEST = 19.4  # In the logit of ρ. Nearer to a bound, the smallest pivot drowns in rounding error.
_ORDER = 100


def lower_upper(matrix: sparse.csr_array, rho: float) -> "sparse.linalg.SuperLU":
    """The LU factors of I − ρW."""
    from scipy.sparse.linalg import splu

    system = sparse.csc_array(sparse.eye_array(matrix.shape[0]) - rho * matrix)
    return splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})


class Determinant:
    description: str

    def __call__(self, rho: Array) -> Array:
        raise NotImplementedError

    def slope(self, rho: Array) -> Array:
        """The derivative, which is −tr((I − ρW)⁻¹W)."""
        raise NotImplementedError


class ByEigenvalues(Determinant):
    description = "exact, by eigenvalues"

    def __init__(self, eigenvalues: Array) -> None:
        self._eigenvalues = eigenvalues

    def __call__(self, rho: Array) -> Array:
        return np.log(np.abs(1 - rho[:, None] * self._eigenvalues)).sum(axis=1)

    def slope(self, rho: Array) -> Array:
        return -np.sum(self._eigenvalues / (1 - rho[:, None] * self._eigenvalues), axis=1).real


class Factorisations:
    """Exact values, one factorisation each, at points of the logit of ρ between its bounds, times `stretch`."""

    def __init__(self, matrix: sparse.csr_array, symmetric: bool, bounds: tuple[float, float]) -> None:
        self.matrix, self.symmetric, self.bounds = matrix, symmetric, bounds
        # Complex eigenvalues put singularities nearer to the real axis, so their pieces must be narrower.
        self.stretch = 1.0 if symmetric else 1.5

    @cached_property
    def _analysed(self) -> tuple:
        upper = sparse.triu(self.matrix, format="coo")
        pattern = Pattern(upper.shape[0], upper.row, upper.col)
        return analyse(pattern), np.bincount(pattern.positions(upper.row, upper.col), upper.data, len(pattern))

    def __call__(self, points: Array) -> Array:
        low, high = self.bounds
        return np.array([self._at(rho) for rho in low + (high - low) / (1 + np.exp(-points / self.stretch))])

    def _at(self, rho: float) -> float:
        if not self.symmetric:
            return np.log(np.abs(lower_upper(self.matrix, rho).U.diagonal())).sum()
        analysis, entries = self._analysed
        values = -rho * entries
        values[analysis.pattern.diagonal] = 1
        return analysis.factorise(values[None]).log_determinant[0]


class ByFactorisation(Determinant):
    def __init__(self, matrix: sparse.csr_array, symmetric: bool, bounds: tuple[float, float]) -> None:
        self.description = f"exact, interpolated between sparse {'Cholesky' if symmetric else 'LU'} factorisations"
        self._exact = Factorisations(matrix, symmetric, bounds)
        # The first piece holds ρ = 0, where searches start, and leans to the positive side, where most end.
        zero = self._exact.stretch * np.log(-bounds[0] / bounds[1])
        self._interpolant = Interpolant(self._exact, zero + 1.2)

    def _place(self, rho: Array) -> tuple[Array, Array]:
        low, high = self._exact.bounds
        logit = np.log((rho - low) / (high - rho))
        inside = np.clip(logit, -_FARTHEST, _FARTHEST)
        return self._exact.stretch * inside, self._exact.stretch * (logit - inside)

    def __call__(self, rho: Array) -> Array:
        inside, beyond = self._place(rho)
        value = self._interpolant(inside)
        return value + beyond * self._interpolant(inside, 1) if beyond.any() else value

    def slope(self, rho: Array) -> Array:
        low, high = self._exact.bounds
        return self._interpolant(self._place(rho)[0], 1) * self._exact.stretch * (1 / (rho - low) + 1 / (high - rho))


class BySeries(Determinant):
    """A series in the traces of W / radius. Where it would converge too slowly, `exact` carries on from its edge.

    With ρ = 2q / (1 + q²), log(1 − ρx) = −log(1 + q²) − 2 Σ qᵏ Tₖ(x) / k, as it is −Σ ρᵏxᵏ / k by Taylor.
    """

    def __init__(self, matrix: sparse.csr_array, radius: float, as_chebyshev: bool, exact: Determinant) -> None:
        name, reach = ("Chebyshev", 0.99) if as_chebyshev else ("Taylor", 0.9)
        self._radius, self._as_chebyshev, self._exact, self._reach = radius, as_chebyshev, exact, reach / radius
        self.description = f"approximate, by a {name} series of {_ORDER} terms within +/-{self._reach:.3g}"
        found = traces(matrix / radius, _ORDER, as_chebyshev)
        self._size, self._terms = found[0], np.r_[0, found[1:] / np.arange(1, _ORDER + 1)] * (1 + as_chebyshev)

    def _argument(self, rho: Array) -> Array:
        scaled = np.clip(rho, -self._reach, self._reach) * self._radius
        return scaled / (1 + np.sqrt(1 - scaled**2)) if self._as_chebyshev else scaled

    def __call__(self, rho: Array) -> Array:
        argument, far = self._argument(rho), np.abs(rho) > self._reach
        value = -polynomial.polyvander(argument, _ORDER) @ self._terms
        if self._as_chebyshev:
            value -= self._size * np.log1p(argument**2)
        if far.any():
            value[far] += self._exact(rho[far]) - self._exact(np.copysign(self._reach, rho[far]))
        return value

    def slope(self, rho: Array) -> Array:
        argument, far = self._argument(rho), np.abs(rho) > self._reach
        slope = -polynomial.polyval(argument, polynomial.polyder(self._terms))
        if self._as_chebyshev:
            square = argument**2
            slope = (slope - 2 * self._size * argument / (1 + square)) * (1 + square) ** 2 / (2 - 2 * square)
        slope *= self._radius
        if far.any():
            slope[far] = self._exact.slope(rho[far])
        return slope
