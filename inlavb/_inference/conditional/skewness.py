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
from inlavb._linalg.cholesky.many_sides import SIDES
from inlavb._linalg.compiled import kernel, packed, pointer
from inlavb._linalg.gaussian import Gaussian
from inlavb._linalg.pattern import Pattern
from inlavb._model.design.matrix import Design
from inlavb._model.design.scaling import ScaledDesign
from inlavb._model.model import Model
from inlavb._types import Array

_IN_CACHE = 60_000  # Targets times nodes.
_MOST_SIDES = 15 * SIDES
_TARGETS_AT_ONCE = 20 * _MOST_SIDES
_APPLIED_AT_ONCE = 100_000  # Targets times rows.
_MOST_SLOTS = 24  # Of a row. With more, the design's own matrix product is quicker than a loop over them.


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

    def _columns(self, design: Design, factors: Array | None) -> Iterator[tuple[slice, Array, Array]]:
        """A few targets at a time: their covariances, by node and target, and their own variances.

        The covariances may have further columns, of zeros.
        """
        size = self._model.size
        # An odd multiple keeps the rows from sharing sets of the cache.
        width = min(SIDES * max(_IN_CACHE // (size * SIDES) | 1, 3 if size < _IN_CACHE else 1), _MOST_SIDES)
        for first in range(0, len(design), _TARGETS_AT_ONCE):
            part = design if len(design) <= _TARGETS_AT_ONCE else design.take(slice(first, first + _TARGETS_AT_ONCE))
            indices, weights = _slots(part if factors is None else ScaledDesign(part, factors))
            for start in range(0, len(part), width):
                nodes, shares = indices[start : start + width], weights[start : start + width]
                right = np.zeros((1, size, len(nodes) if len(design) < SIDES else -(-len(nodes) // SIDES) * SIDES))
                variances = np.empty(len(nodes))
                _meet(nodes, shares, right[0], variances, True)
                solved = packed(self.gaussian.solve(right)[0])
                _meet(nodes, shares, solved, variances, False)
                yield slice(first + start, first + start + len(nodes)), solved, variances

    @cached_property
    def _row_slots(self) -> list[tuple[Array, Array] | None]:
        """For each block whose rows are a few weighted nodes, those, in fours."""
        return [_slots(block.design, 4) if _has_few_slots(block.plain) else None for block, _ in self._thirds]

    def _cumulants(self, covariances: Array, count: int) -> Array:
        """Of the first `count` targets, from their covariances by node."""
        found = np.zeros(covariances.shape[1])
        many = len(found) >= SIDES
        for place, (block, third) in enumerate(self._thirds):
            if many and (slots := self._row_slots[place]) is not None:
                _add_cubes_of_sums(*slots, third, covariances, np.empty(len(found)), found)
                continue
            step = 1 + _APPLIED_AT_ONCE // (1 + len(third))
            for some in (slice(start, min(start + step, count)) for start in range(0, count, step)):
                _add_cubes(packed(block.design.apply(packed(covariances[:, some].T))), third, found[some])
        return found[:count]

    def exact(self, design: Design, factors: Array | None = None) -> tuple[Array, Array]:
        """The targets' skewness, and their sds. `factors` multiply the nodes."""
        cumulants, variances = np.empty((2, len(design)))
        for some, covariances, own in self._columns(design, factors):
            cumulants[some] = self._cumulants(covariances, len(own))
            variances[some] = own
        return _standardised(cumulants, variances), np.sqrt(np.maximum(variances, 0))

    @cached_property
    def everything(self) -> tuple[Array, Array]:
        """The exact skewness of every node and every row, by one solve a row, in a model of one plain design."""
        ((block, third),) = self._thirds
        model = self._model
        nodes = np.zeros(model.size)
        rows, row_variances = np.empty((2, len(third)))
        for some, covariances, variances in self._columns(block.design, None):
            _add_cubes(covariances, third[some], nodes)
            rows[some] = self._cumulants(covariances, len(variances))
            row_variances[some] = variances
        return _standardised(nodes, self._point.covariance[model.pattern.diagonal]), _standardised(rows, row_variances)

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


def _standardised(cumulants: Array, variances: Array) -> Array:
    variances = np.maximum(variances, 1e-200)
    return cumulants / (variances * np.sqrt(variances))


def _has_few_slots(design: Any) -> bool:
    if not isinstance(design, Design) or design.factored is not None:
        return False
    return 0 < design.indices.shape[1] + len(design.dense_nodes) <= _MOST_SLOTS


def _slots(design: Design | ScaledDesign, multiple: int = 1) -> tuple[Array, Array]:
    """All of each row's nodes and weights, with idle ones up to a multiple."""
    plain = (design.apart if isinstance(design, ScaledDesign) else design).multiplied_out()
    own = plain.indices.shape[1]
    used = own + len(plain.dense_nodes)
    indices = np.zeros((len(plain), -(-used // multiple) * multiple), np.int64)
    weights = np.zeros(indices.shape)
    indices[:, :own] = plain.indices
    indices[:, own:used] = plain.dense_nodes
    weights[:, :own] = plain.weights
    weights[:, own:used] = plain.dense
    if isinstance(design, ScaledDesign):
        weights *= design.factors[0, indices]
        indices %= design.base.size  # A node may enter twice.
    return indices, weights


@kernel
def _meet(indices: Array, weights: Array, table: Array, products: Array, add: bool) -> None:
    """Each target has a column of the table. Either `add` its weights there, or take their products with it."""
    for target in range(len(indices)):
        total = 0.0
        for slot in range(indices.shape[1]):
            if add:
                table[indices[target, slot], target] += weights[target, slot]
            else:
                total += table[indices[target, slot], target] * weights[target, slot]
        products[target] = total


@kernel
def _add_cubes(covariances: Array, third: Array, found: Array) -> None:
    """Along each row, sum the cubes times the third derivatives."""
    thirds = pointer(third, 0)
    for row in range(len(covariances)):
        own, total = pointer(covariances, row * covariances.shape[1]), 0.0
        for column in range(len(third)):
            total += thirds[column] * own[column] * own[column] * own[column]
        found[row] += total


@kernel
def _add_cubes_of_sums(indices: Array, weights: Array, third: Array, table: Array, work: Array, found: Array) -> None:
    """The same down each column, for rows that are weighted sums of the table's. Their slots come in fours."""
    count, slots = table.shape[1], indices.shape[1]
    sums, out = pointer(work, 0), pointer(found, 0)
    for column in range(count):
        sums[column] = 0.0
    for row in range(len(third)):
        for slot in range(0, slots, 4):
            nodes, shares = pointer(indices, row * slots + slot), pointer(weights, row * slots + slot)
            first, second = pointer(table, nodes[0] * count), pointer(table, nodes[1] * count)
            next_one, last = pointer(table, nodes[2] * count), pointer(table, nodes[3] * count)
            a, b, c, d = shares[0], shares[1], shares[2], shares[3]
            carried = 1.0 if slot else 0.0
            if slot + 4 < slots:
                for column in range(count):
                    own = a * first[column] + b * second[column] + c * next_one[column] + d * last[column]
                    sums[column] = carried * sums[column] + own
                continue
            scale = third[row]
            for column in range(count):
                own = sums[column] + a * first[column] + b * second[column] + c * next_one[column] + d * last[column]
                out[column] += scale * own * own * own
