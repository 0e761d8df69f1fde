"""The precision of a Matérn field, in all its kinds (Lindgren, Rue and Lindström 2011; Bakka and others 2019).

The field is u = sd(s) · v, where  κ(s)² v − ∇·(b(s)² H ∇v) = b(s) κ(s) √(4π) W  for white noise W, and κ = √8 / range.
H has the determinant 1 and gives the anisotropy. b is 1, but small in a barrier. On finite elements,

    Q = S⁻¹ K (4π κ² N)⁻¹ K S⁻¹,   K = κ² C + G,

with the lumped mass C, the same weighted by b² as N, the stiffness G of b² H, and the sds S. So Q's determinant needs
only the far sparser K.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.determinants import Interpolant, ShiftedDeterminant, SumDeterminant
from inlavb._linalg.pattern import Pattern
from inlavb._spatial.meshes.elements import expand, lumped_mass, stiffness, stiffness_by_direction
from inlavb._spatial.meshes.planar import Triangles
from inlavb._spatial.sphere import EARTH_RADIUS
from inlavb._types import Array, Values
from inlavb.latent._matern_slopes import Slopes
from inlavb.latent._structure import Structure, upper_entries
from inlavb.priors._anisotropy import stretch_of

# The range in a barrier, over that outside. At the usual 0.1 or 0.2, a long range passes through a thin wall.
BARRIER_FRACTION = 0.01
_HARMONICS = 50  # On the sphere, those that are summed. An integral stands for the rest.


@dataclass(frozen=True)
class Elements:
    """C, N, and G: one matrix, or those that Hxx, Hxy and Hyy multiply."""

    mass: Array
    noise: Array
    stiffnesses: list[sparse.csr_array]
    on_globe: bool

    @classmethod
    def of(cls, mesh: Triangles, blocked: Array | None = None, anisotropic: bool = False) -> "Elements":
        squares = 1.0 if blocked is None else np.where(blocked, BARRIER_FRACTION**2, 1.0)
        stiffnesses = stiffness_by_direction(mesh, squares) if anisotropic else [stiffness(mesh, squares)]
        return cls(lumped_mass(mesh), lumped_mass(mesh, squares), stiffnesses, mesh.vertices.shape[1] == 3)

    @property
    def anisotropic(self) -> bool:
        return len(self.stiffnesses) > 1

    @property
    def pairs(self) -> tuple[Array, Array]:
        """The pairs of K's matrices, counting C as the first, whose products make up Q."""
        return np.triu_indices(1 + len(self.stiffnesses))

    def product(self, first: int, second: int) -> sparse.sparray:
        """M₁ N⁻¹ M₂ for a pair, plus its transpose if they differ."""
        ratio = self.mass / self.noise
        if not second:
            return sparse.diags_array(self.mass * ratio)
        right = self.stiffnesses[second - 1]
        if not first:  # Entry by entry, since a product of matrices would drop an edge whose value is 0.
            entries = right.tocoo()
            return sparse.coo_array((entries.data * (ratio[entries.row] + ratio[entries.col]), entries.coords))
        product = self.stiffnesses[first - 1] @ sparse.diags_array(1 / self.noise) @ right
        return product if first == second else product + product.T


class Field(Structure):
    """With one sd and one range, Q is a sum of a few fixed matrices.

    Far beyond the mesh's extent, the range in K decides little but the variance of the field's level. That grows
    without bound, as the true field's does not, and takes Q's digits with it. So K's range levels off at `longest`.
    """

    def __init__(self, elements: Elements, usual_range: float, longest: float, ranges: Slopes | None = None) -> None:
        self._elements, self._longest, self._ranges = elements, longest, ranges
        super().__init__(*self._entries())
        self._log_noise = np.log(elements.noise).sum()
        self._log_operator: Interpolant | SumDeterminant
        if elements.anisotropic or ranges:
            self._log_operator = SumDeterminant(elements.stiffnesses)
            self.work += self._log_operator.work
        else:
            shifted = ShiftedDeterminant(elements.mass, elements.stiffnesses[0])
            self._log_operator = Interpolant(shifted, np.log(8 / usual_range**2))

    def _entries(self) -> tuple[int, Array, Array, Array, Array]:
        return upper_entries([self._elements.product(*pair) for pair in zip(*self._elements.pairs)])

    def _kappa_squared(self, reach: Array) -> Array:
        return 8 / reach**2 * np.sqrt(np.sqrt(1 + np.square(np.square(np.square(reach / self._longest)))))

    def _tau_squared(self, values: Values) -> Array:
        """1 / (4π κ² sd²), which on the globe takes a factor so that sd is still the field's own."""
        tau_squared = values["range"] ** 2 / (32 * np.pi * values["sd"] ** 2)
        if self._elements.on_globe:
            return tau_squared * _variance_on_sphere(self._kappa_squared(values["range"]) * EARTH_RADIUS**2)
        return tau_squared

    def _stretch(self, values: Values) -> Array:
        """The weights of G's matrices."""
        return stretch_of(values) if self._elements.anisotropic else np.ones((len(values["range"]), 1))

    def weights(self, values: Values) -> Array:
        own = np.column_stack([self._kappa_squared(values["range"]), self._stretch(values)])
        first, second = self._elements.pairs
        return own[:, first] * own[:, second] * self._tau_squared(values)[:, None]

    def log_determinant(self, values: Values) -> Array:
        return self.size * np.log(self._tau_squared(values)) + 2 * self._log_k(values) - self._log_noise

    def _log_k(self, values: Values) -> Array:
        if isinstance(self._log_operator, Interpolant):
            return self._log_operator(np.log(self._kappa_squared(values["range"])))
        # Differences in an sd leave K as it is, so each distinct one is factorised once.
        stretch = self._stretch(values)
        keys = np.column_stack([values["range"], stretch, *(self._ranges.slopes(values).T if self._ranges else ())])
        _, first, codes = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        reach = values["range"][first, None]
        if self._ranges:
            reach = reach * np.exp(self._ranges.logs(values)[first])
        return self._log_operator(self._kappa_squared(reach) * self._elements.mass, stretch[first])[codes.ravel()]


