"""Solves with one small factor and many right-hand sides, which are mostly unit vectors or a design's rows.

Sixteen sides stay in registers while a column of the factor passes. The forward sweep skips the columns that no side
has reached, which for sparse sides are nearly all.
"""

from typing import Any

import numpy as np

from inlavb._linalg.cholesky.lanes import LANES, lanes_at
from inlavb._linalg.cholesky.symbolic import Supernodes
from inlavb._linalg.compiled import kernel, pointer
from inlavb._types import Array

_SETS = 4  # Of lanes.
SIDES = _SETS * LANES


@kernel
def _less(sums: Any, scale: Any, other: Any) -> Any:
    return (
        sums[0] - scale * other[0],
        sums[1] - scale * other[1],
        sums[2] - scale * other[2],
        sums[3] - scale * other[3],
    )


@kernel
def solve(nodes: Supernodes, order: Array, panels: Array, block: Array) -> None:
    """In place, for a block of shape (size, a multiple of SIDES), and interleaved panels whose lanes are all alike."""
    size, sides = block.shape
    stride = sides // LANES
    places = np.empty(len(nodes.rows), np.int64)
    for row in range(len(places)):
        places[row] = order[nodes.rows[row]] * stride
    for node in range(len(nodes.first) - 1):
        height, rows = nodes.row_start[node + 1] - nodes.row_start[node], pointer(places, nodes.row_start[node])
        for column in range(nodes.first[node + 1] - nodes.first[node]):
            given, reached = pointer(block, rows[column] * LANES), 0.0
            for side in range(sides):
                reached += abs(given[side])
            source = lanes_at(panels, nodes.panel_start[node] + column * height)
            for first in range(0, 0 if reached == 0 else stride, _SETS):
                own, scale = lanes_at(block, rows[column] + first), source[column]
                known = own[0] * scale, own[1] * scale, own[2] * scale, own[3] * scale
                own[0], own[1], own[2], own[3] = known
                for row in range(column + 1, height):
                    other = lanes_at(block, rows[row] + first)
                    other[0], other[1], other[2], other[3] = _less(other, source[row], known)
    for node in range(len(nodes.first) - 2, -1, -1):
        height, rows = nodes.row_start[node + 1] - nodes.row_start[node], pointer(places, nodes.row_start[node])
        for column in range(nodes.first[node + 1] - nodes.first[node] - 1, -1, -1):
            source = lanes_at(panels, nodes.panel_start[node] + column * height)
            for first in range(0, stride, _SETS):
                own, scale = lanes_at(block, rows[column] + first), source[column]
                sums = own[0], own[1], own[2], own[3]
                for row in range(height - 1, column, -1):
                    sums = _less(sums, source[row], lanes_at(block, rows[row] + first))
                own[0], own[1], own[2], own[3] = sums[0] * scale, sums[1] * scale, sums[2] * scale, sums[3] * scale
    places[0] = size  # Keeps the array alive for as long as its pointer is used.
