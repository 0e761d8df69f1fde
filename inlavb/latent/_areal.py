"""What the terms on a graph of areas share."""

from typing import Any

from inlavb._errors import listing
from inlavb._spatial.graphs.for_term import locate, resolve_graph
from inlavb.latent._base import Effect, Projection, Rows, Setting, Table
from inlavb.latent._mixing import Distance
from inlavb.latent._neighbours import Neighbours
from inlavb.priors._base import Parameter
from inlavb.priors._penalised import PCMixing
from inlavb.priors._standard import Gamma

R_INLA_PRECISION = Gamma(1, 5e-4)
# A total effect has at least this share of its structured part's variance on top, or Q could not be factorised.
LEAST_SHARE = 1e-9


class Areal(Effect):
    """One node for each of the graph's, whether or not it has data."""

    ordered_by_labels = True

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


def mixing_parameter(distance: Distance) -> Parameter:
    return Parameter("phi", PCMixing(0.5, 0.5), 0.5, high=1.0, _mixing=distance.prior)