class VaryingField(Field):
    """With an sd or a range for each vertex, each entry of Q has a weight of its own."""

    def __init__(
        self, elements: Elements, usual_range: float, longest: float, ranges: Slopes | None, sds: Slopes | None
    ) -> None:
        self._sds = sds
        super().__init__(elements, usual_range, longest, ranges)
        self.work += 2 * self._sums.nnz

    def _entries(self) -> tuple[int, Array, Array, Array, Array]:
        """Also `_sums`, which takes a number for each pair of K's matrices and each vertex to Q's entries."""
        elements, size = self._elements, len(self._elements.mass)
        matrices = [sparse.diags_array(elements.mass, format="csr"), *elements.stiffnesses]
        parts = []
        for number, (first, second) in enumerate(zip(*elements.pairs)):
            rows, columns, middles, data = _products(matrices[first], matrices[second], first == second)
            parts.append((rows, columns, number * size + middles, data / elements.noise[middles]))
        rows, columns, inputs, data = map(np.concatenate, zip(*parts))
        pattern = Pattern(size, rows, columns)
        shape = len(pattern), len(parts) * size
        self._sums = sparse.csr_array((data, (pattern.positions(rows, columns), inputs)), shape)
        return size, pattern.rows, pattern.columns, np.ones(len(pattern)), np.arange(len(pattern))

    def weights(self, values: Values) -> Array:
        factors = np.exp(self._ranges.logs(values).T) if self._ranges else np.ones((self.size, 1))
        own = [self._kappa_squared(values["range"] * factors), *self._stretch(values).T]
        tau_squared = self._tau_squared(values) * factors**2
        entries = self._sums @ np.vstack(
            [own[one] * own[other] * tau_squared for one, other in zip(*self._elements.pairs)]
        )
        if self._sds:
            inverse = np.exp(-self._sds.logs(values).T, order="C")
            entries *= inverse.take(self.rows, axis=0)
            entries *= inverse.take(self.columns, axis=0)
        return entries.T

    def log_determinant(self, values: Values) -> Array:
        total = super().log_determinant(values)
        for sign, slopes in ((2, self._ranges), (-2, self._sds)):
            if slopes:
                total = total + sign * slopes.total(values)
        return total


def _products(left: sparse.csr_array, right: sparse.csr_array, same: bool) -> tuple[Array, Array, Array, Array]:
    """The terms left[i, k] · right[k, j] of a symmetrised product's upper triangle, as i, j, k and the value."""
    widths = np.diff(right.indptr)
    middles, rank = expand(np.diff(left.indptr) * widths)
    one = left.indptr[middles] + rank // widths[middles]
    other = right.indptr[middles] + rank % widths[middles]
    rows, columns, data = left.indices[one], right.indices[other], left.data[one] * right.data[other]
    if same:
        upper = rows <= columns
        return rows[upper], columns[upper], middles[upper], data[upper]
    return rows, columns, middles, data * np.where(rows == columns, 2, 1)


def _variance_on_sphere(square: Array) -> Array:
    """Over that in the plane: a Σ (2l + 1) / (a + l (l + 1))², where a is the square of κ times the radius."""
    degrees = np.arange(_HARMONICS)
    summed = np.sum((2 * degrees + 1) / (square[:, None] + degrees * (degrees + 1)) ** 2, axis=1)
    return square * (summed + 1 / (square + _HARMONICS**2 - 0.25))
