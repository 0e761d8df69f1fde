"""The skewness that the rows' third derivatives give the field at one θ.

To first order, the third cumulant of aᵀx is Σᵢ ℓ‴ᵢ cov(aᵀx, ηᵢ)³. That takes a solve for each target. Where so
many are too dear, a node counts only its own rows, and a row takes its skewness from the node that it follows most.
"""

from functools import cached_property
from typing import Any

import numpy as np

from inlavb._inference.clusters import find_clusters
from inlavb._inference.conditionals import Conditional
from inlavb._linalg.gaussian import Gaussian
from inlavb._linalg.pattern import Pattern
from inlavb._model.design import Design
from inlavb._model.model import Model
from inlavb._types import Array

_AT_ONCE = 200_000  # Targets times rows.


def exact_work(model: Model) -> float:
    """Roughly the nanoseconds that one target's exact skewness takes."""
    return 0.7 * model.analysis.entries + 8 * model.size + 8 * sum(len(block.design) for block in model.row_blocks)


class Skewness:
    def __init__(self, model: Model, point: Conditional) -> None:
        self._model, self._point = model, point
        ends = np.cumsum([len(block.design) for block in model.row_blocks])
        self._thirds = list(
            zip(
                [block.at(point.theta[None]) for block in model.row_blocks],
                np.split(point.thirds.astype(float), ends[:-1]),
            )
        )

    @cached_property
    def gaussian(self) -> Gaussian:
        return self._model.gaussian(self._model.at(self._point.theta[None]), self._point.precision[None])

    def exact(self, design: Design, factors: Array | float = 1.0) -> Array:
        size = max(8, _AT_ONCE // max(self._model.size, len(self._point.thirds)))
        found = np.zeros(len(design))
        for start in range(0, len(design), size):
            columns = design.take(slice(start, start + size)).columns() * np.reshape(factors, (-1, 1))
            solved = self.gaussian.solve(columns[None])[0]
            solved /= np.sqrt(np.maximum(np.einsum("ij,ij->j", solved, columns), 1e-300))
            for block, third in self._thirds:
                covariances = block.design.apply(solved.T)
                found[start : start + size] += (covariances * covariances * covariances) @ third
        return found

    @cached_property
    def local(self) -> Array:
        """Every node's skewness from its own rows."""
        model, found = self._model, np.zeros(self._model.size)
        for block, third in self._thirds:
            for clusters in find_clusters(model, block.plain):
                loadings = clusters.loadings(model.pattern, block.products, self._point.covariance[None])[0]
                found += np.bincount(clusters.nodes, third * loadings * loadings * loadings, model.size)
        return found

    def borrowed(self, design: Design, pattern: Pattern, products: Any, covariance: Array, sd: Array) -> Array:
        """Each target's skewness from that of its nodes."""
        found, best = np.zeros((2, len(design)))
        for clusters in find_clusters(self._model, design):
            correlation = clusters.loadings(pattern, products, covariance[None])[0] / np.maximum(sd, 1e-300)
            closer = np.abs(correlation) > best
            found = np.where(closer, self.local[clusters.nodes] * correlation * correlation * correlation, found)
            best = np.maximum(best, np.abs(correlation))
        return found

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Centred draws with this skewness, by a second-order transport of Gaussian ones.

        Adding Σ Aᵀ(ℓ‴ (u² − v)) / 6 to a draw whose predictors are u, of variances v, gives every linear function the
        third cumulant above.
        """
        draws = self.gaussian.colour(generator.standard_normal((count, self.gaussian.noise_size)))
        if not len(self._point.thirds):
            return draws
        pull = np.zeros(draws.shape)
        for block, third in self._thirds:
            variances = block.products.variances(self._point.covariance[None])
            pull += block.design.transpose(third * (block.design.apply(draws) ** 2 - variances) / 6)
        return draws + self.gaussian.solve(pull)
