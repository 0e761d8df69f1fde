"""Conditional autoregressions on a graph of areas."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sparse

from inlavb._errors import listing
from inlavb._spatial.graphs.for_term import locate, resolve_graph
from inlavb._types import Array, Values
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table
from inlavb.latent._mixing import ConvolutionDistance, Distance, LerouxDistance, RInlaDistance
from inlavb.latent._neighbours import Neighbours
from inlavb.latent._structure import Structure, upper_entries
from inlavb.priors._base import Parameter
from inlavb.priors._penalised import PCMixing, PCSd
from inlavb.priors._standard import Gamma

_R_INLA_PRECISION = Gamma(1, 5e-4)
# A total effect has at least this share of its structured part's variance on top, or Q could not be factorised.
_LEAST_SHARE = 1e-9


class _Areal(Effect):
    """One node for each of the graph's, whether or not it has data."""

    def __init__(self, setting: Setting, model: str, graph: Any, labels: Any, scaled: bool) -> None:
        rows = setting.everything
        self._graph = resolve_graph(
            graph, rows.columns[0], labels=labels, geometry=rows.geometry, term=setting.name, symmetric=True
        )
        super().__init__(setting, f"{model}, {len(self._graph.labels):,} areas")
        if not self._graph.weights.nnz:
            raise self.error(
                'no area of the graph has a neighbour. Check the graph, or use model="iid". If gaps part its '
                "polygons, close them with inlavb.Graph.from_polygons(..., snap=)."
            )
        self._neighbours = Neighbours(self._graph, scaled)
        self.tables = {"": Table(self._graph.labels)}
        if len(islands := self._graph.islands):
            self.notes.append(f"{self.name}: areas without a neighbour have independent effects: {listing(islands)}.")
        if (count := self._neighbours.nullity) > 1:
            done = [word for word, so in (("scaled", scaled), ("centred", self.intrinsic and setting.constrain)) if so]
            each = f", each {' and '.join(done)} on its own" if done else ""
            self.notes.append(f"{self.name}: the graph has {count:,} components of two or more areas{each}.")
        if self.intrinsic and (count := self._neighbours.penalised(setting.constrain).sum()):
            self.notes.append(
                f"{self.name}: for speed, {count:,} small components are centred by a stiff penalty, which leaves "
                "each one's mean a prior sd below 0.001 of an area's."
            )

    def project(self, rows: Rows) -> Projection:
        return Projection.onto(locate(self._graph, rows.columns[0], self.name))


def _phi(distance: Distance) -> Parameter:
    return Parameter("phi", PCMixing(0.5, 0.5), 0.5, high=1.0, _mixing=distance.prior)


class Besag(_Areal):
    intrinsic = constrains_itself = True

    def __init__(self, setting: Setting, *, graph: Any = None, labels: Any = None) -> None:
        super().__init__(setting, "besag", graph, labels, setting.scaled)
        self.parameters = [setting.defaults.sd()]
        self.structure = self._neighbours.intrinsic(setting.constrain)


class Bym(_Areal):
    intrinsic = constrains_itself = True

    def __init__(self, setting: Setting, *, graph: Any = None, labels: Any = None) -> None:
        super().__init__(setting, "bym", graph, labels, setting.scaled)
        self.parameters = [setting.defaults.sd(name, _R_INLA_PRECISION) for name in ("sd", "iid_sd")]
        self.structure = _Convolution(self._neighbours.intrinsic(setting.constrain))
        self.tables[".structured"] = _second_half(self.tables[""])


class Bym2(_Areal):
    intrinsic = constrains_itself = True

    def __init__(self, setting: Setting, *, graph: Any = None, labels: Any = None) -> None:
        if setting.scale is False:
            raise setting.error('phi is a share of the variance only if scaled. Drop scale=False, or use model="bym".')
        super().__init__(setting, "bym2", graph, labels, True)
        distance = RInlaDistance if setting.defaults.r_inla else ConvolutionDistance
        self.parameters = [setting.defaults.sd(r_inla=PCSd(1, 0.01)), _phi(distance(self._neighbours))]
        self.structure = _SharedConvolution(self._neighbours.intrinsic(setting.constrain))
        self.tables[".structured"] = _second_half(self.tables[""])


def _second_half(first: Table) -> Table:
    return Table(first.labels, first.nodes + len(first.nodes))


class _Convolution(Structure):
    """The nodes (b, u), where u has the prior `spatial` and b − u is independent of it from area to area."""

    def __init__(self, spatial: Structure) -> None:
        self._areas, self._spatial_rank = spatial.size, spatial.rank
        unit = {"sd": np.ones(1)}
        difference = sparse.kron(np.array([[1.0, -1.0], [-1.0, 1.0]]), sparse.eye_array(spatial.size), format="coo")
        structured = sparse.kron(np.diag([0.0, 1.0]), spatial.matrix(unit), format="coo")
        super().__init__(*upper_entries([difference, structured]))
        self.constraints = sparse.hstack([sparse.csr_array(spatial.constraints.shape), spatial.constraints], "csr")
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
        return 1 / np.stack([independent + _LEAST_SHARE * structured, structured], axis=1)

    def log_determinant(self, values: Values) -> Array:
        return self._constant + np.log(self.weights(values)) @ [self._areas, self._spatial_rank]


class _SharedConvolution(_Convolution):
    def _variances(self, values: Values) -> tuple[Array, Array]:
        return values["sd"] ** 2 * (1 - values["phi"]), values["sd"] ** 2 * values["phi"]


class Leroux(_Areal):
    scalable = True

    def __init__(self, setting: Setting, *, graph: Any = None, labels: Any = None) -> None:
        super().__init__(setting, "leroux", graph, labels, bool(setting.scale))
        self.parameters = [setting.defaults.sd(), _phi(LerouxDistance(self._neighbours))]
        self.structure = _Blend(self._neighbours)


class _Blend(Structure):
    """Q = ((1 − phi) I + phi R) / sd²."""

    def __init__(self, neighbours: Neighbours) -> None:
        super().__init__(*upper_entries([sparse.eye_array(neighbours.size), neighbours.matrix]))
        self._neighbours = neighbours

    def weights(self, values: Values) -> Array:
        return np.stack([1 - values["phi"] + _LEAST_SHARE, values["phi"]], axis=1) / values["sd"][:, None] ** 2

    def log_determinant(self, values: Values) -> Array:
        graph, (diagonal, spatial) = self._neighbours, np.log(self.weights(values)).T
        return graph.nullity * diagonal + graph.rank * spatial + graph.shifted(diagonal - spatial)


class ProperBesag(_Areal):
    def __init__(self, setting: Setting, *, graph: Any = None, labels: Any = None) -> None:
        super().__init__(setting, "besagproper", graph, labels, False)
        self.parameters = [setting.defaults.sd(r_inla=_R_INLA_PRECISION), Parameter("diagonal", Gamma(1, 1))]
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
