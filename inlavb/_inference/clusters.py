"""Rows that share one node of a term, such as the visits of a patient."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from inlavb._linalg.pattern import Pattern
from inlavb._model.design import Design
from inlavb._model.model import Component, Model
from inlavb._model.runs import Runs
from inlavb._model.scaling import ScaledProducts
from inlavb._types import Array


@dataclass
class Clusters:
    """For a term that gives each row one node: that node, and the row's weight on it."""

    component: Component
    nodes: Array
    shares: Array

    def __post_init__(self) -> None:
        distinct, self.codes = np.unique(self.nodes, return_inverse=True)
        self.count, rows = len(distinct), len(self.nodes)
        self._sums = sparse.csr_array((np.ones(rows), (self.codes, np.arange(rows))), (self.count, rows))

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


def find_clusters(model: Model, design: Design | Runs) -> list[Clusters]:
    rows, base = (design.owners, design.subjects) if isinstance(design, Runs) else (slice(None), design)
    if not len(base):
        return []
    low, high, found = base.indices.min(axis=0), base.indices.max(axis=0), []
    for component in model.components:
        slots = np.flatnonzero((high >= component.first) & (low < component.nodes.stop))
        if len(slots) == 1 and low[slots[0]] >= component.first and high[slots[0]] < component.nodes.stop:
            found.append(Clusters(component, base.indices[rows, slots[0]], base.weights[rows, slots[0]]))
    return found
