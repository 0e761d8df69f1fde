"""Joint draws of many targets, kept as draws of the nodes that they use. Any rows can then be had at any draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from inlavb._errors import InlavbError
from inlavb._inference.posteriors.base import Posterior
from inlavb._machine import memory_limit
from inlavb._model.design.matrix import Design
from inlavb._model.extension import Targets
from inlavb._types import Array

_FIELD_NUMBERS = 20_000_000  # In one batch of draws of the field.


@dataclass(frozen=True)
class KeptDraws:
    """The targets are the sum of the `designs`, each on its own `values`, which are draws by nodes."""

    designs: list[Design]
    values: list[Array]

    def take(self, rows: Array | slice) -> "KeptDraws":
        return KeptDraws([design.take(rows) for design in self.designs], self.values)

    def at(self, draws: Array | slice = slice(None)) -> Array:
        """Draws by rows."""
        total = self.designs[0].predictor(self.values[0][draws])
        for design, values in zip(self.designs[1:], self.values[1:]):
            total += design.apply(values[draws])
        return total


def keep_draws(
    posterior: Posterior, targets: Sequence[Targets], count: int, generator: np.random.Generator
) -> tuple[Array, list[KeptDraws]]:
    """θ by draw, and each set of targets. Sets that need the same new nodes of a term get the same draws of them."""
    used = [_used_nodes(one.design) for one in targets]
    designs = [
        [_on_nodes(one.design, nodes), *(extension.design for extension in one.extensions)]
        for one, nodes in zip(targets, used)
    ]
    _check_memory(count, sum(design.size for own in designs for design in own))
    kept = [KeptDraws(own, [np.empty((count, design.size)) for design in own]) for own in designs]
    theta = np.empty((count, posterior.model.hypers.size))
    done = 0
    for draws in posterior.draw_in_batches(count, max(1, _FIELD_NUMBERS // posterior.model.size), generator):
        some = slice(done, done + len(draws.theta))
        theta[some] = draws.theta
        seed = int(generator.integers(2**62))
        for one, nodes, store in zip(targets, used, kept):
            factors = np.ones((1, one.design.size)) if one.scaling is None else one.scaling.factors(draws.theta)
            store.values[0][some] = draws.fields[:, nodes] * factors[:, nodes]
            for extension, values in zip(one.extensions, store.values[1:]):
                first = extension.component.first
                own = np.random.default_rng([seed, first])
                values[some] = factors[:, [first]] * extension.draw(draws.points, draws.owners, draws.fields, own)
        done = some.stop
    return theta, kept


def _used_nodes(design: Design) -> Array:
    factored = design.dense_nodes[:0] if design.factored is None else design.factored.nodes
    return np.unique(np.r_[design.used_nodes, design.dense_nodes, factored])


def _on_nodes(design: Design, nodes: Array) -> Design:
    """The design of a field that has only these nodes."""
    factored = design.factored and replace(design.factored, nodes=np.searchsorted(nodes, design.factored.nodes))
    indices = np.searchsorted(nodes, design.indices)
    dense_nodes = np.searchsorted(nodes, design.dense_nodes)
    return Design(len(nodes), indices, design.weights, dense_nodes, design.dense, design.offset, factored)


def _check_memory(count: int, nodes: int) -> None:
    if 16.0 * count * nodes > memory_limit():
        raise InlavbError(
            f"These rows use {nodes:,} nodes, whose {count:,} draws will not fit in memory. Ask for fewer rows at once."
        )
