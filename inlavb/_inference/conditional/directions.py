"""Rows that share several nodes of a term, such as the visits of a patient with an intercept and a slope."""

from dataclasses import dataclass, replace

import numpy as np

from inlavb._inference.conditional.clusters import Clusters
from inlavb._linalg.pattern import Pattern
from inlavb._model.design.interface import RowDesign
from inlavb._model.design.matrix import Design
from inlavb._model.model import Model
from inlavb._types import Array


@dataclass
class Directions(Clusters):
    """Clusters on several `slots`, whose centre is their mean row.

    That is the direction in which a cluster's rows move together, and so where its posterior is least normal.
    """

    slots: Array

    def _centre_products(self, pattern: Pattern) -> tuple:
        base = self._base
        shares = self._cluster_means(base.weights[:, self.slots])
        covariates = self._cluster_means(base.dense)
        first_rows = np.unique(self.codes, return_index=True)[1]
        nodes = base.indices[first_rows][:, self.slots]
        centres = Design(base.size, nodes, shares, base.dense_nodes, covariates, np.zeros(self.count))

        weights = base.weights.copy()
        weights[:, self.slots] += shares[self.codes]
        sums = replace(base, weights=weights, dense=base.dense + covariates[self.codes])
        return centres.on(pattern), sums.on(pattern)

    def _cluster_means(self, columns: Array) -> Array:
        return (self.total(columns.T) / np.bincount(self.codes)).T


def find_directions(model: Model, rows: RowDesign) -> list[Clusters]:
    """For each term in which rows that share one node share all of theirs. Each row must be a subject."""
    design = rows.subjects
    if design is not rows or design.factored is not None or not len(design):
        return []
    low = design.indices.min(axis=0)
    high = design.indices.max(axis=0)
    found: list[Clusters] = []
    for component in model.components:
        slots = np.flatnonzero((low >= component.first) & (high < component.nodes.stop))
        if len(slots) > 1 and _shared_whole(design.indices[:, slots]):
            found.append(Directions(component, design, int(slots[0]), slots))
    return found


def _shared_whole(nodes: Array) -> bool:
    """Whether any two rows have all of their nodes in common, or none."""
    in_step = not np.ptp(nodes - nodes[:, :1], axis=0).any()
    return in_step and len(np.unique(nodes)) == nodes.shape[1] * len(np.unique(nodes[:, 0]))
