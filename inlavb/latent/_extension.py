"""The order of nodes that `Projection.extended` asks for."""

import numpy as np

from inlavb._types import Array, Values
from inlavb.latent._structure import Structure


class FittedFirst(Structure):
    """`base` with the nodes that `new` marks moved to the end. Its node j is now `places[j]`."""

    def __init__(self, base: Structure, new: Array) -> None:
        order = np.argsort(new, kind="stable")
        self.places = np.argsort(order)
        one, other = self.places[base.rows], self.places[base.columns]
        super().__init__(base.size, np.minimum(one, other), np.maximum(one, other), base.data, base.which)
        self._base, self.rank = base, base.rank
        self.constraints, self.null = base.constraints[:, order], base.null[:, order]
        self.pins, self.pin_scales = self.places[base.pins], base.pin_scales
        self.start, self.mean = base.start[order], base.mean[order]

    def weights(self, values: Values) -> Array:
        return self._base.weights(values)

    def log_determinant(self, values: Values) -> Array:
        return self._base.log_determinant(values)
