"""Designs made from the rows of others."""

from collections.abc import Sequence

import numpy as np

from inlavb._model.design.matrix import Design
from inlavb._types import Array


def stacked(designs: Sequence[Design]) -> Design:
    """One below another."""
    designs = [design.multiplied_out() for design in designs]
    if len(designs) == 1:
        return designs[0]
    width = max(design.indices.shape[1] for design in designs)
    nodes = np.unique(np.concatenate([design.dense_nodes for design in designs]))
    count = sum(map(len, designs))
    indices = np.zeros((count, width), np.int64)
    weights = np.zeros((count, width))
    dense = np.zeros((count, len(nodes)))
    first = 0
    for design in designs:
        rows = slice(first, first + len(design))
        slots = design.indices.shape[1]
        indices[rows, :slots] = design.indices
        # An unused slot points at a node that its row meets already, so as to add nothing to the pattern.
        indices[rows, slots:] = design.indices[:, :1] if slots else nodes.max(initial=0)
        weights[rows, :slots] = design.weights
        dense[rows, np.searchsorted(nodes, design.dense_nodes)] = design.dense
        first = rows.stop
    offset = np.concatenate([design.offset for design in designs])
    return Design(designs[0].size, indices, weights, nodes, dense, offset)


def weighted_sums(design: Design, members: Array, factors: Array) -> Design:
    """Each row is the sum of some rows of a plain design, its `members`, times its `factors`."""
    indices = design.indices[members].reshape(len(members), -1)
    weights = design.weights[members]
    used = (weights != 0).reshape(indices.shape)
    weights = (weights * factors[:, :, None]).reshape(indices.shape)
    slots = used.any(axis=0)
    indices, weights = indices[:, slots], weights[:, slots]
    dense = sum(design.dense[rows] * column[:, None] for rows, column in zip(members.T, factors.T))
    offset = np.vecdot(design.offset[members], factors)
    return Design(design.size, indices, weights, design.dense_nodes, np.asarray(dense), offset)
