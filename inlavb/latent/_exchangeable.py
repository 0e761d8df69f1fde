"""Groups that are all equally correlated."""

import math

import numpy as np
import scipy.sparse as sparse

from inlavb._types import Array, Values
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table
from inlavb.latent._iid import Levels
from inlavb.latent._structure import Structure, upper_entries
from inlavb.priors._base import Parameter
from inlavb.priors._standard import Normal, Uniform

_MOST_GROUPS = 2000


class Exchangeable(Effect):
    """A group model only, so its sd is 1."""

    ordered_by_labels = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, "exchangeable")
        self._levels = Levels(setting.observed.columns[0])
        count = len(self._levels.labels)
        if count < 2:
            raise self.error("there is only one group, so there is no correlation to estimate. Drop group=.")
        low = -1 / (count - 1)
        # R-INLA's internal scale is the logit of rho's place in its range, plus log(groups − 1).
        r_inla = Normal(-math.log(count - 1), 0.2**-0.5, scale="internal")
        self.parameters = [Parameter("rho", r_inla if setting.defaults.r_inla else Uniform(low, 1), 0.3, low, 1.0)]
        self.structure = self._prior(count, -1.0)
        self.tables = {"": Table(self._levels.labels)}

    def _prior(self, count: int, least: float) -> Structure:
        if count > _MOST_GROUPS:
            raise self.error(
                f"exchangeable groups are all linked, so the limit is {_MOST_GROUPS:,} and there are {count:,}. "
                'Use group_model="iid" beside a second term without group=.'
            )
        return _Equicorrelated(count, least)

    def project(self, rows: Rows) -> Projection:
        nodes, new = self._levels.locate(rows.columns[0])
        count = self.structure.size + len(new)
        # More groups cannot be as negatively correlated as fewer can.
        return Projection.onto(nodes, self._prior(count, -1 / count) if len(new) else None)


class _Equicorrelated(Structure):
    """The inverse of (1 − rho) I + rho 11ᵀ, with rho raised to `least` if it is below."""

    def __init__(self, size: int, least: float) -> None:
        super().__init__(*upper_entries([sparse.eye_array(size), sparse.coo_array(np.ones((size, size)))]))
        self._least = least

    def weights(self, values: Values) -> Array:
        rho = np.maximum(values["rho"], self._least)
        return np.stack([np.ones_like(rho), -rho / (1 + (self.size - 1) * rho)], axis=1) / (1 - rho[:, None])

    def log_determinant(self, values: Values) -> Array:
        rho = np.maximum(values["rho"], self._least)
        return -(self.size - 1) * np.log1p(-rho) - np.log1p((self.size - 1) * rho)
