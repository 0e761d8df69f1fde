"""A prior on the plane of its constraints, for what has no closed form: determinants, variances, added constraints."""

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from inlavb._errors import InlavbError, listing
from inlavb._linalg.cholesky.analysis import analyse
from inlavb._linalg.gaussian import Constraints, Gaussian
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array, Values
from inlavb.latent._structure import Scaled, Structure

_DEPENDENT = 1e-8  # A unit vector this close to a subspace lies in it.
_CALL_WORK = 2e5  # Nanoseconds of Python's own time, in a factorisation on the plane.


class Plane:
    """Factorises a structure's Q under `constraints`, which must remove its whole null space."""

    def __init__(self, structure: Structure, constraints: sparse.csr_array) -> None:
        self.pattern = Pattern(structure.size, structure.rows, structure.columns)
        self._analysis = analyse(self.pattern)
        self._constraints = Constraints(constraints, structure.pins, structure.pin_scales)
        self.work = self._analysis.operations / 15 + 12 * self._analysis.entries  # Nanoseconds for one factor.
        places = self.pattern.positions(structure.rows, structure.columns)
        shape = len(self.pattern), structure.which.max() + 1
        self._entries = sparse.csr_array((structure.data, (places, structure.which)), shape)

    def entries(self, weights: Array) -> Array:
        """Q's values on the pattern."""
        return np.ascontiguousarray((self._entries @ weights[:, : self._entries.shape[1]].T).T)

    def gaussian(self, weights: Array) -> Gaussian:
        values, constraints = self.entries(weights), self._constraints
        stiffness = values[:, self.pattern.diagonal[constraints.pins]] * constraints.pin_scales
        return Gaussian.of(self._analysis, values, constraints, stiffness)


def singular(matrix: sparse.sparray, null: sparse.csr_array, pins: Array, log_product: float = 0.0) -> Scaled:
    """The prior with precision `matrix` / sd², which is flat along `null`."""
    structure = Scaled(matrix, log_product)
    structure.null, structure.pins, structure.pin_scales = null, pins, np.ones(len(pins))
    structure.rank -= null.shape[0]
    return structure


def measured(matrix: sparse.sparray, null: sparse.csr_array, pins: Array, scaled: bool) -> tuple[Scaled, float]:
    """The same with its determinant found, and the factor that `matrix` took to scale it, if asked."""
    plane = Plane(singular(matrix, null, pins), null)
    gaussian = plane.gaussian(np.ones((1, 1)))
    typical = float(np.exp(np.log(gaussian.selected_covariance()[0, plane.pattern.diagonal]).mean()))
    factor = typical if scaled else 1.0
    log_product = gaussian.log_determinant[0] + (matrix.shape[0] - null.shape[0]) * np.log(factor)
    structure = singular(matrix * factor, null, pins, log_product)
    structure.pin_scales = 1 / (matrix.diagonal()[pins] * typical)
    return structure, factor


def pivots(rows: sparse.csr_array) -> Array:
    """One column for each of some independent rows, such that those columns alone keep them independent."""
    if not rows.shape[0]:
        return np.zeros(0, np.int64)
    return scipy.linalg.qr(rows.toarray(), mode="r", pivoting=True)[1][: rows.shape[0]].astype(np.int64)


def _basis(rows: sparse.csr_array) -> Array:
    """Orthonormal rows with the same span."""
    return np.linalg.qr(rows.toarray().T)[0].T


class Constrained(Structure):
    """`base`, given also that `matrix` · x = `target`. `dropped` counts the rows that said nothing new."""

    def __init__(self, base: Structure, matrix: sparse.csr_array, target: Array) -> None:
        super().__init__(base.size, base.rows, base.columns, base.data, base.which)
        self._base, self.mean = base, base.mean
        self.null, self.pins, self.pin_scales = base.null, base.pins, base.pin_scales
        kept, self.start = _new_rows(base, matrix, target)
        self.dropped = matrix.shape[0] - len(kept)
        self.constraints = sparse.vstack([base.constraints, matrix[kept]], "csr")
        # Q's non-zero eigenvalues on the plane are those across the null directions that are still free.
        null = _basis(base.null)
        _, cosines, directions = np.linalg.svd(_basis(self.constraints) @ null.T)
        free = directions[np.count_nonzero(cosines > _DEPENDENT) :] @ null
        self.rank = self.size - self.constraints.shape[0] - len(free)
        if self.constraints.shape[0] == self.size:
            raise InlavbError("the constraints leave no node free. Drop some of them, or the term.")
        self._plane = Plane(base, sparse.vstack([self.constraints, sparse.csr_array(free)], "csr"))
        # A Q that is one matrix times a weight needs only one factorisation.
        self._unit = None if base.which.any() else self._normaliser(np.ones((1, 1)))
        self.work = base.work + (_CALL_WORK + self._plane.work if self._unit is None else 0)

    def weights(self, values: Values) -> Array:
        return self._base.weights(values)

    def log_determinant(self, values: Values) -> Array:
        weights = self.weights(values)
        if self._unit is not None:
            return self._unit[0] + self.rank * np.log(weights[:, 0]) + self._unit[1] * weights[:, 0]
        return np.concatenate([np.add(*self._normaliser(member[None])) for member in weights])

    def _normaliser(self, weights: Array) -> tuple[Array, Array]:
        """The log determinant, and the least (x − mean)ᵀQ(x − mean) on the plane, which the density must not count."""
        gaussian, offset = self._plane.gaussian(weights), (self.start - self.mean)[None]
        if not offset.any():
            return gaussian.log_determinant, np.zeros(1)
        pattern, entries = self._plane.pattern, self._plane.entries(weights)
        nearest = offset - gaussian.solve(pattern.multiply(entries, offset))
        return gaussian.log_determinant, np.sum(nearest * pattern.multiply(entries, nearest), axis=1)


def _new_rows(base: Structure, matrix: sparse.csr_array, target: Array) -> tuple[Array, Array]:
    """The rows that are independent of each other and of the base's constraints, and a point that meets them all."""
    rows = matrix.toarray()
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1
    rows, target, known = rows / lengths[:, None], target / lengths, _basis(base.constraints)
    across = rows - (rows @ known.T) @ known
    triangle, order = scipy.linalg.qr(across.T, mode="r", pivoting=True)
    kept = np.sort(order[: np.count_nonzero(np.abs(np.diagonal(triangle)) > _DEPENDENT)])
    start = base.start + np.linalg.lstsq(across[kept], (target - rows @ base.start)[kept])[0]
    broken = np.flatnonzero(np.abs(rows @ start - target) > 10 * _DEPENDENT * np.linalg.norm(start))
    if len(broken):
        raise InlavbError(
            f"the constraints contradict each other or the term's own, at the rows {listing(broken)} of constraints= "
            "(counted from 0). Correct them, or drop the term's own with constrain=False."
        )
    return kept, start
