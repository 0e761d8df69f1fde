"""The structure matrix of a graph, degrees less adjacency, with its scaling and determinants."""

from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.cholesky.analysis import analyse
from inlavb._linalg.determinants import Interpolant, ShiftedDeterminant
from inlavb._linalg.entries import entries_of, from_rows
from inlavb._linalg.pattern import Pattern
from inlavb._spatial.graphs.graph import Graph
from inlavb._types import Array
from inlavb.latent._structure import Scaled

# A constraint costs a dense column, so past this many components the small ones are centred by a sparse penalty.
_MANY_COMPONENTS, _SMALL_COMPONENT = 50, 200
_PENALTY = 1e6  # The precision of such a component's mean, over that of a mean of independent nodes.
_LONGEST_WALK = 4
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
        origins, targets, weights = entries_of(graph.weights)
        degrees = np.bincount(origins, weights, self.size)
        self._diagonal = np.maximum(degrees, 1.0)
        nodes = np.arange(self.size)
        by_row = np.argsort(np.concatenate([origins * self.size + targets, nodes * (self.size + 1)]), kind="stable")
        self._rows = np.concatenate([origins, nodes])[by_row]
        self._columns = np.concatenate([targets, nodes])[by_row]
        self._unscaled = np.concatenate([-weights, self._diagonal])[by_row]
        # The best-connected node of a component is near its middle, where a pin loses the fewest digits.
        # Ties go by the numbers of longer walks, since labels must not decide.
        walks = [np.bincount(origins, minlength=self.size).astype(float)]
        for _ in range(_LONGEST_WALK - 1):
            walks.insert(0, np.bincount(origins, walks[0][targets], self.size))
        order = np.lexsort((*np.negative(walks), self.components))
        self._anchors = order[np.cumsum(self.sizes) - self.sizes]
        self._factors = self._typical_variances if scaled else np.ones(len(self.sizes))
        values = self._factors[self.components[self._rows]] * self._unscaled
        self.matrix = from_rows(values, self._columns, np.bincount(self._rows), self.size)

    @cached_property
    def _unscaled_moments(self) -> tuple[Array, float]:
        """The diagonal of the pseudo-inverse and the log determinant, from R with one node a component pinned."""
        upper = self._rows <= self._columns
        pattern = Pattern(self.size, self._rows[upper], self._columns[upper])
        values = np.bincount(pattern.positions(self._rows[upper], self._columns[upper]), self._unscaled[upper])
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
        typical = self._typical_variances / self._factors
        penalised = self.penalised(constrain)
        stiffness = _PENALTY / typical[penalised]
        matrix = self.matrix
        if penalised.any():
            sums = self._sums(penalised)
            matrix = matrix + sums.T @ sparse.diags_array(stiffness / self.sizes[penalised]) @ sums
        structure = Scaled(matrix, self.log_product + np.log(stiffness).sum())
        singular = self.linked & ~penalised
        structure.null = self._sums(singular)
        structure.pins = self._anchors[singular]
        structure.pin_scales = 1 / (self._factors[singular] * self._diagonal[structure.pins] * typical[singular])
        structure.rank -= len(structure.pins)
        if constrain:
            structure.constraints = structure.null
        return structure

    def _sums(self, chosen: Array) -> sparse.csr_array:
        """A row for each chosen component, with 1 at its nodes."""
        nodes = np.flatnonzero(chosen[self.components])
        nodes = nodes[np.argsort(self.components[nodes], kind="stable")]
        return from_rows(np.ones(len(nodes)), nodes, self.sizes[chosen], self.size)


class _WithoutNull:
    """log|eᵗ I + R|, less the share of R's zero eigenvalues."""

    def __init__(self, matrix: sparse.csr_array, nullity: int) -> None:
        self._whole, self._nullity = ShiftedDeterminant(np.ones(matrix.shape[0]), matrix), nullity

    def __call__(self, shifts: Array) -> Array:
        return self._whole(shifts) - self._nullity * shifts
