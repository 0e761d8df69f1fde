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
        base, counts = self._base, np.bincount(self.codes)
        shares, dense = ((self.total(part.T) / counts).T for part in (base.weights[:, self.slots], base.dense))
        nodes = base.indices[np.unique(self.codes, return_index=True)[1]][:, self.slots]
        centres = Design(base.size, nodes, shares, base.dense_nodes, dense, np.zeros(self.count))
        weights = base.weights.copy()
        weights[:, self.slots] += shares[self.codes]
        return centres.on(pattern), replace(base, weights=weights, dense=base.dense + dense[self.codes]).on(pattern)


def find_directions(model: Model, rows: RowDesign) -> list[Clusters]:
    """For each term in which rows that share one node share all of theirs. Each row must be a subject."""
    design = rows.subjects
    if design is not rows or design.factored is not None or not len(design):
        return []
    low, high = design.indices.min(axis=0), design.indices.max(axis=0)
    found: list[Clusters] = []
    for component in model.components:
        slots = np.flatnonzero((low >= component.first) & (high < component.nodes.stop))
        if len(slots) > 1:
            nodes = design.indices[:, slots]
            in_step = not np.ptp(nodes - nodes[:, :1], axis=0).any()
            if in_step and len(np.unique(nodes)) == len(slots) * len(np.unique(nodes[:, 0])):
                found.append(Directions(component, design, int(slots[0]), slots))
    return found
