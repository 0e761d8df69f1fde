"""The skewness that the rows' third derivatives give the field at one θ.

    third cumulant of aᵀx ≈ Σᵢ ℓ‴ᵢ cov(aᵀx, ηᵢ)³

This is the cubic term of Rue, Martino and Chopin (2009, section 3.2.3). It takes a solve for each target. Where so
many are too dear, a node counts only its own rows, and a row takes its skewness from the node that it follows most.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from inlavb._inference.conditional.approximation import Conditional
from inlavb._inference.conditional.clusters import find_clusters
from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.gaussian import Gaussian
from inlavb._linalg.pattern import Pattern
from inlavb._model.design.matrix import Design
from inlavb._model.design.scaling import ScaledDesign
from inlavb._model.model import Model
from inlavb._types import Array

_AT_ONCE = 40_000  # Targets times rows.


def exact_work(model: Model) -> float:
    """Roughly the nanoseconds that one target's exact skewness takes."""
    return 0.7 * model.analysis.entries + 8 * model.size + 8 * model.row_count


class Skewness:
    def __init__(self, model: Model, point: Conditional) -> None:
        self._model = model
        self._point = point
        blocks = [block.at(point.theta[None]) for block in model.row_blocks]
        ends = np.cumsum([len(block.design) for block in blocks])
        self._thirds = list(zip(blocks, np.split(point.thirds.astype(float), ends[:-1])))

    @cached_property
    def gaussian(self) -> Gaussian:
        setting = self._model.at(self._point.theta[None])
        return self._model.gaussian(setting, self._point.precision_in(self._model)[None])

    def _columns(self, design: Design, factors: Array | float) -> Iterator[tuple[slice, Array, Array]]:
        """A few targets at a time: their covariances with every node, and their own variances."""
        longest = max(self._model.size, len(self._point.thirds))
        size = max(_AT_ONCE // longest, 32 if longest < _AT_ONCE else 8)
        for some in (slice(start, start + size) for start in range(0, len(design), size)):
            rows = ScaledDesign(design.take(some), np.atleast_2d(factors)).matrix()
            solved = self.gaussian.solve(rows)
            yield some, solved, np.vecdot(solved, rows)

    def exact(self, design: Design, factors: Array | float = 1.0) -> tuple[Array, Array]:
        """The targets' skewness, and their sds."""
        found, sds = np.zeros((2, len(design)))
        for some, solved, variances in self._columns(design, factors):
            for block, third in self._thirds:
                _add_cubes(block.design.apply(solved), third, found[some], False)
            found[some] /= np.maximum(variances, 1e-200) ** 1.5
            sds[some] = np.sqrt(np.maximum(variances, 0))
        return found, sds

    @cached_property
    def everything(self) -> tuple[Array, Array]:
        """The exact skewness of every node and every row, by one solve a row, in a model of one plain design."""
        ((block, third),) = self._thirds
        model = self._model
        nodes = np.zeros(model.size)
        rows = np.zeros(len(third))
        row_variances = np.empty(len(third))
        for some, solved, variances in self._columns(block.design, 1.0):
            _add_cubes(packed(solved), third[some], nodes, True)
            _add_cubes(block.design.apply(solved), third, rows[some], False)
            row_variances[some] = variances
        variances = self._point.covariance[model.pattern.diagonal]
        return nodes / np.maximum(variances, 1e-200) ** 1.5, rows / np.maximum(row_variances, 1e-200) ** 1.5

    @cached_property
    def local(self) -> Array:
        """Every node's skewness from its own rows."""
        model = self._model
        found = np.zeros(model.size)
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


@kernel
def _add_cubes(covariances: Array, third: Array, found: Array, down: bool) -> None:
    """Sum the cubes times the third derivatives, `down` the columns or along the rows."""
    count = covariances.shape[1]
    for row in range(len(covariances)):
        own, total = pointer(covariances, row * count), 0.0
        if down:
            scale = third[row]
            for column in range(count):
                found[column] += scale * own[column] ** 3
        else:
            for column in range(count):
                total += third[column] * own[column] ** 3
            found[row] += total
