"""Besag's conditional autoregression: an area's effect is normal about the mean of its neighbours' (Besag 1974).

Q = R / sd²,  where R = degrees − adjacency. The proper form adds to its diagonal.
"""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from inlavb._types import Array, Values
from inlavb.latent._areal import R_INLA_PRECISION, Areal
from inlavb.latent._base import Setting
from inlavb.latent._neighbours import Neighbours
from inlavb.latent._structure import Structure, upper_entries
from inlavb.priors._base import Parameter
from inlavb.priors._standard import Gamma


class Besag(Areal):
    intrinsic = constrains_itself = True

    def __init__(self, setting: Setting, *, graph: Any = None, labels: Any = None) -> None:
        super().__init__(setting, "besag", graph, labels, setting.scaled)
        self.parameters = [setting.defaults.sd()]
        self.structure = self._neighbours.intrinsic(setting.constrain)


class ProperBesag(Areal):
    def __init__(self, setting: Setting, *, graph: Any = None, labels: Any = None) -> None:
        super().__init__(setting, "besagproper", graph, labels, False)
        self.parameters = [setting.defaults.sd(r_inla=R_INLA_PRECISION), Parameter("diagonal", Gamma(1, 1))]
        self.structure = _Shifted(self._neighbours)


class _Shifted(Structure):
    """Q = (degrees − adjacency + diagonal · I) / sd², in which an island has no degree."""

    def __init__(self, neighbours: Neighbours) -> None:
        islands = ~neighbours.linked[neighbours.components]
        matrix = neighbours.matrix - sparse.diags_array(islands.astype(float))
        super().__init__(*upper_entries([sparse.eye_array(neighbours.size), matrix]))
        self._neighbours, self._islands = neighbours, int(islands.sum())

    def weights(self, values: Values) -> Array:
        return np.stack([values["diagonal"], np.ones_like(values["sd"])], axis=1) / values["sd"][:, None] ** 2

    def log_determinant(self, values: Values) -> Array:
        shift = np.log(values["diagonal"])
        linked = self._neighbours.shifted(shift) - self._islands * np.logaddexp(0, shift)
        return linked + len(self._neighbours.sizes) * shift - 2 * self.size * np.log(values["sd"])
