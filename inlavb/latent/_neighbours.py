"""The structure matrix of a graph, degrees less adjacency, with its scaling and determinants."""

from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.cholesky.analysis import analyse
from inlavb._linalg.determinants import Interpolant, ShiftedDeterminant
from inlavb._linalg.pattern import Pattern
from inlavb._spatial.graphs.graph import Graph
from inlavb._types import Array
from inlavb.latent._structure import Scaled

# A constraint costs a dense column, so past this many components the small ones are centred by a sparse penalty.
_MANY_COMPONENTS, _SMALL_COMPONENT = 50, 200
_PENALTY = 1e6  # The precision of such a component's mean, over that of a mean of independent nodes.
_LEAST_SHIFT = -19.5  # Below this log, a shift of a singular matrix drowns in rounding error.


class Neighbours:
    """R = degrees − adjacency, scaled by connected component if asked. An island has the diagonal entry 1.

    `log_product`, `trace` and `shifted` leave out R's null directions, one for each component that has links.
    """

    def __init__(self, graph: Graph, scaled: bool) -> None:
        self.components, self.sizes = graph.components, np.bincount(graph.components)
        self.size, self.linked = len(self.components), self.sizes > 1
        self.nullity = int(self.linked.sum())
        self.rank = self.size - self.nullity
        degrees = graph.weights.sum(axis=1)
        self._unscaled = sparse.csr_array(sparse.diags_array(np.maximum(degrees, 1.0)) - graph.weights)
        # The best-connected node of a component is near its middle, where a pin loses the fewest digits.
        order = np.lexsort((-degrees, self.components))
        self._anchors = order[np.cumsum(self.sizes) - self.sizes]
        self._factors = self._typical_variances if scaled else np.ones(len(self.sizes))
        self.matrix = sparse.csr_array(sparse.diags_array(self._factors[self.components]) @ self._unscaled)

    @cached_property
    def _unscaled_moments(self) -> tuple[Array, float]:
        """The diagonal of the pseudo-inverse and the log determinant, from R with one node a component pinned."""
        upper = sparse.triu(self._unscaled, format="coo")
        pattern = Pattern(self.size, upper.row, upper.col)
        values = np.bincount(pattern.positions(upper.row, upper.col), upper.data, len(pattern))
        values[pattern.diagonal[self._anchors[self.linked]]] += 1
        factor = analyse(pattern).factorise(values[None])
        row_means = factor.solve(np.ones((1, self.size)))[0] / self.sizes[self.components]
        means = np.bincount(self.components, row_means) / self.sizes
        centred = factor.selected_inverse()[0, pattern.diagonal] - 2 * row_means + means[self.components]
        # By the matrix-tree theorem, a component's eigenvalues multiply to its size times the pinned determinant.
        log_product = float(factor.log_determinant[0] + np.log(self.sizes).sum())
        return np.where(self.linked[self.components], centred, 1.0), log_product

    @cached_property
    def _typical_variances(self) -> Array:
        return np.exp(np.bincount(self.components, np.log(self._unscaled_moments[0])) / self.sizes)

    @property
    def log_product(self) -> float:
        """The log of the product of R's non-zero eigenvalues."""
        return self._unscaled_moments[1] + float((self.sizes - 1) @ np.log(self._factors))

    @property
    def trace(self) -> float:
        """The trace of R's pseudo-inverse."""
        return float(np.sum(self._unscaled_moments[0] / self._factors[self.components]))

    @cached_property
    def _interpolant(self) -> Interpolant:
        return Interpolant(_WithoutNull(self.matrix, self.nullity))

    def shifted(self, shifts: Array, derivative: int = 0) -> Array:
        """Σ log(eᵗ + λ) over R's non-zero eigenvalues, or one of its derivatives in t."""
        return self._interpolant(np.maximum(shifts, _LEAST_SHIFT + 1e-9), derivative)

    def penalised(self, constrain: bool) -> Array:
        """Which components are centred by a penalty in place of a constraint."""
        return self.linked & (self.sizes <= _SMALL_COMPONENT) & (constrain and self.nullity > _MANY_COMPONENTS)

    def intrinsic(self, constrain: bool) -> Scaled:
        """The prior with precision R / sd², which sums to zero in each component if `constrain`."""
        members = sparse.csr_array((np.ones(self.size), (self.components, np.arange(self.size))))
        typical = self._typical_variances / self._factors
        penalised = np.flatnonzero(self.penalised(constrain))
        stiffness, sums = _PENALTY / typical[penalised], members[penalised]
        penalty = sums.T @ sparse.diags_array(stiffness / self.sizes[penalised]) @ sums
        structure = Scaled(self.matrix + penalty, self.log_product + np.log(stiffness).sum())
        singular = np.setdiff1d(np.flatnonzero(self.linked), penalised)
        structure.null, structure.pins = members[singular], self._anchors[singular]
        structure.pin_scales = 1 / (self.matrix.diagonal()[structure.pins] * typical[singular])
        structure.rank -= len(singular)
        if constrain:
            structure.constraints = structure.null
        return structure


class _WithoutNull:
    """log|eᵗ I + R|, less the share of R's zero eigenvalues."""

    def __init__(self, matrix: sparse.csr_array, nullity: int) -> None:
        self._whole, self._nullity = ShiftedDeterminant(np.ones(matrix.shape[0]), matrix), nullity

    def __call__(self, shifts: Array) -> Array:
        return self._whole(shifts) - self._nullity * shifts
