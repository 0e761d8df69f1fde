"""Rows that share one node of a term, such as the visits of a patient."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.pattern import Pattern
from inlavb._model.design.interface import RowDesign
from inlavb._model.design.matrix import Design
from inlavb._model.design.scaling import ScaledProducts
from inlavb._model.model import Component, Model
from inlavb._types import Array


@dataclass
class Clusters:
    """For a term that gives each row one node: that node, and the row's weight on it."""

    component: Component
    design: RowDesign
    slot: int

    def __post_init__(self) -> None:
        self._base = self.design.subjects
        self.nodes = self._base.indices[self.design.owners, self.slot]
        self.shares = self._base.weights[self.design.owners, self.slot]
        used = np.bincount(self.nodes - self.component.first) > 0
        self._distinct = self.component.first + np.flatnonzero(used)
        self.codes, self.count = (np.cumsum(used) - 1)[self.nodes - self.component.first], len(self._distinct)
        self._centres: tuple | None = None

    @cached_property
    def _sums(self) -> sparse.csr_array:
        rows = len(self.nodes)
        return sparse.csr_array((np.ones(rows), (self.codes, np.arange(rows))), (self.count, rows))

    def central_loadings(self, pattern: Pattern, products: Any, covariance: Array, variances: Array) -> Array:
        """The covariance of each row's predictor with its cluster's centre, over that centre's sd.

        The centre is the node plus the coefficients at the cluster's mean covariates. It leaves less of each
        predictor unexplained than the node alone, since all the rows share the coefficients' error.
        """
        if self._centres is None:
            self._centres = self._centre_products(pattern)
        centres, sums = self._centres
        if isinstance(products, ScaledProducts):
            centres, sums = (ScaledProducts(part, products.factors, pattern) for part in self._centres)
        own = np.maximum(centres.variances(covariance), 1e-300).take(self.codes, axis=1)
        return (sums.variances(covariance) - variances - own) / (2 * np.sqrt(own))

    def _centre_products(self, pattern: Pattern) -> tuple:
        """For the centres, and for each row plus its centre."""
        base = self._base
        codes, shares = np.searchsorted(self._distinct, base.indices[:, self.slot]), base.weights[:, self.slot]
        size = np.sqrt(np.bincount(codes, shares**2) / np.bincount(codes)) + 1e-100
        averages = sparse.csr_array((shares / (size * np.bincount(codes))[codes], (codes, np.arange(len(base)))))
        dense = averages @ base.dense
        centres = Design(
            base.size, self._distinct[:, None], size[:, None], base.dense_nodes, dense, np.zeros(self.count)
        )
        weights = base.weights.copy()
        weights[:, self.slot] += size[codes]
        sums = self.design.with_subjects(replace(base, weights=weights, dense=base.dense + dense[codes]))
        return centres.on(pattern), sums.on(pattern)

    def total(self, by_row: Array) -> Array:
        """Sums over each cluster, along the last axis."""
        return (self._sums @ by_row.reshape(-1, by_row.shape[-1]).T).T.reshape(*by_row.shape[:-1], self.count)

    def loadings(self, pattern: Pattern, products: Any, covariance: Array) -> Array:
        """The covariance of each row's predictor with its own node, over that node's sd."""
        span = self.component.nodes
        inside = sum((ends >= span.start) & (ends < span.stop) for ends in (pattern.rows, pattern.columns))
        scale = 2 * self.shares * np.sqrt(np.abs(covariance[:, pattern.diagonal[self.nodes]]))
        if isinstance(products, ScaledProducts):
            scale *= products.factors[:, self.nodes]
        return np.divide(products.variances(covariance * inside), scale, out=np.zeros(scale.shape), where=scale != 0)


def find_clusters(model: Model, design: RowDesign) -> list[Clusters]:
    base = design.subjects
    if not len(base):
        return []
    low, high = np.array([(column.min(), column.max()) for column in base.indices.T]).reshape(-1, 2).T
    found = []
    for component in model.components:
        slots = np.flatnonzero((high >= component.first) & (low < component.nodes.stop))
        if len(slots) == 1 and low[slots[0]] >= component.first and high[slots[0]] < component.nodes.stop:
            found.append(Clusters(component, design, int(slots[0])))
    return found
