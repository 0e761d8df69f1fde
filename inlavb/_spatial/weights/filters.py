"""A matrix of spatial weights W, and the two filters made of it: I − ρW and exp(αW)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse
from numpy.polynomial import chebyshev, polynomial
from scipy.special import factorial

from inlavb._errors import InlavbError
from inlavb._spatial.weights.log_determinants import ByEigenvalues, ByFactorisation, BySeries, Determinant, lower_upper
from inlavb._spatial.weights.spectrum import cyclic_part, extremes, symmetric_twin, traces
from inlavb._types import Array

DETERMINANTS = ("auto", "eigen", "sparse", "chebyshev", "taylor")
# In nodes, for weights that are similar to a symmetric matrix and for others.
_FEW, _MANY, _MOST_DENSE = {True: 1000, False: 400}, {True: 1_000_000, False: 100_000}, 5000


class Weights:
    """Non-negative weights with a zero diagonal. `method` is one of DETERMINANTS."""

    def __init__(self, matrix: sparse.csr_array, method: str = "auto") -> None:
        self.matrix, self.size, self._method = matrix, matrix.shape[0], method
        self.sums = matrix.sum(axis=1)
        self.norm = float(self.sums.max())
        self._cyclic, self._components = cyclic_part(matrix)
        self._traces = np.zeros(0)

    @cached_property
    def _twin(self) -> sparse.csr_array | None:
        return symmetric_twin(self._cyclic, self._components) if self._cyclic.nnz else self._cyclic

    @cached_property
    def _eigenvalues(self) -> Array | None:
        """All of them, if there are few or the user asked."""
        if not self._cyclic.nnz:
            return np.zeros(1)
        if self.size > _FEW[self._twin is not None] and self._method != "eigen":
            return None
        if self.size > _MOST_DENSE:
            raise InlavbError(
                f'determinant="eigen" takes up to {_MOST_DENSE:,} units, and there are {self.size:,}. Use "sparse", '
                "which is exact too."
            )
        if self._twin is None:
            return np.linalg.eigvals(self._cyclic.toarray())
        return np.linalg.eigvalsh(self._twin.toarray())

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """Between these, I − ρW is invertible. Without cycles it always is, and the rows' sums give the scale."""
        if not self._cyclic.nnz:
            least, radius = -self.norm, self.norm
        elif self._eigenvalues is None:
            least, radius = extremes(self._cyclic, self._components, self._twin)
        else:
            least, radius = self._eigenvalues.real.min(), self._eigenvalues.real.max()
        low, high = (float(f"{1 / value:.12g}") for value in (least, radius))  # So that a bound of 1 is exactly 1.
        return low, high

    @cached_property
    def determinant(self) -> Determinant:
        method, symmetric = self._method, self._twin is not None
        if self._eigenvalues is not None and (method in ("auto", "eigen") or not self._cyclic.nnz):
            return ByEigenvalues(self._eigenvalues)
        matrix = self._cyclic if self._twin is None else self._twin
        exact = ByFactorisation(matrix, symmetric, self.bounds)
        if method == "sparse" or (method == "auto" and self.size <= _MANY[symmetric]):
            return exact
        if method == "chebyshev" and not symmetric:
            raise InlavbError(
                'determinant="chebyshev" needs symmetric weights, before any row standardisation. Use "taylor" or '
                '"sparse".'
            )
        return BySeries(matrix, 1 / self.bounds[1], symmetric and method != "taylor", exact)

    @cached_property
    def closed(self) -> bool:
        """Whether W1 is an eigenvector for the largest row sum, as it is after row standardisation, islands or not."""
        return bool(np.allclose(self.matrix @ self.sums, self.norm * self.sums, rtol=1e-12, atol=0))

    def exponential_trace(self, alpha: Array, power: int) -> Array:
        """tr(exp(αW) Wᵖᵒʷᵉʳ)."""
        if self._eigenvalues is not None:
            return (np.exp(alpha[:, None] * self._eigenvalues) @ self._eigenvalues**power).real + (
                0 if power else self.size - len(self._eigenvalues)
            )
        radius = self.norm if self.closed else 1 / self.bounds[1]
        count = 14 + int(3 * radius * np.abs(alpha).max())
        if len(self._traces) <= count:
            self._traces = traces(self._cyclic / radius, count)
        terms = self._traces[power : power + count] / factorial(np.arange(count))
        return radius**power * polynomial.polyval(alpha * radius, terms)


