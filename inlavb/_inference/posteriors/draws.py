"""A posterior that is made of joint draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from inlavb._distributions.draws import Empirical
from inlavb._distributions.marginal import Marginal, marginal_from_draws
from inlavb._inference.posteriors.base import Draws, Posterior
from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._model.design.scaling import ScaledDesign
from inlavb._model.extension import Targets
from inlavb._model.model import Model
from inlavb._types import Array

_MOST_EXTENDED = 4000  # Draws for targets with new nodes, which take a factorisation each.
_MOST_NUMBERS = 30_000_000  # Draws times new nodes.


@dataclass
class Trace:
    """Every draw of θ and of a few increasing `nodes`, a row each, from a run whose whole fields were thinned."""

    theta: Array
    nodes: Array
    values: Array


class SampledPosterior(Posterior):
    """Equally weighted draws, a row each. Those of Markov chains stand chain after chain, each in its own order."""

    def __init__(
        self,
        model: Model,
        theta: Array,
        fields: Array,
        description: str,
        log_evidence: float = np.nan,
        trace: Trace | None = None,
    ) -> None:
        super().__init__(model, description, log_evidence)
        # Tables read a node's draws together, and a sparse product would otherwise copy them all.
        self.theta, self.fields = theta, np.asfortranarray(fields)
        self.trace = trace or Trace(theta, np.zeros(0, np.int64), theta[:, :0])

    def coordinate(self, index: int) -> Marginal:
        return marginal_from_draws(self.trace.theta[:, index])

    def nodes(self, indices: Array) -> Empirical:
        if np.isin(indices, self.trace.nodes).all():
            return Empirical.of(self.trace.values[:, np.searchsorted(self.trace.nodes, indices)])
        return Empirical(lambda part: self.fields[:, indices[part]], len(indices), len(self.fields))

    def targets(self, targets: Targets) -> Empirical:
        theta, fields = self.theta, self.fields
        generator = np.random.default_rng(0)
        if targets.extensions:
            new = sum(one.design.size for one in targets.extensions)
            count = int(np.clip(_MOST_NUMBERS // new, 400, _MOST_EXTENDED))
            draws = self.draw(min(count, len(fields)), generator)
            theta, fields = draws.theta, draws.fields
        design = targets.design
        factors = None if targets.scaling is None else targets.scaling.factors(theta)
        new_nodes = []
        for extension in targets.extensions:
            nodes = extension.draw(draws.points, draws.owners, fields, generator, jointly=False)
            nodes = nodes if factors is None else nodes * factors[:, [extension.component.first]]
            new_nodes.append((extension.design, packed(nodes.T)))
        if factors is not None:
            scaled = ScaledDesign(design, factors)
            design = scaled.apart
            fields = scaled.scale(fields)
        by_node = packed(fields.T)
        shared = by_node[design.take(slice(1)).multiplied_out().dense_nodes]

        def values(rows: slice) -> Array:
            own = design.take(rows).multiplied_out()
            found = np.dot(own.dense, shared)
            _add_slots(*own.slots, packed(own.offset), by_node, found)
            for part, table in new_nodes:
                _add_slots(*part.take(rows).slots, np.zeros(len(own)), table, found)
            return found.T

        return Empirical(values, len(design), len(fields))

    def draw_theta(self, count: int, generator: np.random.Generator) -> Array:
        return self.trace.theta[_choose(len(self.trace.theta), count, generator)]

    def draw(self, count: int, generator: np.random.Generator) -> Draws:
        return self._at(_choose(len(self.fields), count, generator))

    def draw_in_batches(self, count: int, size: int, generator: np.random.Generator) -> Iterator[Draws]:
        rows = _choose(len(self.fields), count, generator)
        return (self._at(rows[start : start + size]) for start in range(0, count, size))

    def _at(self, rows: Array) -> Draws:
        points, owners = np.unique(self.theta[rows], axis=0, return_inverse=True)
        return Draws(self.theta[rows], self.fields[rows], points, owners.ravel())


@kernel
def _add_slots(indices: Array, weights: Array, offset: Array, by_node: Array, by_row: Array) -> None:
    """Both tables have a column for each draw."""
    count = by_row.shape[1]
    for row in range(len(by_row)):
        out, shift = pointer(by_row, row * count), offset[row]
        for slot in range(indices.shape[1]):
            own, weight = pointer(by_node, indices[row, slot] * count), weights[row, slot]
            for draw in range(count if weight != 0 else 0):
                out[draw] += weight * own[draw]
        for draw in range(count if shift != 0 else 0):
            out[draw] += shift


def _choose(available: int, count: int, generator: np.random.Generator) -> Array:
    """Rows in random order. None is repeated until all have been used."""
    return np.resize(generator.permutation(available), count)
