"""Leroux's blend of independent and Besag effects (Leroux, Lei and Breslow 2000)."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from inlavb._types import Array, Values
from inlavb.latent._areal import LEAST_SHARE, Areal, mixing_parameter
from inlavb.latent._base import Setting
from inlavb.latent._mixing import LerouxDistance
from inlavb.latent._neighbours import Neighbours
from inlavb.latent._structure import Structure, upper_entries


class Leroux(Areal):
    scalable = True

    def __init__(self, setting: Setting, *, graph: Any = None, labels: Any = None) -> None:
        super().__init__(setting, "leroux", graph, labels, bool(setting.scale))
        self.parameters = [setting.defaults.sd(), mixing_parameter(LerouxDistance(self._neighbours))]
        self.structure = _Blend(self._neighbours)


class _Blend(Structure):
    """Q = ((1 − phi) I + phi R) / sd²."""

    def __init__(self, neighbours: Neighbours) -> None:
        super().__init__(*upper_entries([sparse.eye_array(neighbours.size), neighbours.matrix]))
        self._neighbours = neighbours

    def weights(self, values: Values) -> Array:
        return np.stack([1 - values["phi"] + LEAST_SHARE, values["phi"]], axis=1) / values["sd"][:, None] ** 2

    def log_determinant(self, values: Values) -> Array:
        graph, (diagonal, spatial) = self._neighbours, np.log(self.weights(values)).T
        return graph.nullity * diagonal + graph.rank * spatial + graph.shifted(diagonal - spatial)
