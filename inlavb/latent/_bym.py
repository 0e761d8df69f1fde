"""BYM and BYM2: a Besag effect u plus an independent one (Besag, York and Mollié 1991; Riebler and others 2016).

The nodes are the total b and its structured part u. With R the Besag precision, their precision is

    Q = [[I, −I], [−I, I]] / independent + [[0, 0], [0, R]] / structured.

In BYM2 the two variances are independent = sd² (1 − phi) and structured = sd² phi.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.entries import from_rows
from inlavb._types import Array, Values
from inlavb.latent._areal import LEAST_SHARE, R_INLA_PRECISION, Areal, mixing_parameter
from inlavb.latent._base import Setting, Table
from inlavb.latent._mixing import ConvolutionDistance, RInlaDistance
from inlavb.latent._structure import Scaled, Structure
from inlavb.priors._penalised import PCSd


class Bym(Areal):
    intrinsic = constrains_itself = True

    def __init__(self, setting: Setting, *, graph: Any = None, labels: Any = None) -> None:
        super().__init__(setting, "bym", graph, labels, setting.scaled)
        self.parameters = [setting.defaults.sd(name, R_INLA_PRECISION) for name in ("sd", "iid_sd")]
        self.structure = _Convolution(self._neighbours.intrinsic(setting.constrain))
        self.tables[".structured"] = _second_half(self.tables[""])


class Bym2(Areal):
    intrinsic = constrains_itself = True

    def __init__(self, setting: Setting, *, graph: Any = None, labels: Any = None) -> None:
        if setting.scale is False:
            raise setting.error('phi is a share of the variance only if scaled. Drop scale=False, or use model="bym".')
        super().__init__(setting, "bym2", graph, labels, True)
        distance = RInlaDistance if setting.defaults.r_inla else ConvolutionDistance
        self.parameters = [setting.defaults.sd(r_inla=PCSd(1, 0.01)), mixing_parameter(distance(self._neighbours))]
        self.structure = _SharedConvolution(self._neighbours.intrinsic(setting.constrain))
        self.tables[".structured"] = _second_half(self.tables[""])


def _second_half(first: Table) -> Table:
    return Table(first.labels, first.nodes + len(first.nodes))


class _Convolution(Structure):
    """The nodes (b, u), where u has the prior `spatial` and b − u is independent of it from area to area."""

    def __init__(self, spatial: Scaled) -> None:
        self._areas, self._spatial_rank = spatial.size, spatial.rank
        unit = {"sd": np.ones(1)}
        totals = np.arange(spatial.size)
        parts = totals + spatial.size
        rows = np.concatenate([totals, totals, parts, spatial.rows + spatial.size])
        columns = np.concatenate([totals, parts, parts, spatial.columns + spatial.size])
        data = np.concatenate([np.repeat([1.0, -1.0, 1.0], spatial.size), spatial.data])
        which = np.repeat([0, 1], [3 * spatial.size, len(spatial.data)])
        super().__init__(2 * spatial.size, rows, columns, data, which)
        sums = spatial.constraints
        self.constraints = from_rows(sums.data, sums.indices + spatial.size, np.diff(sums.indptr), self.size)
        self.null = sparse.hstack([spatial.null, spatial.null], "csr")
        self.pins, self.pin_scales = spatial.pins + spatial.size, spatial.pin_scales
        self.rank = spatial.size + spatial.rank
        # A free level moves b and u together, and that direction is √2 times as long as u's alone.
        free_levels = spatial.size - spatial.rank - spatial.constraints.shape[0]
        self._constant = spatial.log_determinant(unit)[0] + free_levels * math.log(2)

    def _variances(self, values: Values) -> tuple[Array, Array]:
        return values["iid_sd"] ** 2, values["sd"] ** 2

    def weights(self, values: Values) -> Array:
        independent, structured = self._variances(values)
        return 1 / np.stack([independent + LEAST_SHARE * structured, structured], axis=1)

    def log_determinant(self, values: Values) -> Array:
        return self._constant + np.log(self.weights(values)) @ [self._areas, self._spatial_rank]


class _SharedConvolution(_Convolution):
    def _variances(self, values: Values) -> tuple[Array, Array]:
        return values["sd"] ** 2 * (1 - values["phi"]), values["sd"] ** 2 * values["phi"]
