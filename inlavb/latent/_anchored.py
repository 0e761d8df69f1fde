"""A stiff walk in another basis: its level and trend, and its departures from them.

With many nodes or a small sd, a walk's precision is so large that adding the data's to it loses the data's digits,
and only they determine the level and trend. So the anchors, which are the walk's pins, come to stand for the line
through them, and every other node for its distance from that line. The model is the same, and the data's precision
for the line is added to nothing.
"""

import numpy as np
import scipy.sparse as sparse

from inlavb._types import Array, Values
from inlavb.latent._base import Projection
from inlavb.latent._structure import Structure, upper_entries
from inlavb.latent._walk_matrices import Walk

_NOTHING = 1e-26  # A pin is a multiple of its node's prior precision, which must therefore not be quite zero.


class Anchored(Structure):
    """The `walk` at `positions`. `sums` are the rows of its constraints, on the walk's own values.

    `stiffness` is roughly the data's precision for the level, and affects rounding error only. The engine takes a
    variance that is vast beside it for a trend that nothing determines.
    """

    def __init__(self, walk: Walk, positions: Array, sums: sparse.csr_array, stiffness: float) -> None:
        self._walk = walk
        self._anchors = anchors = walk.pins
        self._ends = positions[anchors]
        flat = sparse.coo_array((np.full(len(anchors), _NOTHING * stiffness), (anchors, anchors)), (walk.size,) * 2)
        super().__init__(*upper_entries([self.cleared(walk.matrix({"sd": np.ones(1)})), flat]))
        self.pins = anchors
        self.pin_scales = np.full(len(anchors), 1 / _NOTHING)
        self.rank = walk.rank
        self.null = sparse.eye_array(walk.size, format="csr")[anchors]
        own = sums.toarray()
        rows = own.copy()
        rows[:, anchors] = own @ self._line(positions)
        self.constraints = sparse.csr_array(rows)
        # The change of basis keeps volumes, but not those within the constraint's plane.
        self._log_stretch = float(np.log(np.sum(own**2, axis=1) / np.sum(rows**2, axis=1)).sum())

    def weights(self, values: Values) -> Array:
        return np.column_stack([self._walk.weights(values)[:, 0], np.ones(len(values["sd"]))])

    def log_determinant(self, values: Values) -> Array:
        return self._walk.log_determinant(values) + self._log_stretch

    def cleared(self, matrix: sparse.sparray) -> sparse.coo_array:
        """A penalty on the walk's values, as one on the new nodes: it ignores lines, and so the anchors."""
        matrix = sparse.coo_array(matrix)
        kept = ~np.isin(matrix.row, self._anchors) & ~np.isin(matrix.col, self._anchors)
        return sparse.coo_array((matrix.data[kept], (matrix.row[kept], matrix.col[kept])), matrix.shape)

    def projection(self, plain: Projection, values: Array) -> Projection:
        """From weights on the walk's values that reproduce lines, to weights on the new nodes."""
        assert plain.indices is not None
        anchors = np.broadcast_to(self.pins, (len(values), len(self.pins)))
        departures = np.where(np.isin(plain.indices, self.pins), 0, plain.weights)
        indices = np.column_stack([plain.indices, anchors])
        return Projection(indices, np.column_stack([departures, self._line(values)]), plain.extended)

    def _line(self, values: Array) -> Array:
        """Each anchor's weight in the line at some values. A cycle has one anchor, and its line is level."""
        if len(self._ends) == 1:
            return np.ones((len(values), 1))
        along = (values - self._ends[0]) / (self._ends[1] - self._ends[0])
        return np.column_stack([1 - along, along])