class Filter:
    """F(v), for a hyperparameter v that is called `name`."""

    def __init__(self, name: str, weights: Weights) -> None:
        self.name, self.weights = name, weights

    def log_determinant(self, values: Array) -> Array:
        raise NotImplementedError

    def solve(self, value: float, columns: Array) -> Array:
        """F⁻¹ times some columns."""
        raise NotImplementedError

    def direct(self, values: Array) -> Array:
        """The mean diagonal entries of F⁻¹ and of F⁻¹W, as two rows."""
        raise NotImplementedError

    def total(self, values: Array) -> Array:
        """The mean row sums of F⁻¹ and of F⁻¹W, as two rows."""
        weights = self.weights
        if weights.closed:
            lagged = np.mean(weights.sums) * self._gain(values * weights.norm)
            return np.array([1 + (lagged - np.mean(weights.sums)) / weights.norm, lagged])
        nodes, shares = self.interpolation(values, 1e-9)
        columns = np.column_stack([np.ones(weights.size), weights.sums])
        return (shares @ np.array([self.solve(node, columns).mean(axis=0) for node in nodes])).T

    def _gain(self, products: Array) -> Array:
        """An eigenvalue of F⁻¹, from v times one of W."""
        raise NotImplementedError

    def interpolation(self, values: Array, tolerance: float) -> tuple[Array, Array]:
        """A few nodes, and each value's share of them, for functions as smooth as F⁻¹."""
        forward, back = self._scale()
        places = forward(values)
        middle, half = (places.max() + places.min()) / 2, np.ptp(places) / 2
        if not half > 1e-12:
            return values[:1], np.ones((len(values), 1))
        count = max(2, int(np.ceil(-np.log(tolerance) / np.arcsinh(1.5 / half))))
        nodes = chebyshev.chebpts1(count)
        shares = chebyshev.chebvander((places - middle) / half, count - 1) @ np.linalg.inv(
            chebyshev.chebvander(nodes, count - 1)
        )
        return back(middle + half * nodes), shares

    def _scale(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """To and from a scale on which F⁻¹ is tame within 1.5 of the real axis."""
        raise NotImplementedError


class Autoregressive(Filter):
    """I − ρW."""

    def log_determinant(self, values: Array) -> Array:
        return self.weights.determinant(values)

    def solve(self, value: float, columns: Array) -> Array:
        return lower_upper(self.weights.matrix, value).solve(columns)

    def direct(self, values: Array) -> Array:
        lagged = -self.weights.determinant.slope(values) / self.weights.size
        return np.array([1 + values * lagged, lagged])

    def _gain(self, products: Array) -> Array:
        return 1 / (1 - products)

    def _scale(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        low, high = self.weights.bounds
        return lambda rho: np.log((rho - low) / (high - rho)), lambda logit: low + (high - low) / (1 + np.exp(-logit))


class Exponential(Filter):
    """exp(αW), whose determinant is 1 because W has no trace."""

    def log_determinant(self, values: Array) -> Array:
        return np.zeros(len(values))

    def solve(self, value: float, columns: Array) -> Array:
        return exponential_action(self.weights.matrix, -value, columns)

    def direct(self, values: Array) -> Array:
        return np.array([self.weights.exponential_trace(-values, power) for power in (0, 1)]) / self.weights.size

    def _gain(self, products: Array) -> Array:
        return np.exp(-products)

    def _scale(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        norm = self.weights.norm
        return lambda alpha: alpha * norm, lambda scaled: scaled / norm


@dataclass(frozen=True)
class Filters:
    """A lag model's filters, of the response and of the errors. Durbin columns are made with `weights`."""

    weights: Weights
    outcome: Filter | None
    errors: Filter | None

    @property
    def used(self) -> list[Filter]:
        return [one for one in (self.outcome, self.errors) if one is not None]


def exponential_action(matrix: sparse.csr_array, alpha: float, columns: Array) -> Array:
    """exp(αW) times columns, in steps so short that Taylor's terms never cancel."""
    size = abs(alpha) * matrix.sum(axis=1).max()
    steps = int(np.ceil(size))
    for _ in range(steps):
        term, bound, power = columns, 1.0, 1
        columns = columns.copy()
        while (bound := bound * size / steps / power) > 1e-15:
            term = matrix @ term
            term *= alpha / steps / power
            columns += term
            power += 1
    return columns
