"""Rows that share one node of a term, such as the visits of a patient.

A row's loading on a variable u that its cluster shares is cov(η, u) / sd(u). Given u, the rows are nearly independent,
so one quadrature over u serves them all.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from inlavb._linalg.pattern import Pattern
from inlavb._model.design.interface import RowDesign
from inlavb._model.design.matrix import Design
from inlavb._model.design.scaling import ScaledProducts
from inlavb._model.model import Component, Model
from inlavb._types import Array

_LEAST_VARIANCE = 1e-300  # Of a centre. It avoids 0 / 0 where the centre is certain.
_LEAST_WEIGHT = 1e-100  # Of a centre on its node. It avoids 0 / 0 where all of a cluster's rows have no weight.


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
        places = self.nodes - self.component.first
        used = np.bincount(places) > 0
        self._distinct = self.component.first + np.flatnonzero(used)
        self.codes = (np.cumsum(used) - 1)[places]
        self.count = len(self._distinct)
        self._centres: tuple | None = None

    @cached_property
    def _membership(self) -> Design:
        return Design.of(self.count, self.codes[:, None], np.ones((len(self.codes), 1)))

    def central_loadings(self, pattern: Pattern, products: Any, covariance: Array, variances: Array) -> Array:
        """The covariance of each row's predictor with its cluster's centre, over that centre's sd.

        The centre is the node plus the coefficients at the cluster's mean covariates. It leaves less of each
        predictor unexplained than the node alone, since all the rows share the coefficients' error.

        For the centre c, 2 cov(η, c) = var(η + c) − var(η) − var(c).
        """
        if self._centres is None:
            self._centres = self._centre_products(pattern)
        centres, sums = self._centres
        if isinstance(products, ScaledProducts):
            centres, sums = (ScaledProducts(part, products.factors, pattern) for part in self._centres)
        centre_variances = np.maximum(centres.variances(covariance), _LEAST_VARIANCE).take(self.codes, axis=1)
        return (sums.variances(covariance) - variances - centre_variances) / (2 * np.sqrt(centre_variances))

    def _centre_products(self, pattern: Pattern) -> tuple:
        """For the centres, and for each row plus its centre."""
        base = self._base
        codes = np.searchsorted(self._distinct, base.indices[:, self.slot])
        shares = base.weights[:, self.slot]
        counts = np.bincount(codes)
        typical_share = np.sqrt(np.bincount(codes, shares**2) / counts) + _LEAST_WEIGHT
        averages = Design.of(self.count, codes[:, None], (shares / (typical_share * counts)[codes])[:, None])
        covariates = averages.transpose(base.dense.T).T
        offset = np.zeros(self.count)
        centres = Design(
            base.size, self._distinct[:, None], typical_share[:, None], base.dense_nodes, covariates, offset
        )

        weights = base.weights.copy()
        weights[:, self.slot] += typical_share[codes]
        sums = self.design.with_subjects(replace(base, weights=weights, dense=base.dense + covariates[codes]))
        return centres.on(pattern), sums.on(pattern)

    def total(self, by_row: Array) -> Array:
        """Sums over each cluster, along the last axis."""
        table = by_row.reshape(-1, by_row.shape[-1])
        return self._membership.transpose(table).reshape(*by_row.shape[:-1], self.count)

    def loadings(self, pattern: Pattern, products: Any, covariance: Array) -> Array:
        """The covariance of each row's predictor with its own node, over that node's sd.

        Weighting each covariance by its number of ends inside the term turns var(η) into 2 · share · cov(η, node).
        """
        span = self.component.nodes
        inside = sum((ends >= span.start) & (ends < span.stop) for ends in (pattern.rows, pattern.columns))
        scale = 2 * self.shares * np.sqrt(np.abs(covariance[:, pattern.diagonal[self.nodes]]))
        if isinstance(products, ScaledProducts):
            scale *= products.factors[:, self.nodes]
        return np.divide(products.variances(covariance * inside), scale, out=np.zeros(scale.shape), where=scale != 0)


def find_clusters(model: Model, design: RowDesign) -> list[Clusters]:
    """For each term whose nodes fill exactly one slot of the design."""
    base = design.subjects
    if not len(base):
        return []
    low, high = np.array([(column.min(), column.max()) for column in base.indices.T]).reshape(-1, 2).T
    found = []
    for component in model.components:
        span = component.nodes
        slots = np.flatnonzero((high >= span.start) & (low < span.stop))
        if len(slots) == 1 and low[slots[0]] >= span.start and high[slots[0]] < span.stop:
            found.append(Clusters(component, design, int(slots[0])))
    return found
