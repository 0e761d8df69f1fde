"""Analyse a pattern once, then factorise batches of values on it."""

import os
from dataclasses import dataclass

import numpy as np

from inlavb._errors import InlavbError, suggestion
from inlavb._linalg.cholesky.backends import Backend, Cholmod, Interleaved, Supernodal
from inlavb._linalg.cholesky.lanes import LANES
from inlavb._linalg.cholesky.ordering import elimination_order
from inlavb._linalg.cholesky.symbolic import Tree
from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.pattern import Pattern
from inlavb._types import Array

_LOST_PIVOT = 1e-14  # A pivot this far below its diagonal entry is rounding error.
_NO_NODES = np.zeros(0, np.int64)
# Entries of a factor. Up to the first, a whole set of lanes costs little more than one matrix alone. Up to the second
# it costs less than three, unless the columns are long.
_FEW_ENTRIES, _MOST_INTERLEAVED, _LONG_COLUMN = 20_000, 1_000_000, 200


class Analysis:
    """Without a `backend`, each batch goes to the one that is quickest for this pattern and its size."""

    def __init__(
        self,
        pattern: Pattern,
        last: Array = _NO_NODES,
        backend: type[Backend] | None = None,
        ranks: Array | None = None,
    ) -> None:
        self.pattern, self._forced = pattern, backend
        self._tree = Tree(pattern, elimination_order(pattern, last, ranks))
        self.column_counts = self._tree.counts[self._tree.place]
        self.entries = int(self.column_counts.sum())
        self.memory = 24 * self.entries  # Roughly the bytes of one factor, its inverse and their work space.
        self.operations = float(np.sum(self.column_counts.astype(float) ** 2))
        suits_lanes = self.entries <= _MOST_INTERLEAVED and self.operations < _LONG_COLUMN * self.entries
        self.lanes = LANES if backend is Interleaved or (suits_lanes and backend is None) else 1
        self._backends: dict[type[Backend], Backend] = {}

    def backend(self, batch: int) -> Backend:
        interleave = self.lanes > 1 and (batch >= LANES - 1 or self.entries <= _FEW_ENTRIES)
        kind = self._forced or (Interleaved if interleave else Supernodal)
        if kind not in self._backends:
            self._backends[kind] = kind(self.pattern, self._tree)
        return self._backends[kind]

    def factorise(self, values: Array) -> "Factor":
        backend, values = self.backend(len(values)), packed(values)
        panels, power = backend.factorise(values), -2.0 if backend.reciprocal_pivots else 2.0
        factor = Factor(backend, panels, np.empty(len(values)), np.empty(len(values), np.int64))
        places = backend.order, backend.pivots, self.pattern.diagonal
        if _read_pivots(*places, power, values, panels, factor.log_determinant, factor.failed):
            # One bad matrix must not spoil the batch, so it goes on as the identity.
            sets, lanes = factor.places(np.flatnonzero(factor.failed >= 0))
            panels[sets, :, lanes] = 0
            panels[sets[:, None], backend.pivots, lanes[:, None]] = 1
        return factor


@kernel
def _read_pivots(
    order: Array, pivots: Array, diagonal: Array, power: float, values: Array, panels: Array, logs: Array, failed: Array
) -> bool:
    """Each log determinant, or NaN and the first node whose pivot was lost. Return whether any was."""
    lanes, any_lost = panels.shape[2], False
    for member in range(len(values)):
        factor = pointer(panels, member // lanes * panels.shape[1] * lanes + member % lanes)
        total, product, failed[member] = 0.0, 1.0, -1
        for node in order:
            pivot, least = factor[pivots[node] * lanes], _LOST_PIVOT * abs(values[member, diagonal[node]])
            if not (pivot * pivot > least if power > 0 else pivot * pivot * least < 1 and pivot > 0):
                total, failed[member], any_lost = np.nan, node, True
                break
            product *= pivot
            if not 1e-100 < product < 1e100:
                total, product = total + np.log(product), 1.0
        logs[member] = power * (total + np.log(product))
    return any_lost


@dataclass
class Factor:
    """A batch of factors. Where a matrix was not positive definite, `failed` holds the node and the determinant NaN."""

    backend: Backend
    panels: Array
    log_determinant: Array
    failed: Array

    @property
    def pattern(self) -> Pattern:
        return self.backend.pattern

    def places(self, members: Array) -> tuple[Array, Array]:
        """The sets and lanes of some members, with the copies of the last one."""
        sets, _, lanes = self.panels.shape
        chosen = np.zeros(len(self.failed), bool)
        chosen[members] = True
        return np.divmod(np.flatnonzero(chosen.take(np.arange(sets * lanes), mode="clip")), lanes)

    def adopt(self, members: Array, other: "Factor") -> None:
        """Replace some members by those of another batch of the same size."""
        sets, lanes = self.places(members)
        self.panels[sets, :, lanes] = other.panels[sets, :, lanes]
        self.log_determinant[members], self.failed[members] = other.log_determinant[members], other.failed[members]

    def solve(self, right: Array) -> Array:
        """H⁻¹ times vectors (batch, size) or blocks (batch, size, sides). One factor serves any number of vectors."""
        return self._sweep(right, True, True)

    def colour(self, white: Array) -> Array:
        """R times `white`, where RRᵀ = H⁻¹."""
        return self._sweep(white, False, True)

    def whiten(self, right: Array) -> Array:
        """Rᵀ times `right`."""
        return self._sweep(right, True, False)

    def _sweep(self, right: Array, forward: bool, backward: bool) -> Array:
        # The kernels check no bounds.
        batch = len(self.failed)
        assert right.shape[1] == len(self.backend.order) and (len(right) == batch or (batch == 1 and right.ndim == 2))
        return self.backend.sweep(self.panels, batch, right, forward, backward)

    def selected_inverse(self) -> Array:
        """The entries of H⁻¹ on the pattern."""
        return self.backend.selected_inverse(self.panels, len(self.failed))


def analyse(pattern: Pattern, last: Array = _NO_NODES, ranks: Array | None = None) -> Analysis:
    """Analyse for the back end that INLAVB_BACKEND names.

    `last` are nodes known to touch most others, and `ranks` break ties in the order.
    """
    backends = {"builtin": None, "cholmod": Cholmod}
    name = os.environ.get("INLAVB_BACKEND") or "builtin"
    if name not in backends:
        raise InlavbError(f"INLAVB_BACKEND is {name!r}, which is no back end. {suggestion(name, backends)}")
    if name == "cholmod":
        try:
            import sksparse.cholmod  # noqa: F401
        except ImportError as error:
            raise InlavbError(
                "INLAVB_BACKEND=cholmod needs scikit-sparse. Install SuiteSparse and 'inlavb[cholmod]', or unset it."
            ) from error
    return Analysis(pattern, last, backends[name], ranks)
